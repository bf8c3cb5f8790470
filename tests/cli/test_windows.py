"""The commands in a Python from which the names that Windows lacks are hidden."""

import os
import subprocess
import sys

import pytest

from macomss_cli.local.federation import LocalFederation
from tests.support.cohorts import hospital
from tests.support.tables import as_csv, read_rows, ward

WITHOUT_POSIX = """
import os, signal, stat, sys

for module in ("fcntl", "grp", "pwd", "resource", "termios"):
    sys.modules[module] = None
for name in ("SIGHUP", "SIGKILL", "SIGQUIT", "SIGUSR1", "SIGALRM", "SIGPIPE", "pthread_sigmask"):
    delattr(signal, name)
for name in ("O_DIRECTORY", "fork", "setsid", "killpg", "geteuid", "fchmod", "sched_getaffinity"):
    vars(os).pop(name, None)

def fsync(handle, real=os.fsync):
    if stat.S_ISDIR(os.fstat(handle).st_mode):
        raise PermissionError(13, "Permission denied")
    real(handle)

os.fsync = fsync
from macomss_cli.main import main
main()
"""


@pytest.fixture
def macomss(tmp_path):
    (tmp_path / "ward.csv").write_text(as_csv(ward()).replace("excess", "избыток"), encoding="utf-8")

    def run(*arguments, **environment):
        return subprocess.run(
            [sys.executable, "-c", WITHOUT_POSIX, *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONIOENCODING": "cp1252"} | environment,
            capture_output=True,
            encoding="cp1252",
            timeout=300,
        )

    return run


def test_impute_completes_a_table(macomss, tmp_path):
    done = macomss("impute", "ward.csv", "--out", "out", "--method", "gaussian")
    assert done.returncode == 0, done.stderr
    assert all(map(all, read_rows(tmp_path / "out" / "ward.csv")))


def test_analyse_writes_its_estimates(macomss, tmp_path):
    hospital(200, 0).to_csv(tmp_path / "north.csv", index=False)
    done = macomss(
        "analyse", "north.csv", "--formula", "pressure ~ age", "--method", "gaussian", "--out", "out"
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out" / "estimates.csv").read_text().splitlines()[2].startswith("age,0.")


def test_profile_drafts_a_schema_though_the_terminal_lacks_its_letters(macomss, tmp_path):
    done = macomss("site", "profile", "ward.csv", "--out", "schema.toml")
    assert done.returncode == 0, done.stderr
    assert "избыток" in (tmp_path / "schema.toml").read_text(encoding="utf-8")


def test_an_administrator_reaches_a_coordinator_elsewhere(macomss, tmp_path):
    with LocalFederation(tmp_path / "federation") as federation:
        access = {"MACOMSS_COORDINATOR_URL": federation.url, "MACOMSS_TOKEN": federation.token}
        done = macomss("coordinator", "invite", "north", **access)
        assert done.returncode == 0, done.stderr
        assert [site.name for site in federation.admin.sites()] == ["north"]


@pytest.mark.parametrize("command", ["coordinator serve", "site serve", "simulate ward.csv --out out"])
def test_a_server_says_what_it_needs(macomss, command):
    done = macomss(*command.split())
    assert done.returncode == 1 and "needs Linux or macOS" in done.stderr and "Traceback" not in done.stderr
