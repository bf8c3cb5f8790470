"""docker-compose.yml and the Dockerfile. docs/deployment.md says what this does and does not cover."""

import secrets
import subprocess
from contextlib import closing
from pathlib import Path

import httpx
import polars as pl
import psycopg
import pytest
import yaml
from sqlalchemy import make_url

from macomss.protocol.wire.address import Address
from macomss_cli.coordinator.client import Admin
from tests.support.browser import program
from tests.support.containers import COMPOSE, ROOT, SERVICES, Image, Stack, instructions, mounts
from tests.support.postgres import postgres_server  # noqa: F401

HOSPITALS = ("university", "regional", "community")
SERVERS = ("database", "coordinator", *HOSPITALS, "ready")


def test_compose_accepts_the_file():
    done = subprocess.run([program("docker-compose"), "config"], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert set(yaml.safe_load(done.stdout)["services"]) == set(SERVICES)


def test_containers_are_confined_checked_and_published_on_loopback_only():
    assert instructions("USER") == [["999:999"]]
    for name, service in SERVICES.items():
        assert (service["user"], service["read_only"], service["cap_drop"]) == ("999:999", True, ["ALL"])
        assert ("healthcheck" in service) == (name in SERVERS)
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert not any(key.endswith(("PASSWORD", "TOKEN")) for key in service.get("environment", ()))
        for other, wish in service.get("depends_on", {}).items():
            assert (
                wish["condition"] == f"service_{'healthy' if other in SERVERS else 'completed_successfully'}"
            )


def test_every_service_that_exits_is_awaited_so_that_up_wait_succeeds():
    awaited = {other for service in SERVICES.values() for other in service.get("depends_on", ())}
    assert set(SERVICES) - set(SERVERS) <= awaited


def test_each_hospital_has_a_volume_and_a_network_of_its_own():
    for hospital in HOSPITALS:
        (network,), volume = SERVICES[hospital]["networks"], mounts(hospital)["/state"]
        neighbours = {name for name, service in SERVICES.items() if network in service.get("networks", ())}
        assert neighbours == {hospital, "coordinator"}
        assert [name for name in SERVICES if volume in mounts(name).values()] == [hospital]
        assert not set(mounts(hospital).values()) & set(mounts("coordinator").values())
    assert COMPOSE["networks"]["database"]["internal"]


def test_the_image_makes_every_mount_point_so_that_its_user_owns_the_volumes():
    (made,) = (words[words.index("install") :] for words in instructions("RUN") if "useradd" in words)
    assert {point for name in SERVICES if "build" in SERVICES[name] for point in mounts(name)} <= set(made)


@pytest.fixture
def start_database(postgres_server):  # noqa: F811
    """Like the PostgreSQL image at its first start: a database, and a user with the generated password."""
    server, name = make_url(postgres_server).set(drivername="postgresql"), f"macomss_{secrets.token_hex(6)}"
    with psycopg.connect(server.render_as_string(hide_password=False), autocommit=True) as connection:

        def start(environment):
            wanted = make_url(SERVICES["coordinator"]["environment"]["MACOMSS_DATABASE_URL"])
            assert (wanted.username, wanted.database) == (
                environment["POSTGRES_USER"],
                environment["POSTGRES_DB"],
            )
            password = Path(environment["POSTGRES_PASSWORD_FILE"]).read_text()
            connection.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{password}'")
            connection.execute(f"CREATE DATABASE {name} OWNER {name}")
            return str(wanted.set(username=name, database=name, host=server.host, port=server.port))

        yield start
        connection.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
        connection.execute(f"DROP ROLE IF EXISTS {name}")


def test_the_services_reach_a_finished_run_and_a_second_up_changes_nothing(tmp_path, start_database):
    image = Image(tmp_path / "image")
    stack = Stack(image, tmp_path / "volumes", start_database=start_database)
    url = f"http://127.0.0.1:{stack.ports['coordinator']}"
    try:
        stack.up()
        stack.up()
        token = (stack.folder / "coordinator/admin.token").read_text().strip()
        with closing(Admin(Address(url=url), token)) as admin:
            assert [run.state for run in admin.runs()] == ["finished"]
        for packaged in ("log-in", "style/log-in", "script/log-in"):
            assert httpx.get(f"{url}/{packaged}", trust_env=False).status_code == 200
    finally:
        statuses = stack.down()
    assert set(statuses.values()) == {0}
    assert not (stack.folder / "coordinator/coordinator.db").exists()
    for hospital in HOSPITALS:
        completed = pl.read_csv(stack.folder / hospital / "completed/emergency/visits.csv")
        assert completed["visit_id"][0].startswith(hospital)
        assert (completed["lactate"].null_count(), completed["spo2"].null_count()) == (0, 0)
    where = [image.prefix / "bin/python", "-I", "-c", "import macomss; print(macomss.__file__)"]
    assert subprocess.check_output(where, text=True).startswith(str(image.prefix))
    password = (stack.folder / "secrets/password").read_text()
    logs = "".join(map(stack.log, stack.processes))
    assert password not in logs and token not in logs
