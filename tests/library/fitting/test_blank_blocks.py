"""A table whose rows lack whole blocks, or most of their cells."""

import numpy as np
import pytest

from macomss import Imputer
from macomss.model.predictors.gaussian import Gaussian
from macomss.numerics.symmetric import to_packed
from tests.support.matrices import low_rank

pytestmark = pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")


def test_every_way_of_conditioning_gives_the_textbook_result():
    random, width, own = np.random.default_rng(0), 134, 130
    root = random.normal(size=(width, 2 * width))
    fit = Gaussian(mean=random.normal(size=width), covariance=to_packed(covariance := root @ root.T))
    places, weights = random.permutation(width)[:own], random.random(400)
    seen = random.random((400, own)) > np.repeat([0.1, 0.1, 0.8, 0.1], 100)[:, None]
    seen[:100, 5:70] = seen[100:200, 68:] = seen[250] = False
    z, local = random.normal(size=seen.shape) * seen, fit.at(places)
    ways = [way if isinstance(way, str) else len(way[0]) for _, way in local._ways(seen, (~seen).sum(axis=1))]
    assert set(ways) == {own - 65, own - 62, "by observed", "by blanks"}
    (completed, uncertainty), (mean, variance) = local.complete(z, seen, weights), local.leave_out(z, seen)

    def given(row, known):
        gain = np.linalg.solve(covariance[np.ix_(places[known], places[known])], covariance[places[known]])
        return (z[row, known] - fit.mean[places[known]]) @ gain, covariance - covariance[
            :, places[known]
        ] @ gain

    summed = np.zeros((own, own))
    for row, known in enumerate(seen):
        expected, spread = given(row, known)
        summed += weights[row] * spread[np.ix_(places, places)]
        np.testing.assert_allclose(completed[row], expected[places], atol=1e-8)
        spread = np.diag(spread).copy()
        for at in np.flatnonzero(known) if row % 50 == 0 else ():
            alone, wider = given(row, known & (np.arange(own) != at))
            expected[places[at]], spread[places[at]] = alone[places[at]], wider[places[at], places[at]]
        if row % 50 == 0:
            np.testing.assert_allclose(mean[row], expected + fit.mean, atol=1e-8)
            np.testing.assert_allclose(variance[row], spread, atol=1e-8)
    np.testing.assert_allclose(np.tril(uncertainty), np.tril(summed), atol=1e-6)


def test_macomss_fills_one_table_with_a_block_as_it_fills_the_two_sites(tmp_path):
    _, y = low_rank(600, 40)
    y[300:, 28:] = np.nan
    sites = Imputer("macomss", fill="expected").fit_transform({"a": y[:300], "b": y[300:, :28]})
    imputer = Imputer("macomss", fill="expected").fit(y)
    imputer.save(tmp_path / "model")
    for each in (imputer, Imputer.load(tmp_path / "model", fill="expected")):
        np.testing.assert_allclose(each.transform(y), np.vstack(list(sites.values())), atol=1e-8)


@pytest.mark.parametrize("blanks", [0.1, 0.5, 0.8])
def test_blanks_at_random_are_no_block(blanks):
    assert Imputer("macomss").fit(low_rank(600, 8, blanks=blanks)[1]).summary_.sites == ("table",)
