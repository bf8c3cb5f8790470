"""On a real case, the pooled analysis beats complete cases and dropping columns."""

import pytest

from benchmarks.accuracy.cases import Case
from benchmarks.analysis.gain import compare


@pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")
def test_it_is_nearer_to_the_reference_on_the_heart_case(real_data):
    scores = compare(Case(real_data / "cases" / "heart"))
    ours, complete, dropping = (scores[way] for way in ("macomss", "Complete cases", "Dropping columns"))
    assert ours["shared"] < min(complete["shared"], dropping["shared"]) and ours["width"] < complete["width"]
