"""What an analysis's candidates have beyond exported draws: smooth tails, and a wider reach."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from macomss.columns.distribution import Distribution
from macomss.filling.drawing.tails import with_tails
from macomss.filling.drawing.widening import widened
from macomss.filling.values.margins import Margin

NORMAL = ndtri((np.arange(500) + 0.5) / 500)


def continued(cells, offset=0.0, smooth=0.5):
    margin = Margin(Distribution.of(cells, np.ones(len(cells))), len(cells), cells.min(), cells.max(), True)
    return with_tails(margin, offset, smooth).distribution


@pytest.mark.parametrize("smooth", [0.5, 1.0])
def test_both_ends_go_on_as_the_column_does(smooth):
    found = continued(np.expm1(3 + 0.5 * NORMAL), 1.0, smooth)
    scores = (np.log1p(found.values) - 3) / 0.5
    assert scores[0] < -4 and scores[-1] == pytest.approx(4.8, abs=0.2)
    for side in (1, -1):
        assert found.shares @ (side * scores > 2) == pytest.approx(ndtr(-2), abs=0.003)


def test_a_column_that_piles_up_at_a_limit_ends_there():
    found = continued(np.minimum(96 + 2.5 * NORMAL, 100))
    assert found.values[-1] == 100 and found.values[0] < 96 + 2.5 * NORMAL[0]


def test_values_of_another_kind_do_not_stretch_the_tail():
    found = continued(np.append(NORMAL, np.linspace(300, 900, 19) + np.arange(19) % 2))
    assert found.shares @ ((found.values > 5) & (found.values < 300)) == 0
    assert found.shares @ (found.values >= 300) == pytest.approx(19 / 519, abs=0.001)


def test_wide_draws_reach_further_and_their_weights_undo_it():
    shares, weights = widened(np.arange(100_000, dtype=np.uint64), "x")
    scores = ndtri(shares)
    assert (scores > 4).mean() > 0.02 and weights.mean() == pytest.approx(1, abs=0.01)
    assert (weights * (scores > 4)).mean() == pytest.approx(ndtr(-4), rel=0.15)
    assert np.average(scores**2, weights=weights) == pytest.approx(1, abs=0.02)
