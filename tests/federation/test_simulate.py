"""`macomss simulate`: its results, its errors, and what it leaves behind."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from tests.support.federation import eventually, macomss, patients, read_csv, write_csv

TALL = Path(__file__).parents[1] / "data" / "reference" / "tall"


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder of the commands under test."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@pytest.fixture
def files(tmp_path):
    return [write_csv(tmp_path / f"{name}.csv", patients(60, seed=seed)) for seed, name in enumerate("ab")]


def test_it_reproduces_the_authors_result_under_the_default_policy(tmp_path, scratch):
    flags = "--method macomss --weights stacked --raw-scale --denoise --fill expected --id row".split()  # noqa: SIM905
    done = macomss("simulate", TALL / "anchor.csv", TALL / "partial.csv", "--out", tmp_path / "out", *flags)
    assert done.returncode == 0, done.stderr
    expected = pd.read_csv(TALL / "expected.csv", index_col="row")
    ours = pd.concat(
        pd.read_csv(tmp_path / "out" / name, index_col="row") for name in ("anchor.csv", "partial.csv")
    )
    np.testing.assert_allclose(ours.loc[expected.index, expected.columns], expected, rtol=0, atol=1e-6)
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert any(note.startswith("Only site anchor contributes") for note in report["model"]["notes"])
    assert all(Path(file).exists() for site in report["sites"].values() for file in site["files"])
    assert list(scratch.iterdir()) == []


def test_a_policy_file_applies_and_one_file_is_enough(tmp_path, files):
    (policy := tmp_path / "policy.toml").write_text('never_release = ["pulse"]\nfewest_sites = 1')
    flags = ("--id", "patient", "--policy", policy, "--method", "gaussian", "--draws", 2, "--intervals")
    done = macomss("simulate", files[0], "--out", tmp_path / "out", *flags)
    assert "Site a withheld pulse" in done.stdout, done.stderr
    assert all(row["pulse"] for row in read_csv(tmp_path / "out" / "a.csv"))
    assert {path.parent.name for path in (tmp_path / "out").glob("*/a.csv")} == {"mask", "draws", "intervals"}


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (None, "There is no file"),
        ("patient,age,age\n1,2,3\n", "Site b:"),
        ("patient,other\n" + "".join(f"p{row},{row % 13}.5\n" for row in range(40)), "no column in common"),
    ],
    ids=["missing", "duplicate column", "nothing in common"],
)
def test_bad_input_gives_one_line_and_leaves_nothing(tmp_path, scratch, files, content, named):
    files[1].unlink() if content is None else files[1].write_text(content)
    done = macomss("simulate", *files, "--id", "patient", "--out", tmp_path / "out")
    (error,) = [
        line for line in done.stderr.splitlines() if not line.startswith(("Reading", "Collecting", "Round"))
    ]
    assert done.returncode == 1 and named in error
    assert list(scratch.iterdir()) == [] and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name
)
def test_no_child_and_no_state_outlives_it(tmp_path, scratch, files, number):
    command = [sys.executable, "-m", "macomss_cli", "simulate", *files, "--out", tmp_path / "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as parent:
        eventually(lambda: len(psutil.Process(parent.pid).children()) == 3)
        children = psutil.Process(parent.pid).children()
        os.kill(parent.pid, number)
        assert "Traceback" not in parent.stderr.read()
    assert parent.returncode != 0
    eventually(lambda: not any(map(is_alive, children)))
    assert list(scratch.iterdir()) == []


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
