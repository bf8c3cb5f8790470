"""Three ways to read a whole record from an honest exact run, and the same arithmetic on a private one.

The target's cells are each 2 standard deviations up or down, at random. Synthetic data throughout.
"""

import numpy as np
import pytest
from scipy.special import ndtr

from macomss.columns.table import text_key
from macomss.numerics.symmetric import from_packed
from macomss.statistics.folds import Folds
from macomss.statistics.private.accounting import rho_of
from tests.support.in_memory import table_of, watched_run

pytestmark = pytest.mark.usefixtures("repeatable_noise")

ROWS, WIDTH = 3000, 14


def cohort(seed):
    random = np.random.default_rng(seed)
    values = np.random.default_rng(0).normal(50, 5, (ROWS, WIDTH))
    values[0] = 50 + 10 * random.choice([-1, 1], WIDTH) + random.normal(size=WIDTH)
    return values


def run(values, epsilon, target="target"):
    ids = [target, *range(1, ROWS)]
    tables = {"a": table_of(values[:1500], ids[:1500]), "b": table_of(values[1500:], ids[1500:])}
    return watched_run(tables, epsilon=epsilon, method="gaussian")


def twin_columns(values, epsilon):
    """A diagnosis and its drug disagree for the target alone. Only the model is needed."""
    values[:, :2] = (np.arange(ROWS) % 3 == 1)[:, None]
    values[0, 0] = 1
    model, _ = run(values, epsilon)
    scale, shrinkage = model.encoding.scale, 0 if epsilon else WIDTH
    scatter = from_packed(model.fit.predictor.covariance) * (ROWS + shrinkage) * np.outer(scale, scale)
    return (model.encoding.centre + scatter[0] - scatter[1])[2:]


def second_moments(question, totals):
    """Of (1, z), from any total that has them."""
    sums = from_packed(totals["sums"])
    if question.statistic == "expected gram":
        shift = np.block([[1, np.zeros(WIDTH)], [question.fit.mean[:, None], np.eye(WIDTH)]])
        return shift @ sums @ shift.T
    if question.statistic == "noisy expected gram":
        values, vectors = np.linalg.eigh(from_packed(question.pilot.covariance))
        root = np.block([[1, np.zeros(WIDTH)], [np.zeros((WIDTH, 1)), vectors * np.sqrt(values) @ vectors.T]])
        return root @ (sums + sums[0, 0] * np.diag([0] + [1] * WIDTH)) @ root
    return sums


def one_blank(values, epsilon):
    """Two rounds fill the target's one blank differently, and differ by a multiple of the record."""
    values[0, 0] = np.nan
    model, seen = run(values, epsilon)
    first, second, *_ = (
        second_moments(question, totals)
        for question, totals in seen
        if question.statistic.endswith("gram")
        and question.statistic != "within gram"
        and getattr(question, "parts", None) is None
    )
    change = (first - second)[1]
    return (model.encoding.centre + model.encoding.scale * change[1:] / change[0])[2:]


def corrected_id(values, epsilon):
    """A corrected id moves the target out of the held-out rows, so two runs differ by that row."""
    part = Folds(cross=False).part_of(np.array([text_key(f"id{n}") for n in range(50)], np.uint64))
    (model, before), (_, after) = (run(values, epsilon, f"id{np.argmax(part == p)}") for p in (0, 1))
    change = {
        q.statistic: {n: b[n] - a[n] for n in a}
        for (q, a), (_, b) in zip(before[:4], after, strict=False)
        if q.statistic != "noisy histograms"
    }
    if epsilon:
        z = from_packed(change["noisy gram"]["sums"])[0, 1:]
    else:
        z = np.sqrt(np.diag(from_packed(change["pairwise moments"]["sums"][0]))) * (
            2 * change["counts"]["above"][1] - 1
        )
    return (model.encoding.centre + model.encoding.scale * z)[2:]


DERIVATIONS = [twin_columns, one_blank, corrected_id]


@pytest.mark.parametrize("derive", DERIVATIONS)
def test_an_exact_run_gives_the_whole_record(derive):
    np.testing.assert_allclose(derive(cohort(1), None), cohort(1)[0, 2:], atol=0.01)


@pytest.mark.parametrize("derive", DERIVATIONS)
def test_a_private_run_gives_no_more_than_the_guarantee_allows(derive):
    right = [(derive(cohort(seed), 3.0) > 50) == (cohort(seed)[0, 2:] > 50) for seed in range(10)]
    # Turning one cell over removes a patient and adds one. No test tells the two apart more often than this.
    best = ndtr(np.sqrt(2 * rho_of(3.0)))
    assert np.mean(right) < best < 0.75
