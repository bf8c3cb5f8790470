"""The sums version of Algorithm 1 against the authors' output and against a dense version."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.dense import dense_macomss
from macomss import Imputer
from tests.support.matrices import estimates, fit, low_rank, nmse, table
from tests.support.paths import ROOT

REFERENCE = ROOT / "tests" / "data" / "reference"
PAPER = {"method": "macomss", "raw_scale": True}


def split(y, m1, m2, random):
    """Anchors and partial sites of random sizes, each with its columns in its own order."""
    tables = {}
    for kind, rows, width in (("anchor", y[:m1], y.shape[1]), ("partial", y[m1:], m2)):
        pieces = np.array_split(rows, random.integers(1, max(2, min(4, len(rows) // 8))))
        for number, piece in enumerate(pieces):
            tables[f"{kind}{number}"] = table(piece, random.permutation(width))
    return tables


@pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")
@pytest.mark.parametrize(("case", "rank"), [("tall", 7), ("wide", 5), ("noisy", 6)])
def test_reproduces_the_authors_program(case, rank):
    sites = {name: pl.read_csv(REFERENCE / case / f"{name}.csv") for name in ("anchor", "partial")}
    imputer = Imputer(**PAPER, weights="stacked", denoise=True, fill="expected", id="row")
    estimate = pl.concat(imputer.fit_transform(sites).values())
    expected = pl.read_csv(REFERENCE / case / "expected.csv")
    np.testing.assert_allclose(estimate.select(expected.columns), expected, atol=1e-6, rtol=0)
    assert imputer.summary_.rank == rank


@settings(max_examples=80)
@given(
    shape=st.tuples(st.integers(10, 60), st.integers(10, 60), st.integers(2, 25), st.integers(1, 25)),
    rank=st.integers(1, 5),
    blanks=st.sampled_from([0.0, 0.05, 0.2]),
    weights=st.sampled_from(["paper", "stacked"]),
    seed=st.integers(0, 10_000),
)
def test_sums_equal_the_dense_algorithm(shape, rank, blanks, weights, seed):
    m1, partial, m2, rest = shape
    _, y = low_rank(m1 + partial, m2 + rest, rank=rank, blanks=blanks, seed=seed)
    y[m1:, m2:] = np.nan
    tables = split(y, m1, m2, np.random.default_rng(seed))
    models = fit(tables, **PAPER, weights=weights)
    dense, dense_rank = dense_macomss(y, m1, m2, stacked=weights == "stacked")
    assert models["anchor0"].model.summary.rank == dense_rank
    if dense_rank:
        np.testing.assert_allclose(estimates(models, tables, denoise=True), dense, atol=1e-6, rtol=1e-6)


@given(seed=st.integers(0, 10_000), widths=st.tuples(*[st.integers(3, 12)] * 3))
def test_without_an_anchor_each_site_solves_its_own_problem(seed, widths):
    shared, left, right = np.split(np.arange(sum(widths)), np.cumsum(widths)[:2])
    _, y = low_rank(90, sum(widths), rank=2, seed=seed)
    tables = {"a": table(y[:50], [*shared, *left]), "b": table(y[50:], [*shared, *right])}
    fills = estimates(fit(tables, **PAPER), tables)
    for donor, receiver, lacking in ((slice(50), slice(50, 90), left), (slice(50, 90), slice(50), right)):
        problem = np.vstack([y[donor], y[receiver]])[:, [*shared, *lacking]]
        m1 = len(y[donor])
        problem[m1:, len(shared) :] = np.nan
        dense, rank = dense_macomss(problem, m1, len(shared))
        expected = dense[m1:, len(shared) :] if rank else np.nanmean(y[donor][:, lacking], axis=0)
        np.testing.assert_allclose(fills[receiver][:, lacking] - expected, 0, atol=1e-6)


@given(seed=st.integers(0, 10_000), sites=st.integers(2, 6))
def test_any_pattern_of_absent_columns_is_filled(seed, sites):
    random = np.random.default_rng(seed)
    _, y = low_rank(40 * sites, 12, seed=seed)
    has = random.random((sites, 12)) < 0.6
    has[:, 0], has[random.integers(sites, size=12), np.arange(12)] = True, True
    tables = {f"s{at}": table(rows, np.flatnonzero(has[at])) for at, rows in enumerate(np.split(y, sites))}
    fills = estimates(fit(tables, method="macomss"), tables)
    assert fills.shape == y.shape
    assert np.isfinite(fills).all()


@pytest.mark.parametrize(("eta", "rank"), [(0.5, 3), (2.0, 2), (50.0, 0)])
def test_the_threshold_sets_r0(eta, rank):
    random = np.random.default_rng(1)
    y = random.normal(size=(400, 3)) * [1, 1, 0.4] @ random.normal(size=(3, 200)) / 1.5
    y += 0.2 * random.normal(size=y.shape)
    y[250:, 120:] = np.nan
    tables = {"anchor": table(y[:250]), "partial": table(y[250:], range(120))}
    tau = np.sqrt(np.nanmean(y**2))
    passing = [
        (np.linalg.svd(block, compute_uv=False) >= eta * np.sqrt(size * tau * np.log(400))).sum()
        for block, size in ((y[:, :120], 400), (y[:250], 200))
    ]
    models = fit(tables, **PAPER, threshold=eta)
    assert models["anchor"].model.summary.rank == min(passing) == rank
    if rank:
        dense, _ = dense_macomss(y, 250, 120, r0=rank)
        np.testing.assert_allclose(estimates(models, tables, denoise=True), dense, atol=1e-6)


def test_without_a_missing_block_the_singular_values_set_the_rank():
    truth, y = low_rank(500, 60, rank=4)
    tables = {"a": table(y[:200]), "b": table(y[200:])}
    models = fit(tables, **PAPER)
    assert models["a"].model.summary.rank == 4
    fills = estimates(models, tables)
    np.testing.assert_allclose(fills, dense_macomss(y, 500, 60, r0=4)[0], atol=1e-6)
    assert nmse(fills, truth, np.isnan(y)) < 0.2


def test_rank_zero_gives_column_means_and_says_so():
    random = np.random.default_rng(0)
    y = np.where(random.random((400, 6)) < 0.2, np.nan, random.lognormal(3, 0.7, (400, 6)))
    tables = {"only": table(y)}
    models = fit(tables, method="macomss")
    assert any("rank 0" in warning for warning in models["only"].model.summary.warnings)
    np.testing.assert_allclose(estimates(models, tables), np.tile(np.nanmean(y, axis=0), (400, 1)), rtol=1e-6)


@pytest.mark.parametrize("method", ["macomss", "factor"])
def test_the_sketch_is_as_accurate_as_whole_matrices(method):
    truth, y = low_rank(900, 310, rank=4, seed=2)
    y[350:, 180:] = np.nan
    tables = {"anchor": table(y[:350]), "partial": table(y[350:], range(180))}
    exact, sketched = (fit(tables, method=method, sketch=sketch) for sketch in (False, True))
    assert sketched["anchor"].model.summary.sketched
    errors = [nmse(estimates(models, tables), truth, np.isnan(y)) for models in (exact, sketched)]
    assert errors[1] < 1.05 * errors[0] < 0.2


def test_a_sketch_as_wide_as_the_table_is_exact():
    _, y = low_rank(200, 20, seed=3)
    y[120:, 12:] = np.nan
    tables = {"anchor": table(y[:120]), "partial": table(y[120:], range(12))}
    fills = estimates(fit(tables, **PAPER, sketch=True), tables, denoise=True)
    np.testing.assert_allclose(fills, dense_macomss(y, 120, 12)[0], atol=1e-6)
