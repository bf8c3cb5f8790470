"""Connections and transactions, alike on SQLite and PostgreSQL."""

import logging
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, DatabaseError, IntegrityError, InterfaceError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.orm import Session

from macomss.errors import FormatError, InputError, MissingExtraError
from macomss.protocol.secure.files import StorageError, private_folder, storing
from macomss.protocol.wire.fields import plain

log = logging.getLogger(__name__)


def sqlite_url(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


class Database:
    """Opening one brings its tables up to date."""

    def __init__(self, url: str) -> None:
        self.engine = _engine(url)
        # One process owns the database, so a lock is all it takes to make read-then-write transactions safe.
        self._writer = threading.Lock()
        try:
            with _translated(), self.engine.begin() as connection:
                migrated = _migrate(connection)
            self.scrub(wholly=migrated)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def read(self) -> Iterator[Session]:
        with _translated(), Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction that commits on leaving the block."""
        with self._writer, _translated(), Session(self.engine, expire_on_commit=False) as session:
            yield session
            session.commit()

    def scrub(self, *, wholly: bool = False) -> None:
        """Deleted totals linger in SQLite's log and free pages, and in PostgreSQL's dead rows. Clear them."""
        sqlite = self.engine.dialect.name == "sqlite"
        statements = (
            ["VACUUM"] * wholly + ["PRAGMA wal_checkpoint(TRUNCATE)"] if sqlite else ["VACUUM FULL rounds"]
        )
        with self._writer, _translated(), closing(self.engine.raw_connection()) as connection:
            driver: Any = connection.driver_connection
            try:
                if not sqlite:
                    driver.autocommit = True
                for statement in statements:
                    driver.execute(statement).close()
            except self.engine.dialect.loaded_dbapi.Error as error:
                log.warning("deleted totals cannot be cleared yet", extra={"cause": plain(str(error))[:200]})
            finally:
                connection.invalidate()  # its mode has changed

    def ping(self) -> None:
        with self.read() as session:
            session.execute(text("SELECT version_num FROM alembic_version"))

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except IntegrityError:
        raise
    except (DatabaseError, InterfaceError, PoolTimeoutError) as error:
        reason = plain(str(getattr(error, "orig", "no connection is free")).partition("\n")[0])
        raise StorageError(
            f"The coordinator's database cannot be used ({reason}). "
            "Check that its server is up and that its disk has room."
        ) from None


def _engine(address: str) -> Engine:
    try:
        url = make_url(address)
    except (ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() in ("postgresql", "postgres"):
        try:
            return create_engine(
                url.set(drivername="postgresql+psycopg"),
                pool_pre_ping=True,
                hide_parameters=True,
                isolation_level="REPEATABLE READ",  # a view made of several queries sees one moment
                connect_args={} if "connect_timeout" in url.query else {"connect_timeout": 10},
            )
        except ImportError:
            raise MissingExtraError("PostgreSQL", "postgres") from None
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise InputError(
            "The database's URL is not usable. Write sqlite:///FILE or postgresql://USER@HOST/NAME."
        )
    path = Path(url.database or "")
    private_folder(path.parent)
    with storing(path):
        if not path.exists():
            path.touch(mode=0o600)  # SQLite gives its journal the same mode
    engine = create_engine(url, hide_parameters=True, connect_args={"timeout": 30})
    event.listen(engine, "connect", _prepare_sqlite)
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    return engine


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    # Left to itself, the driver opens no transaction for a SELECT or a migration.
    connection.isolation_level = None
    for pragma in (
        "page_size = 32768",
        "journal_mode = WAL",
        "synchronous = FULL",
        "foreign_keys = ON",
        "secure_delete = ON",
    ):
        connection.execute(f"PRAGMA {pragma}")


def _migrate(connection: Connection) -> bool:
    """Whether an earlier release's database was brought up to date."""
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    current = MigrationContext.configure(connection).get_current_revision()
    if current is not None and current not in known:
        raise FormatError(
            f"The database is at revision {current}, from a newer release of macomss. Upgrade macomss."
        )
    command.upgrade(config, "head")
    return current not in (None, MigrationContext.configure(connection).get_current_revision())
