"""`macomss impute` as a user runs it."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from macomss_cli.demo.synthetic import departments, errors, write_departments
from tests.support.paths import ROOT

PAPER = "--method macomss --weights stacked --raw-scale --denoise --fill expected --id row"


@pytest.mark.parametrize("case", ["tall", "wide", "noisy"])
def test_it_reproduces_the_authors_program(impute, case):
    folder = ROOT / "tests" / "data" / "reference" / case
    assert impute(folder / "anchor.csv", folder / "partial.csv", *PAPER.split()) == 0
    done = pl.concat([pl.read_csv(f"out/{name}.csv") for name in ("anchor", "partial")])
    np.testing.assert_allclose(done, pl.read_csv(folder / "expected.csv"), atol=1e-6, rtol=0)


def test_the_synthetic_departments_give_every_output_and_a_summary(impute, tmp_path, capsys):
    made = write_departments(tmp_path)
    assert (
        impute(*(f"{name}.csv" for name in made), "--schema", "schema.toml", "--intervals", "--draws", 2) == 0
    )
    completed = {name: pl.read_csv(f"out/{name}.csv") for name in made}
    assert all(ours < 0.7 * mean for ours, mean in errors(made, completed).values())
    assert pl.read_csv("out/draws/community.csv")[".imp"].value_counts()["count"].to_list() == [800] * 3
    filled = pl.read_csv("out/mask/community.csv").drop("visit_id").sum_horizontal().sum()
    report = json.loads(Path("out/report.json").read_text())
    assert (report["version"], report["sites"]["community"]["filled_cells"]) == (1, filled)
    assert "admitted" in [column["name"] for column in report["model"]["columns"]]
    assert (pl.read_csv("out/intervals/community.csv")["se"] > 0).all()
    assert re.search(rf"community +800 +8 of 30 +\d+% +{filled:,}", capsys.readouterr().out)


def test_the_synthetic_departments_depend_on_their_seed_alone():
    first, again, other = (departments(seed)["regional"].held for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


def test_approximate_draws_are_called_so(impute, capsys):
    assert impute(ROOT / "tests/data/reference/tall/anchor.csv", "--method", "macomss", "--draws", 2) == 0
    assert "MACOMSS has no likelihood" in capsys.readouterr().out


GOOD = "a,b\n" + "".join(f"{n % 7}.5,{n % 5}.25\n" for n in range(30))


@pytest.mark.parametrize(
    ("files", "flags", "cause"),
    [
        ({}, ["nowhere.csv"], "There is no file nowhere.csv"),
        ({"x.csv": ""}, [], "x.csv: the file is empty"),
        ({"x.csv": "a,b\n"}, [], "x.csv is empty"),
        ({"x.csv": GOOD.replace("a,b", "a,a")}, [], "'a'"),
        ({"x.csv": GOOD, "y.csv": GOOD.replace("a,b", "c,d")}, [], "x and y have no column in common"),
        ({"x.csv": GOOD, "y.csv": "a,b\n" + "low,1.5\nhigh,2.5\n" * 15}, [], "text at y but numbers at x"),
        ({"x.csv": GOOD, "x.tsv": GOOD}, [], "written to the same file"),
        ({"x.csv": GOOD}, ["--keep", "outcom"], "'outcom'"),
        ({"x.csv": GOOD}, ["--id", "mrn"], "no column 'mrn'"),
        ({"x.csv": GOOD}, ["--level", "90"], "option level cannot be 90"),
        ({"x.csv": GOOD}, ["--out", "."], "would overwrite the input"),
        ({"x.csv": GOOD}, ["--out", "x.csv"], "is a file"),
    ],
)
def test_bad_input_gives_one_line_and_loses_nothing(impute, files, flags, cause):
    for name, content in files.items():
        Path(name).write_text(content)
    message = impute(*files, *flags)
    assert cause in message
    assert "\n" not in message
    assert {path.name: path.read_text() for path in Path().iterdir()} == files


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "macomss_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "polars", "fastapi", "numba", "sqlalchemy"}


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL):
        exec(block, names)
    assert names["pooled"].lower < names["truth"]["a"].mean() < names["pooled"].upper
    assert list(names["south"].columns) == ["a", "b", "c", "d"]
