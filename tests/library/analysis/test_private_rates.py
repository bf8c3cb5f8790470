"""Private Poisson and survival models, against the truth of synthetic patients."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from macomss.analysis.coefficients import FitError
from macomss.analysis.plan import analysis_plan
from macomss.fitting.protocols import PROTOCOLS
from macomss.formulas.syntax import FormulaError
from macomss.protocol.wire.analysis import AnalysisSpec
from tests.support.private_studies import (
    EFFECTS,
    TERMS,
    PrivateStudy,
    codes,
    errors,
    measured,
    survivors,
    visitors,
)

BINARY = {"type": "binary"}
STRATIFIED = f"Surv(days, died) ~ {TERMS} + strata(ward)"


@pytest.fixture(scope="module")
def followed():
    """Its model has seen neither `days` nor `died`."""
    return PrivateStudy(survivors, keep=("days", "died"), arm=BINARY, ended=BINARY)


@pytest.fixture(scope="module")
def yearly():
    return PrivateStudy(visitors, arm=BINARY, died=BINARY)


@pytest.fixture(scope="module")
def counted():
    return PrivateStudy(measured, keep=("nights",), arm=BINARY)


def test_a_survival_model_finds_its_own_times_and_says_what_it_stands_in_for(followed):
    found = followed.analyse(0, STRATIFIED, family="cox")
    assert (np.abs(errors([found], EFFECTS)) < 1.5).all()
    events = sum(table.died.sum() for table in followed.tables(0).values())
    assert 0 < abs(found.events - events) < 1.5 * found.events_margin < 0.1 * events
    assert "In place of Cox's model" in found.methods and "piecewise-exponential" in found.methods
    assert "stratified by site and ward" in found.methods
    assert np.sqrt(np.diag(found.covariance)) == pytest.approx([each.se for each in found.estimates])


@pytest.mark.parametrize("unit", [1e-4, 86_400])
def test_the_unit_of_time_does_not_matter(followed, unit):
    found = followed.analyse(1, f"Surv(days * {unit}, died) ~ {TERMS} + strata(ward)", family="cox")
    scaled, in_days = errors([found, followed.analyse(1, STRATIFIED, family="cox")], EFFECTS)
    assert (np.abs(scaled - in_days) < 0.3).all() and (np.abs(scaled) < 2).all()
    assert found.estimates[0].se < 0.035


def test_a_status_of_one_and_two_stops_in_the_first_round(followed):
    rounds = []
    tables = {site: table.assign(died=table.died + 1) for site, table in followed.tables(0).items()}
    with pytest.raises(FitError, match=r"not always 0 or 1.*after \d% of its cost"):
        followed.analyse(0, STRATIFIED, family="cox", tables=tables, progress=lambda at, _: rounds.append(at))
    assert rounds == [1]


@pytest.mark.parametrize(("family", "formula"), [("cox", STRATIFIED), ("poisson", f"died ~ {TERMS}")])
def test_a_site_without_events_stops_nothing(followed, family, formula):
    tables = followed.tables(2)
    without = followed.analyse(2, formula, family=family, tables=tables | {"c": tables["c"][:5]})
    found = followed.analyse(2, formula, family=family, tables=tables | {"c": tables["c"].assign(died=0)})
    for each in (found, without):
        assert [said.sites for said in each.warnings if said.code == "site-lost-in-noise"] == [("c",)]
        assert "sitec" not in {estimate.term for estimate in each.estimates}
    others = {each.term: each.estimate for each in without.estimates if not each.intercept}
    assert (np.abs(errors([found], others)) < 1.5).all()


def test_only_a_hazard_ratio_that_changes_fails_its_test(followed):
    found = followed.analyse(3, "Surv(late, ended) ~ x + arm", family="cox")
    tests = {each.term: each.p for each in found.hazards_tests}
    assert tests["arm"] < 0.001 and tests["GLOBAL"] < 0.01 < tests["x"]
    (said,) = [each for each in found.warnings if each.code == "hazards-not-proportional"]
    assert "arm" in said and "x" not in said.split(" are ")[0]


def test_the_curves_start_with_the_patients_of_table_one(followed):
    found = followed.analyse(4, STRATIFIED, family="cox", curves="arm")
    assert sum(curve.points[0].at_risk for curve in found.curves.groups) == pytest.approx(found.rows, abs=1)
    assert "numbers at risk beside the survival curves have a margin" in found.methods


def test_repeated_events_are_fitted_but_have_no_curves(yearly):
    formula = f"Surv(start, stop, falls > 0) ~ {TERMS}"
    found = yearly.analyse(0, formula, family="cox", curves="ward")
    assert (
        found.errors == "clustered" and found.curves is None and "curves-of-repeated-events" in codes(found)
    )
    assert [np.sign(each.estimate) for each in found.estimates if each.p < 0.001] == [1, 1, -1]


@pytest.mark.parametrize(
    ("spec", "protocol", "words"),
    [
        ({"formula": "Surv(late, ended) ~ x", "family": "cox"}, 2, "Upgrade"),
        ({"formula": "ended ~ x", "family": "poisson"}, 2, "Upgrade"),
        ({"formula": "late ~ x", "robust": True}, 2, "(?i)upgrade"),
        ({"formula": "late ~ ward - 1"}, 3, "Take out the -1"),
    ],
)
def test_what_cannot_be_had_is_refused_before_the_first_round(followed, spec, protocol, words):
    model, sites = followed.models["a"].model, tuple(followed.models)
    plan = analysis_plan(
        AnalysisSpec(**spec), model, followed.schema, sites, epsilon=3, protocol=PROTOCOLS[protocol]
    )
    with pytest.raises(FormulaError, match=words):
        next(plan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "family", "formula", "kind"),
    [
        ("followed", "cox", STRATIFIED, "model"),
        ("yearly", "cox", f"Surv(start, stop, died) ~ {TERMS}", "clustered"),
        ("yearly", "poisson", f"falls ~ {TERMS} + offset(log(stop - start))", "clustered"),
        ("counted", "poisson", f"visits ~ {TERMS} + offset(log(years))", "model"),
        ("counted", "poisson", f"nights ~ {TERMS} + offset(log(years))", "robust"),
    ],
    ids=["strata", "late entries", "several rows", "counts", "overdispersed counts"],
)
def test_the_intervals_cover(request, study, family, formula, kind):
    found = [request.getfixturevalue(study).analyse(seed, formula, family=family) for seed in range(25)]
    off = errors(found, EFFECTS)
    assert (np.abs(off) < 1).mean() >= 0.88 and (np.abs(off.mean(axis=0)) < 0.35).all() and off.std() > 0.33
    assert {each.errors for each in found} == {kind}
    assert sum("hazards-not-proportional" in codes(each) for each in found) <= 3


@pytest.mark.slow
def test_the_bands_of_the_curves_cover(followed):
    everyone = pd.concat([table for seed in range(100, 120) for table in followed.tables(seed).values()])
    truth = {str(arm): SurvfuncRight(own.days, own.died) for arm, own in everyone.groupby("arm")}
    covered, widths = [], []
    for seed in range(25):
        found = followed.analyse(seed, STRATIFIED, family="cox", curves="arm").curves
        assert [curve.group for curve in found.groups] == ["0", "1"]
        for curve in found.groups:
            own, points = truth[curve.group], curve.points[1:]
            assert points[-1].time >= 400 and (np.diff([each.survival for each in curve.points]) <= 0).all()
            covered += [
                each.lower <= np.interp(each.time, own.surv_times, own.surv_prob) <= each.upper
                for each in points
            ]
            widths += [each.upper - each.lower for each in points]
    assert 0.9 <= np.mean(covered) < 1 and np.median(widths) < 0.08
