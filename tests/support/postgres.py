"""A fresh PostgreSQL database for a test. Import both fixtures: `postgres_url` needs `postgres_server`."""

import os
import pwd
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from sqlalchemy import create_engine, make_url


def _binaries():
    on_path = shutil.which("initdb")
    found = [Path(on_path).resolve()] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return found[-1].parent if found else None


@contextmanager
def _throwaway_cluster(binaries):
    with tempfile.TemporaryDirectory(prefix="macomss-postgres-") as name:
        folder, password, account = Path(name), secrets.token_hex(16), {}
        (folder / "password").write_text(password)
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            user = pwd.getpwnam("nobody")
            account = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
            for path in (folder, folder / "password"):
                os.chown(path, user.pw_uid, user.pw_gid)

        def run(program, *arguments):
            command = [binaries / program, "--pgdata", folder / "data", *arguments]
            subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=120, **account)

        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        run(
            "initdb",
            "-U",
            "test",
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--no-locale",
            "-N",
        )
        settings = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        run("pg_ctl", "start", "--wait", "--log", folder / "log", "-o", settings)
        try:
            yield f"postgresql://test:{password}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "--wait", "--mode", "immediate")


@pytest.fixture(scope="session")
def postgres_server():
    """The server of MACOMSS_TEST_POSTGRES, or else one started on loopback for the session."""
    if url := os.environ.get("MACOMSS_TEST_POSTGRES"):
        yield url
    elif binaries := _binaries():
        with _throwaway_cluster(binaries) as url:
            yield url
    else:
        reason = "PostgreSQL is not installed, and MACOMSS_TEST_POSTGRES is not set"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture
def postgres_url(postgres_server):
    """The URL of an empty database, dropped afterwards."""
    url = make_url(postgres_server).set(drivername="postgresql+psycopg")
    name = f"macomss_test_{secrets.token_hex(6)}"
    engine = create_engine(url, isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        yield url.set(database=name).render_as_string(hide_password=False)
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
    engine.dispose()
