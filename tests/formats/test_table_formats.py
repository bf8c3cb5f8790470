"""A schema and a snapshot of synthetic rows, as the first release wrote them. Never remake them."""

import re
import tomllib
from pathlib import Path

from macomss.columns.schema import load_schema, parse_schema
from macomss_site.tables import Snapshot, open_table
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


def test_the_schemas_in_the_manual_are_valid():
    page = (ROOT / "docs" / "tables.md").read_text()
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    wide, long = (parse_schema(tomllib.loads(block), origin="The manual") for block in blocks)
    assert (wide.for_site("south").id, long.long.rule) == ("MRN", "mean")
