"""What `auto` chooses, and what a run says about itself."""

import numpy as np
import pytest

from macomss import ConvergenceWarning, Imputer
from tests.support.matrices import estimates, fit, low_rank, nmse, table


def summary_of(models):
    return next(iter(models.values())).model.summary


def test_auto_picks_a_factor_model_for_low_rank_data_and_a_covariance_for_a_chain():
    _, y = low_rank(200, 80, rank=3)
    summary = summary_of(fit({"a": table(y)}))
    assert (summary.method, summary.rank) == ("factor", 3)
    random = np.random.default_rng(0)
    chain = np.where(random.random((2000, 20)) < 0.1, np.nan, random.normal(size=(2000, 20)).cumsum(axis=1))
    assert summary_of(fit({"a": table(chain)})).method == "gaussian"


def test_auto_gives_the_mean_where_validation_finds_nothing_better():
    _, y = low_rank(300, 30)
    y[:, 20:] = np.random.default_rng(1).normal(size=(300, 10))
    tables = {"anchor": table(y[:150]), "partial": table(y[150:], range(22))}
    models = fit(tables)
    trust = {t.column: t for t in summary_of(models).trust if t.site == "partial"}
    fills, fallen_back = (
        estimates(models, tables)[150:],
        [j for j in range(22, 30) if trust[f"x{j}"].uses_mean],
    )
    assert len(fallen_back) >= 4
    np.testing.assert_allclose(fills[:, fallen_back] - y[:150, fallen_back].mean(axis=0), 0, atol=1e-9)
    assert {trust[f"x{j}"].verdict for j in range(22, 30)} == {"no better than the mean"}
    assert sum(trust[f"x{j}"].verdict == "good" for j in range(20)) >= 18
    assert max(t.error for t in trust.values()) <= 1 + 1e-9


def test_a_score_is_measured_in_the_sites_own_pattern():
    """x1 is predictable from x0 alone, so only the site that has x0 may trust it."""
    random = np.random.default_rng(0)
    y = random.normal(size=(900, 4))
    y[:, 1] = y[:, 0] + 0.2 * y[:, 1]
    tables = {"all": table(y[:300]), "with": table(y[300:600], [0, 2]), "without": table(y[600:], [2, 3])}
    summary = summary_of(fit(tables))
    verdicts = {t.site: t.verdict for t in summary.trust if t.column == "x1"}
    assert verdicts == {"all": "good", "with": "good", "without": "no better than the mean"}
    assert any("resembles" in note for note in summary.notes)


def test_the_indicators_of_a_nominal_column_do_not_give_each_other_away():
    import polars as pl

    random = np.random.default_rng(0)
    frame = pl.DataFrame({"unit": random.choice(list("abc"), 3000), "x": random.normal(size=3000)})
    imputer = Imputer("gaussian")
    with pytest.warns(match="no better than the column mean"):
        imputer.fit(frame)
    assert imputer.summary_.trust[0].error > 0.98


def test_corrections_learn_a_u_shape_that_no_covariance_holds():
    random = np.random.default_rng(0)
    truth = random.normal(size=(8000, 3))
    truth[:, 2] = np.abs(truth[:, 0]) + 0.2 * truth[:, 2] - 1
    tables = {"anchor": table(truth[:5000]), "partial": table(truth[5000:], [0, 1])}
    absent = np.zeros(truth.shape, bool)
    absent[5000:, 2] = True
    linear, corrected = (
        nmse(estimates(fit(tables, method=m), tables), truth, absent) for m in ("gaussian", "auto")
    )
    assert corrected < 0.3 < 0.9 < linear


def test_site_intercepts_help_and_stay_out_of_the_shared_model():
    truth, y = low_rank(1200, 10)
    truth[600:, 0] += 1.0
    y[600:, 0] += 1.0
    tables = {"a": table(y[:600]), "b": table(y[600:])}
    where = np.isnan(y) & (np.arange(10) == 0)
    with_them, without = (fit(tables, site_effects=flag) for flag in (True, False))
    assert nmse(estimates(with_them, tables), truth, where) < 0.7 * nmse(
        estimates(without, tables), truth, where
    )
    np.testing.assert_array_equal(
        with_them["a"].model.fit.predictor.mean, without["a"].model.fit.predictor.mean
    )


@pytest.mark.parametrize("rows", [15, 300, 900])
def test_fahrenheit_among_celsius_is_flagged(rows):
    _, y = low_rank(2000, 6)
    y[:, 0] = 37 + 0.6 * y[:, 0]
    tables = {"a": table(y[:1000]), "b": table(y[1000 : 2000 - rows]), "c": table(y[2000 - rows :])}
    assert not any(model.shifted for model in fit(tables, method="gaussian").values())
    tables["c"].cells.values[:, 0] = tables["c"].cells.values[:, 0] * 1.8 + 32
    models = fit(tables, method="gaussian")
    assert models["c"].shifted == ("x0",)
    assert "Check the units" in models["c"].warnings[-1]


def test_columns_that_no_site_has_together_are_named():
    _, y = low_rank(400, 5)
    summary = summary_of(fit({"a": table(y[:200], [0, 1, 2, 3]), "b": table(y[200:], [0, 1, 2, 4])}))
    assert any("'x3'" in text and "'x4'" in text and "together" in text for text in summary.warnings)


def test_running_out_of_rounds_warns(monkeypatch):
    monkeypatch.setattr("macomss.fitting.selection._FINAL_ROUNDS", 1)
    imputer = Imputer("gaussian")
    with pytest.warns(ConvergenceWarning):
        imputer.fit(low_rank(300, 6)[1])
    assert not imputer.summary_.converged
