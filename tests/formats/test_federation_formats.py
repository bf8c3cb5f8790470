"""What the first release stored and sent can still be read. The samples hold synthetic data and no key."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from macomss.errors import FormatError, PolicyError
from macomss.protocol.secure.shares import Masker, Tally, exchange_key
from macomss.statistics import Total
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.store.database import sqlite_url
from macomss_site.release.history import History
from macomss_site.release.ledger import Ledger
from macomss_site.release.peers import Peers
from macomss_site.results.completed import Completion
from macomss_site.site import Site
from macomss_site.tables import open_table
from tests.support.federation import COLUMNS, SCHEMA, eventually, patients, write_csv

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLES / "site-state-v1", tmp_path / "site")


def test_the_coordinators_database_opens_and_its_unfinished_run_resumes(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        connection.executescript((SAMPLES / "coordinator-0001.sql").read_text())
    with closing(Coordinator(sqlite_url(tmp_path / "old.db"))) as coordinator:
        assert [(site.name, site.state) for site in coordinator.sites.all()] == [
            ("north", "joined"),
            ("west", "joined"),
        ]
        assert coordinator.studies.get("sample").table_schema.id == "patient"
        unfinished, finished = coordinator.runs.all()
        assert [len(round_.answers) for round_ in coordinator.runs.get(finished.id).rounds] == [
            2
        ] * finished.round
        assert coordinator.runs.offers(finished.id)["north"].rows == 30
        assert coordinator.models.get("sample", 1).summary.method == "macomss"
        assert coordinator.audit.entries()[0].action == "run started"
        assert eventually(lambda: coordinator.runs.brief(unfinished.id).awaited) == ("north", "west")


def test_a_sites_folder_opens(folder):
    with closing(Site(folder)) as site:
        assert (site.name, site.policy().smallest_cell) == ("north", 10)
        assert [study.name for study in site.known_studies()] == ["sample"]
        assert list(Peers(site.state).pins().accepted) == ["west"]
        with site.tables.frozen("sample") as table:
            assert (table.rows, table.digest) == (30, site.models.record("sample").table_digest)
    assert Completion.model_validate_json((folder / "completed/sample/result.json").read_bytes()).version == 1


def test_a_sites_ledger_verifies(folder):
    with closing(Site(folder)) as site:
        kinds = [entry.release.kind for entry in Ledger(site.state).entries()]
    assert (kinds[0], set(kinds[1:-1]), kinds[-1]) == ("offer", {"share"}, "receipt")


def test_an_earlier_release_of_a_table_is_still_recognised(folder, tmp_path):
    """If rows were hashed another way, every row would seem new, and one changed row would pass."""
    rows = patients(30, seed=1, columns=COLUMNS[:3])
    rows[0]["age"] = "99.5"
    table = open_table(write_csv(tmp_path / "north.csv", rows), SCHEMA, folder=tmp_path / "table")
    with closing(Site(folder)) as site, pytest.raises(PolicyError, match="fewer than 10 rows"):
        History(site.state).check(table, site.policy())


def test_a_newer_sites_folder_is_refused(folder):
    (folder / "site.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(FormatError, match="newer release"):
        Site(folder)


def test_an_earlier_agents_masks_cancel_with_todays():
    secrets, totals = {site: site.encode() * 32 for site in "ab"}, {"x": Total((2,), ("a", "b"))}
    masker = Masker(
        "b", secrets["b"], {site: exchange_key(key) for site, key in secrets.items()}, run="sample"
    )
    tally = Tally(totals, ["a", "b"])
    tally.add(tally.read("a", (SAMPLES / "share-v1.safetensors").read_bytes()))
    tally.add(tally.read("b", masker.share({"x": np.ones(2)}, totals, number=1, request=b"sample")))
    assert tally.open()["x"].tolist() == [2.5, -1.25]
