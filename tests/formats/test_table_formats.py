"""A schema and a snapshot of synthetic rows, as releases wrote them. Never remake them."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest

from macomss.columns.schema import load_schema, parse_schema
from macomss_site.release.consent import Consent
from macomss_site.release.policy import RuleError
from macomss_site.store.dictionaries import decode_dictionary
from macomss_site.store.state import State, study_folder
from macomss_site.tables import Snapshot, open_table
from macomss_site.tables.strict import strictly
from tests.support.paths import ROOT
from tests.support.tables import complete, meaning, read_rows

SAMPLES = Path(__file__).parent / "samples"
MEANING = {
    "glucose": [5, 0.5, None, 7],
    "sex": ["female", "male", "male", None],
    "temperature": [37, None, 40, 35],
}


def test_a_stored_snapshot_gives_its_numbers_and_can_be_completed(tmp_path):
    table = Snapshot(SAMPLES / "snapshot-v1")
    assert meaning(table) == MEANING
    header, *rows = read_rows(complete(tmp_path, table).files[0], delimiter=";")
    assert header == ["who", "glucose", "sex", "Temp F", "died"]
    assert (rows[0], rows[1][1]) == (["001", "100", "F", "98,6", "0"], "<10")
    assert all(map(all, rows))


def test_a_stored_schema_reads_the_snapshots_own_rows_as_it_did(tmp_path):
    stored = Snapshot(SAMPLES / "snapshot-v1")
    again = open_table([stored], load_schema(SAMPLES / "schema-v1.toml"), folder=tmp_path, name="south")
    assert (meaning(again), again.rows) == (MEANING, stored.rows)


def test_a_snapshot_of_version_3_keeps_its_dictionary_and_what_a_private_release_sees(tmp_path):
    table = Snapshot(shutil.copytree(SAMPLES / "snapshot-v3", tmp_path / "table"))
    stored = decode_dictionary((SAMPLES / "dictionary-v1.toml").read_bytes(), "The sample")
    assert table.manifest.terms.dictionary == stored
    assert (stored.patient, stored.decimal["semicolons"].mark, stored.columns["weight"].code.units) == (
        "who",
        ",",
        ("lb",),
    )
    seen = meaning(strictly(table))
    assert {name: cells[0] for name, cells in seen.items()} == {
        "gravity": 1.01,
        "sex": "m",
        "weight": 68.265652,
    }
    assert meaning(table) == seen | {"lithium": [None] * 11 + [0.8]}


def test_the_schemas_in_the_manual_are_valid():
    page = (ROOT / "docs" / "tables.md").read_text()
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    wide, long = (parse_schema(tomllib.loads(block), origin="The manual") for block in blocks)
    assert (wide.for_site("south").id, long.long.rule) == ("MRN", "mean")


def test_the_outcomes_that_a_site_has_allowed_stay_allowed(tmp_path):
    state = State(tmp_path)
    (folder := study_folder(state, "trial")).mkdir(parents=True, exist_ok=True)
    shutil.copy(SAMPLES / "site-outcomes-v1.json", folder / "outcomes.json")
    with pytest.raises(RuleError, match="analyses of days, which"):
        Consent(state, "trial").require(["died", "days"])
