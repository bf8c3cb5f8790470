"""What an operator relies on: one coordinator to a database, readiness that answers, and alerts that fire."""

import os
import signal
from contextlib import closing

import pytest
from sqlalchemy import create_engine, make_url, text

from macomss.errors import InputError
from macomss.protocol.secure.files import StorageError
from macomss.protocol.wire.address import RefusedError, UnreachableError
from macomss.protocol.wire.admin import NewInvitation
from macomss_coordinator.store import postgres
from macomss_coordinator.store.database import Database
from tests.support.federation import Federation, macomss
from tests.support.networks import Relay, relay


def metrics(served):
    return served.http.get("/v1/metrics", headers={"Authorization": f"Bearer {served.token}"}).text


def cut_every_connection(url):
    engine = create_engine(url)
    with engine.connect() as connection:
        connection.exec_driver_sql(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            "WHERE datname = current_database() AND pid <> pg_backend_pid()"
        )
    engine.dispose()


def test_a_second_coordinator_is_refused_until_the_first_has_stopped(serve, database, tmp_path):
    with serve(database) as first:
        second = macomss(
            "coordinator", "serve", "--port", 0, "--state", tmp_path / "b", "--database", database
        )
        assert second.returncode == 1 and "Another coordinator is serving from this database" in second.stderr
        first.admin.invite(NewInvitation(site="north"))
    with serve(database) as third:
        assert [site.name for site in third.admin.sites()] == ["north"]


def test_the_lock_is_taken_again_after_an_outage_unless_another_came_first(postgres_url):
    stops = []
    with closing(Database(postgres_url, on_displaced=lambda: stops.append(1))) as first:
        cut_every_connection(postgres_url)
        first.ping()
        with pytest.raises(InputError, match="Another coordinator"):
            Database(postgres_url)
        assert not stops
        cut_every_connection(postgres_url)
        with closing(Database(postgres_url)), pytest.raises(StorageError, match="Another"), first.write():
            pass
        with pytest.raises(StorageError, match="Another coordinator"):
            first.ping()
    assert stops


def test_a_displaced_coordinator_exits(postgres_url, tmp_path):
    with Federation(tmp_path, serve=("--database", postgres_url)) as first:
        cut_every_connection(postgres_url)
        with closing(Database(postgres_url)):
            with pytest.raises(UnreachableError):
                first.admin.invite(NewInvitation(site="north"))
            first.coordinator.process.join(60)
        assert first.coordinator.process.exitcode == 1
        assert "Error: Another coordinator" in first.coordinator.log.read_text()


def test_a_silent_database_makes_it_unready_and_it_recovers(serve, postgres_url, monkeypatch):
    url = make_url(postgres_url)
    with relay(Relay, url.port) as line:
        through = url.set(port=line.port, query={"connect_timeout": "2"})
        with serve(through.render_as_string(hide_password=False)) as served:
            database = served.core.database
            with monkeypatch.context() as patch:
                with pytest.raises(StorageError, match="no answer"), database.write() as session:
                    settings = session.connection().connection.driver_connection.info.get_parameters()
                    patch.setattr(postgres, "STATEMENT_SECONDS", 0.2)
                    line.silent = True
                    session.execute(text("SELECT 1"))
                patch.setattr(postgres, "PING_SECONDS", 0.2)
                patch.setattr(database._advisory_lock._connection, "patience", 0.2)
                assert served.http.get("/v1/health/ready", timeout=60).status_code == 503
            assert (settings["keepalives_idle"], settings["connect_timeout"]) == ("15", "2")
            line.silent = False  # the server still holds the lock for the connection that was given up
            assert served.http.get("/v1/health/ready", timeout=60).status_code == 200
            served.admin.invite(NewInvitation(site="north"))


@pytest.mark.skipif("MACOMSS_TEST_POSTGRES" in os.environ, reason="it pauses a process of its own server")
def test_a_silent_idle_connection_is_replaced_unnoticed(postgres_url):
    with closing(Database(postgres_url)) as database:
        with database.read() as session:
            frozen = session.scalar(text("SELECT pg_backend_pid()"))
        os.kill(frozen, signal.SIGSTOP)
        try:
            with database.read() as session:
                assert session.scalar(text("SELECT pg_backend_pid()")) != frozen
        finally:
            os.kill(frozen, signal.SIGCONT)


def test_the_series_of_failed_runs_exists_before_the_first_failure(served):
    assert 'macomss_runs_ended_total{state="failed"} 0.0' in metrics(served)


def test_an_unforeseen_error_is_counted(served, monkeypatch):
    monkeypatch.setattr(served.core.database, "ping", lambda: 1 / 0)
    assert served.http.get("/v1/health/ready", headers={"Connection": "close"}).status_code == 500
    assert 'macomss_http_requests_total{route="/v1/health/ready",status="500"} 1.0' in metrics(served)


def test_an_agent_of_another_protocol_is_shown_as_such(served):
    north = served.join("north")
    north._client.headers["Macomss-Protocol"] = "7"
    with pytest.raises(RefusedError, match="Upgrade macomss"):
        north.studies()
    listed = macomss("coordinator", "sites", "--coordinator", served.url, "--token", served.token).stdout
    assert "incompatible" in listed and "north: The site speaks protocol 7" in listed
    assert "macomss_sites_online 0.0" in metrics(served)
    north._client.headers["Macomss-Protocol"] = "1"
    north.studies()
    assert [site.standing for site in served.admin.sites()] == ["online"]
