"""What release 0.2 stored can still be read. The samples hold synthetic data and no key."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from macomss import Imputer
from macomss.statistics.private.accounting import rho_of
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.store.database import sqlite_url
from macomss_site.release.budget import Budget
from macomss_site.release.history import History
from macomss_site.release.ledger import Ledger
from macomss_site.site import Site

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def site(tmp_path):
    with closing(Site(shutil.copytree(SAMPLES / "site-state-0.2", tmp_path / "site"))) as opened:
        yield opened


def test_the_coordinators_database_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        connection.executescript((SAMPLES / "coordinator-0004.sql").read_text())
    with closing(Coordinator(sqlite_url(tmp_path / "old.db"))) as coordinator:
        assert [(study.name, study.epsilon) for study in coordinator.studies.all()] == [
            ("private", 3.0),
            ("exact", None),
        ]
        kept, analysis, *fits = coordinator.runs.all()
        assert (kept.model_kept, list(kept.left_out), [run.version for run in fits]) == (
            True,
            ["west"],
            [1, 1],
        )
        assert coordinator.analyses.get("exact", analysis.analysis_version).spec.formula == "age ~ total"
        assert coordinator.models.get("private", 1).summary.privacy.epsilon == 3.0


def test_the_ledger_the_budget_and_the_last_releases_open(site, tmp_path):
    assert Ledger(site.state).verify().entries > 10
    assert Budget(site.state).read().total == Ledger(site.state).spent() <= rho_of(3.0)
    assert site.policy().version == 2
    assert site.analyses.versions("exact") == [1]
    with site.tables.frozen("private") as table:
        releases = site.private_releases("private", table, site.tables.record("private").study_schema, 3.0)
        outlook = releases.outlook(releases.budget.read())
        assert (outlook.releases_anew, outlook.releases_left) == (False, 7)
        assert table.columns[-1].below
    assert site.tables.freeze_released("exact", tmp_path / "released").rows == 120
    History(site.state).check(site.tables.open(tmp_path / "released"), site.policy())


@pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")
@pytest.mark.parametrize("study", ["private", "exact"])
def test_a_sites_model_gives_the_stored_fills(site, study):
    imputer = Imputer.load(site.models.file(study, 1), id="patient", fill="expected")
    rows, expected = (
        pl.read_csv(SAMPLES / "model-v2" / name, infer_schema_length=None)
        for name in ("rows.csv", f"{study}.csv")
    )
    assert_frame_equal(
        imputer.transform(rows).drop("crp"), expected.drop("crp"), check_dtypes=False, rel_tol=1e-8
    )
    assert site.models.open(study, 1).rules_in_words()
    assert imputer.draws(rows, 1)[0].null_count().sum_horizontal().item() == 0
