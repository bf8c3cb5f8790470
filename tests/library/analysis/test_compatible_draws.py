"""Draws agree with the analysis, on synthetic studies large enough for plain draws to fail."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import macomss
from benchmarks.analysis.compatibility import SCENARIOS, analysed, study
from macomss.analysis.cohorts.drawing import draw_cohort
from macomss.analysis.columns import design_for
from macomss.analysis.compatibility import Compatibility
from macomss.analysis.private import covariates, redraws
from macomss.columns.schema import Schema
from macomss.filling.adapting import values
from macomss.options import FitOptions
from macomss.pooled import fit_tables
from macomss.protocol.wire.analysis import AnalysisSpec
from macomss.regression import source_of
from macomss.statistics.regression.redrawing.candidates import Candidates
from tests.support.cohorts import analyse
from tests.support.seeded_noise import seeded_noise

pytestmark = pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")


def errors(name, findings):
    """In standard errors."""
    truth = SCENARIOS[name].truth
    return np.array([(e.estimate - truth[e.term]) / e.se for e in findings.estimates if e.term in truth])


def tables(name, patients=3000):
    return {site: rows.to_pandas() for site, rows in study(SCENARIOS[name], "linear", patients, 0).items()}


@pytest.mark.parametrize(
    ("name", "family", "patients"),
    [
        ("interaction", "linear", 24_000),
        ("bands", "linear", 6000),
        ("bands", "logistic", 12_000),
        ("bands", "cox", 6000),
        ("subgroup", "linear", 30_000),
    ],
)
def test_a_formula_is_recovered_where_plain_draws_lose_it(name, family, patients, monkeypatch):
    findings = analysed(name, family, None, 0, patients=patients)
    assert np.abs(errors(name, findings)).max() < 2.7
    assert "compatible with it (Bartlett" in findings.methods
    assert "draws-unsettled" not in {each.code for each in findings.warnings}
    monkeypatch.setattr(Compatibility, "redraws", False)
    assert np.abs(errors(name, analysed(name, family, None, 0, patients=patients))).max() > 3.3


@pytest.mark.parametrize(("family", "kept"), [("linear", False), ("linear", True), ("cox", False)])
def test_blanks_may_follow_the_outcome_whether_or_not_the_model_has_seen_it(family, kept):
    findings = analysed("outcome", family, None, 0, kept=kept, patients=6000)
    assert np.abs(errors("outcome", findings)).max() < 2.7
    complete = next(each.complete_case for each in findings.estimates if each.term == "x")
    assert family == "cox" or complete.upper < 0.65  # the truth is 0.7
    assert ("outcome-kept" in {each.code for each in findings.warnings}) == kept


def test_exported_draws_have_the_whole_columns_distribution(monkeypatch):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 4000))
    blank = random.random(4000) < expit(2 * (x + 0.5 * noise) - 0.5)
    table = pd.DataFrame({"x": np.where(blank, np.nan, x), "y": x + 0.5 * noise})

    def spread():
        return np.std([each.x for each in macomss.Imputer("gaussian").fit(table).draws(table, 10)])

    assert table.x.std() < 0.85 and spread() == pytest.approx(x.std(), abs=0.035)
    monkeypatch.setattr(values, "with_gains", lambda margins, *_: margins)
    assert spread() < x.std() - 0.05


def test_a_blank_outcome_leaves_its_row_out_and_a_site_without_one_has_no_part():
    given = tables("subgroup")
    given["c"] = given["c"].drop(columns="y")
    result = analyse(given, "y ~ x + z", id="id")
    assert result.findings.sites == ("a", "b")
    assert result.nobs == given["a"].y.count() + given["b"].y.count()
    assert f"excluded up to {given['a'].y.isna().sum() + given['b'].y.isna().sum()} more" in result.methods
    assert {"outcome-absent", "rows-left-out"} <= {each.code for each in result.warnings}


def test_a_null_interaction_changes_next_to_nothing_however_ill_the_family_fits():
    random, given = np.random.default_rng(0), tables("outcome")
    for rows in given.values():
        rows["y"], rows["coin"] = np.exp(rows.y).round(2), random.integers(2, size=len(rows)) - 0.5
    plain, wider = (analyse(given, f"y ~ x + {more}", id="id", draws=20) for more in ("z + coin", "z * coin"))
    assert abs(plain.params["x"] - wider.params["x"]) < 0.2 * plain.bse["x"]


@pytest.mark.parametrize("on_outcome", [False, True])
def test_wild_values_that_a_subset_keeps_out_have_little_say_in_the_draws(on_outcome):
    """They are 4% of the rows, and spoil the shared model's scale."""
    scenario = replace(SCENARIOS["outcome"], on_outcome=on_outcome)
    given = {site: rows.to_pandas() for site, rows in study(scenario, "linear", 3000, 0).items()}
    clean = analyse({site: rows[40:] for site, rows in given.items()}, "y ~ x + z", id="id", draws=20)
    for rows in given.values():
        rows.loc[:39, "x"] = np.linspace(300, 900, 40)
    found = analyse(given, "y ~ x + z", id="id", draws=20, subset="x < 100")
    assert abs(found.params["x"] - clean.params["x"]) < 2 * clean.bse["x"]


def steep(largest):
    """A square that nearly decides its outcome. The first row has the largest value, which is blank."""
    random = np.random.default_rng(1)
    x, noise = np.exp(0.3 * random.normal(size=2000)), random.normal(size=2000)
    x[0] = largest * x.max()
    blank = (random.random(2000) < 0.3) | (x == x.max())
    return pd.DataFrame({"x": np.where(blank, np.nan, x).round(2), "y": x**2 + noise})


def test_a_blank_may_be_larger_than_any_value_that_was_seen(monkeypatch):
    table, drawn, redrawn = steep(1.2), [], Candidates.redrawn

    def watched(*arguments, **named):
        drawn.append(redrawn(*arguments, **named))
        return drawn[-1]

    monkeypatch.setattr(Candidates, "redrawn", watched)
    macomss.analyse(table, "y ~ x + I(x^2)", draws=10)
    assert np.median(drawn[0].fills[1][:, 0]) > table.x.max()
    assert max(each.x.max() for each in macomss.Imputer().fit(table).draws(table, 10)) == table.x.max()


@pytest.mark.parametrize(("largest", "warned"), [(1.0, False), (2.5, True)])
def test_an_outcome_that_no_draw_can_explain_is_warned_of(largest, warned):
    found = macomss.analyse(steep(largest), "y ~ x + I(x^2)", draws=10)
    assert ("outcome-beyond-draws" in {each.code for each in found.warnings}) == warned


def test_a_term_without_effect_draws_no_wild_value_into_an_ill_fitting_line():
    for seed in range(4):
        random = np.random.default_rng(seed)
        logged, noise, w, coin = random.normal(size=(4, 2000))
        x = np.where(random.random(2000) < 0.3, np.nan, np.exp(logged).round(2))
        table = pd.DataFrame({"x": x, "y": logged + noise, "w": w, "coin": 1.0 * (coin > 0)})
        plain, wider = (macomss.analyse(table, f"y ~ x + w {sign} coin", draws=10) for sign in "+*")
        assert abs(plain.params["x"] - wider.params["x"]) < 2.5 * plain.bse["x"]


def test_few_candidates_do_not_pull_toward_the_shared_model():
    """They would, if a row's own candidates decided whether it got more."""
    x = np.random.default_rng(0).normal(size=20_000)
    schema = Schema(id="id", keep=("y",))
    table = pd.DataFrame({"x": np.where(np.arange(20_000) % 2, x, np.nan), "y": x, "id": range(20_000)})
    source = source_of("a", table, schema)[0]
    model = fit_tables({"a": source.table}, schema, FitOptions(method="gaussian"))["a"]
    cohort = draw_cohort(
        source, design_for(AnalysisSpec(formula="y ~ x", draws=10), model.model, schema), model
    )
    redrawn = Candidates(cohort).redrawn(lambda block, _: 2.0 * (block.x[1] > 1.5), tilt=None)
    wanted = np.average(x[1::2], weights=np.exp(2.0 * (x[1::2] > 1.5)))
    assert redrawn.fills[1].mean() == pytest.approx(wanted, abs=0.06)


def test_a_private_analysis_fits_the_covariates_distribution_where_blanks_follow_the_outcome(monkeypatch):
    with seeded_noise():
        found = analysed("outcome", "linear", 3.0, 0, patients=12_000)
        assert np.abs(errors("outcome", found)).max() < 2.7
        assert "blanks-follow-outcome" in {each.code for each in found.warnings}
        monkeypatch.setattr(covariates, "DOUBT", 1e-9)
        assert errors("outcome", analysed("outcome", "linear", 3.0, 0, patients=12_000))[0] < -3.3


def test_a_private_analysis_fits_the_rows_outside_a_subset_that_has_blanks(monkeypatch):
    def treated():
        with seeded_noise():
            return errors("subgroup", analysed("subgroup", "linear", 3.0, 0, patients=40_000))[1]

    fitted = treated()
    monkeypatch.setattr(redraws, "_shows", lambda *_: False)
    assert abs(fitted) < 2.7 and treated() > fitted + 1


def test_a_private_analysis_recovers_bands(monkeypatch):
    with seeded_noise():
        assert np.abs(errors("bands", analysed("bands", "linear", 3.0, 0))).max() < 2.7
        monkeypatch.setattr(Compatibility, "redraws", False)
        assert np.abs(errors("bands", analysed("bands", "linear", 3.0, 0))).max() > 3.3
