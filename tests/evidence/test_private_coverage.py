"""Smaller, seeded runs of the benchmarks of private linear and logistic intervals."""

import pandas as pd
import pytest

from benchmarks.analysis import compatibility, coverage, populations
from tests.support.seeded_noise import seeded_noise

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")]


def test_main_effects_are_covered_and_not_much_wider_than_exact_ones():
    population = populations.synthetic()
    with seeded_noise():
        private = coverage.by_term(population, "private", range(12))
    widths = private.width / coverage.by_term(population, "exact", range(2)).width
    assert (private.replicates == 12).all() and (private.bias.abs() < 1).all(), private
    assert (private.covers.groupby("family").mean() >= 0.9).all(), private
    assert widths.groupby("family").mean().between(1, 1.75).all(), widths


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_other_formulas_are_covered_and_so_are_blanks_that_follow_the_outcome(family):
    with seeded_noise():
        found = pd.concat(
            {name: compatibility.errors(name, family, 3.0, range(10)) for name in compatibility.SCENARIOS}
        )
    # Over ten replicates, a bias has a standard error of a third.
    assert found.covers.mean() >= 0.9 and (found.bias.abs() < 1).all(), found
