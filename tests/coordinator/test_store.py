"""The store, on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import select, text

from macomss.errors import FormatError, InputError
from macomss.options import FitOptions
from macomss.protocol.secure.files import StorageError
from macomss.protocol.wire.address import RefusedError
from macomss.protocol.wire.admin import NewInvitation, NewRun, NewStudy
from macomss_coordinator.store.database import Database
from macomss_coordinator.store.tables import Base, SiteRow

ODD_NAME = "<script>Zürich'; --"


def test_the_migrations_build_the_tables_that_the_code_expects(database):
    with closing(Database(database)) as store, store.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []


def test_a_database_from_a_newer_release_is_refused(database):
    with closing(Database(database)) as store, store.write() as session:
        session.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(FormatError, match="newer release"):
        Database(database)


def test_a_failed_transaction_leaves_nothing(database):
    with closing(Database(database)) as store:
        with pytest.raises(RuntimeError), store.write() as session:
            session.add(SiteRow(name="north", state="invited"))
            session.flush()
            raise RuntimeError
        with store.read() as session:
            assert session.scalars(select(SiteRow)).all() == []


def test_everything_outlives_a_restart_and_no_secret_is_stored(serve, database):
    with serve(database) as served:
        identity = (link := served.join(ODD_NAME)).identity
        link.studies()
        secrets = [served.token, served.admin.invite(NewInvitation(site="later")).token]
        study = served.admin.create_study(NewStudy(name="study", sites=(ODD_NAME,)))
        run = served.admin.start("study").id
        with served.core.database.read() as session:
            dump = str([session.execute(table.select()).all() for table in Base.metadata.sorted_tables])
        assert run in dump
        assert not any(secret.rpartition("-")[2] in dump for secret in secrets)
    with serve(database) as served:
        assert served.admin.studies() == [study]
        assert served.admin.sites()[0].last_seen is not None
        assert served.link(identity).task(run).action == "offer"
        assert served.admin.cancel(run).cause == "Cancelled by admin."


def test_a_study_has_one_run_at_a_time_however_many_ask(serve, database):
    with serve(database) as served:
        served.join("north")
        for _ in range(2):
            served.admin.create_study(NewStudy(name="study", sites=("north",)))
        admins = [served.new_admin() for _ in range(8)]
        with ThreadPoolExecutor(8) as pool:
            (run,) = {brief.id for brief in pool.map(lambda admin: admin.start("study"), admins)}
        with pytest.raises(RefusedError, match="in progress"):
            served.admin.start("study", NewRun(options=FitOptions(seed=1)))
        with pytest.raises(RefusedError, match="different study"):
            served.admin.create_study(NewStudy(name="STUDY", sites=("north",)))
        served.admin.cancel(run)
        assert served.core.runs.repeat(run, actor="admin").number == 2


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    (path := tmp_path / "notes.db").write_text("These are somebody's notes. " * 100)
    with pytest.raises(StorageError, match="not a database"):
        Database(f"sqlite:///{path}")
    assert path.read_text().startswith("These are")
    with pytest.raises(InputError, match="postgresql://"):
        Database("nonsense")
