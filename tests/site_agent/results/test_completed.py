"""Which files a withdrawal removes from the agent's folder of completed tables."""

from pathlib import Path

import pytest

from macomss.columns.schema import Schema
from macomss.options import FillOptions
from macomss_site.results.completed import RESULT_FILE, WITHDRAWN_FILE, Completion, remove_completed
from macomss_site.results.folder import write_outputs
from macomss_site.store.state import State, write_record
from macomss_site.tables import open_table
from tests.support.tables import as_csv, fit, load, ward


@pytest.fixture
def out(tmp_path, monkeypatch):
    """With monday.csv's outputs. It is relative, as the agent's default folder is."""
    monkeypatch.chdir(tmp_path)
    out, table = Path("site/completed/study"), load(tmp_path, ward(), "monday.csv")
    result = write_outputs(table, fit({"a": table})["a"], out, FillOptions(), draws=1)
    write_record(out / RESULT_FILE, Completion(study="study", version=1, run="run", result=result))
    return out


def left_in(out):
    return {path.name for path in out.rglob("*") if path.is_file()} - {WITHDRAWN_FILE}


def test_the_outputs_of_a_table_under_an_earlier_name_go(tmp_path, out):
    remove_completed(State(Path("site")), "study", load(tmp_path, ward(), "tuesday.csv"))
    assert left_in(out) == set()


def test_the_operators_own_files_stay_even_after_the_table_was_read_again(tmp_path, out):
    (out / "raw").mkdir()
    (source := out / "raw" / "export.csv").write_text(as_csv(ward()))
    (out / "notes.html").write_text("mine")
    table = open_table([load(tmp_path, source)], Schema(), folder=tmp_path / "again", title="The table")
    remove_completed(State(Path("site")), "study", table)
    assert left_in(out) == {"export.csv", "notes.html"}
