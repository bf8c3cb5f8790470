"""A file and a frame go through one path, and so draw the same notices."""

import warnings

import polars as pl
import pytest

from macomss import Imputer, MacomssWarning
from tests.support.federation import patients
from tests.support.tables import complete, load


@pytest.fixture
def frame():
    rows = patients(120, seed=4)
    rows[3]["glucose"], rows[7]["sodium"], rows[9]["patient"] = "5.9 H", "<40", rows[8]["patient"]
    return pl.DataFrame(rows).with_columns(ward=pl.Series(["east", "west"] * 60))


def test_imputer_gives_every_notice_of_the_command_once(frame, tmp_path):
    printed = complete(tmp_path, load(tmp_path, frame.write_csv(), id="patient")).notices
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Imputer(id="patient").fit_transform(frame)
    said = [str(warning.message) for warning in caught]
    assert [sum(word in notice for notice in printed) for word in ("stray", "Censored", "repeat")] == [1] * 3
    assert [said.count(notice) for notice in printed] == [1] * len(printed)


def test_a_label_that_the_fit_never_saw_draws_a_warning(frame):
    with pytest.warns(MacomssWarning):
        imputer = Imputer(id="patient").fit(frame)
    with pytest.warns(MacomssWarning, match="'ward' has 2 stray"):
        imputer.transform(frame.head(2).with_columns(ward=pl.lit("north")))
