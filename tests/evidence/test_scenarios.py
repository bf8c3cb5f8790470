"""The paper's simulations: the published figures are reproduced, and auto keeps its lead over them."""

from functools import partial

import numpy as np
import pytest

from benchmarks.accuracy.methods import PRINTED, STACKED, Gappy, complete
from benchmarks.accuracy.published import published
from benchmarks.accuracy.recovery import Recovery
from benchmarks.accuracy.scenarios import BAYES, Scenario
from benchmarks.accuracy.trials import Trials

SMALL, TALL, WIDE = Scenario(1, 100, 70, 0.2), Scenario(1, 1000, 70, 0.2), Scenario(2, 70, 100, 0.2)


def repeated(scenario, method, replicates, *, classify=False):
    return Trials().repeat(scenario, method, partial(scenario.trial, method, classify=classify), replicates)


@pytest.mark.parametrize("scenario", [SMALL, WIDE])
def test_stacked_weights_land_on_the_published_figures(scenario):
    ours, theirs = repeated(scenario, STACKED, 25, classify=True), published()[scenario]["macomss"]
    assert ours.se("nmse") < 0.02  # or any figure would be within sampling error
    assert abs(theirs.nmse_gap(ours)) < 3
    assert theirs.auc_gap(ours) > -3  # on the wide table ours is higher, as it is with complete data


@pytest.mark.parametrize("scenario", [SMALL, WIDE])
def test_auto_has_at_most_a_third_of_the_published_error(scenario):
    assert repeated(scenario, "auto", 2).mean("nmse") <= published()[scenario]["macomss"].nmse / 3


def test_auto_is_near_the_bayes_error_with_many_rows():
    assert 1 <= repeated(TALL, "auto", 2).mean("nmse") / repeated(TALL, BAYES, 2).mean("nmse") <= 1.15


def test_solving_transposed_as_the_authors_do_changes_nothing():
    table = WIDE.draw(np.random.default_rng(0)).table
    (m1, _), (_, m2) = table.anchor.shape, table.partial.shape
    turned = Gappy(table.pooled.T[:m2], table.pooled.T[m2:, :m1])
    np.testing.assert_allclose(complete(STACKED, turned).T, complete(STACKED, table), atol=1e-8)


def test_the_block_not_at_random_falls_on_the_largest_rows():
    drawn = Scenario(1, 100, 70, 0.2, at_random=False).draw(np.random.default_rng(0))
    anchor, rest = np.split(np.linalg.norm(drawn.signal, axis=1), [len(drawn.table.anchor)])
    assert anchor.max() <= rest.min()


@pytest.mark.parametrize(
    ("harder", "easier"),
    [
        (Recovery(m1=10, m2=10), Recovery()),
        (Recovery(sigma=2, eta=0.25), Recovery()),
        (Recovery(decay=0.5), Recovery(decay=4)),
        (Recovery(intensity=1), Recovery(intensity=10)),
    ],
)
def test_recovery_improves_where_the_paper_says(harder, easier):
    worse, better = (setting.trial(PRINTED, np.random.default_rng(0)) for setting in (harder, easier))
    assert better["frobenius"] < min(0.8 * worse["frobenius"], 0.4)
