"""Cox's model, its test of proportional hazards and Kaplan–Meier curves, against R's survival."""

import numpy as np
import pandas as pd
import pytest

from macomss.errors import InputError
from tests.support.cohorts import analyse, codes, hospitals, stacked, with_blanks, with_visits
from tests.support.r import in_r

TABLES = hospitals()
VISITS = with_visits(TABLES)
# Times that fall anywhere, and times that are censored only at the edges of any round bins.
LOOSE = {site: t.assign(days=np.round(t.days * t.years * 7.3, 2)) for site, t in TABLES.items()}
AT_EDGES = {
    site: t.assign(days=t.days.where(t.died == 1, np.ceil(t.days / 200) * 200)) for site, t in LOOSE.items()
}
MODELS = {
    "plain": (TABLES, "Surv(days, died) ~ age + ward + log(lactate)", {}),
    "robust": (TABLES, "Surv(days/365.25, died) ~ dose + ward + strata(sex)", {"robust": True}),
    "visits": (VISITS, "Surv(start, days, died) ~ age + dose + ward + strata(sex)", {}),
}
CURVES = {
    "one_site": ({"south": LOOSE["south"]}, "Surv(days, died)"),
    "one_site_with_entry": ({"south": VISITS["south"]}, "Surv(start, days, died)"),
    "censored_at_edges": (AT_EDGES, "Surv(days, died)"),
    "anywhere": (LOOSE, "Surv(days, died)"),
}


@pytest.fixture(scope="module")
def survival(tmp_path_factory):
    script = "library(survival); tight <- coxph.control(eps = 1e-11)\n"
    for name, (_, formula, options) in MODELS.items():
        extra = ", cluster = patient" if name == "visits" or options else ""
        script += f"""
        fit <- coxph({formula} + strata(site), {name}, control = tight{extra})
        out("{name}", cbind(estimate = coef(fit), vcov(fit)))
        out("{name} zph", cox.zph(fit, transform = "identity")$table)
        """
    for name, (_, left) in CURVES.items():
        script += f"""
        s <- summary(survfit({left} ~ sex, {name}), times = 0:3000, extend = TRUE)
        s$group <- sub("sex=", "", s$strata)
        out("{name}", with(s, data.frame(group, time, n.risk, surv, std.err, lower, upper)))
        """
    tables = {name: stacked(each[0]) for name, each in (MODELS | CURVES).items()}
    return in_r(tmp_path_factory.mktemp("r"), script, **tables)


@pytest.mark.parametrize("name", MODELS)
def test_estimates_errors_and_tests_are_coxphs_and_cox_zphs(survival, name):
    tables, formula, options = MODELS[name]
    result, expected = analyse(tables, formula, family="cox", **options), survival[name]
    np.testing.assert_allclose(result.params[expected.index], expected.estimate, rtol=1e-6)
    np.testing.assert_allclose(result.cov_params(), expected.drop(columns="estimate"), rtol=1e-6)
    found = {each.term: (each.statistic, each.df1, each.p) for each in result.findings.hazards_tests}
    assert list(found) == list(survival[f"{name} zph"].index)
    np.testing.assert_allclose(list(found.values()), survival[f"{name} zph"], rtol=1e-6)
    assert result.findings.errors == {"plain": "model", "robust": "robust", "visits": "clustered"}[name]


def beside_survfit(survival, name):
    tables, left = CURVES[name]
    found = analyse(tables, f"{left} ~ age", family="cox", curves="sex").survival().to_pandas()
    both = found.merge(survival[name].astype({"time": float}), on=["group", "time"], suffixes=("", " in R"))
    assert len(both) == len(found) > 40
    return both


@pytest.mark.parametrize("name", ["one_site", "one_site_with_entry", "censored_at_edges"])
def test_curves_are_survfits_at_one_site_or_without_censoring_inside_a_bin(survival, name):
    both = beside_survfit(survival, name)
    np.testing.assert_allclose(both.estimate, both.surv, atol=1e-9)
    alive = both[both.surv > 0]
    np.testing.assert_allclose(
        alive[["std.error", "conf.low", "conf.high"]], alive[["std.err", "lower", "upper"]], atol=1e-9
    )
    if "entry" not in name:  # where R gives those at risk at the next event
        np.testing.assert_array_equal(both["n.risk"], both["n.risk in R"])


def test_otherwise_they_are_within_a_small_share_of_their_standard_error(survival):
    both = beside_survfit(survival, "anywhere").query("time > 0 and `n.risk` >= 10")
    np.testing.assert_array_equal(both["n.risk"], both["n.risk in R"])
    assert ((both.estimate - both.surv).abs() / both["std.err"]).max() < 0.1
    np.testing.assert_allclose(both["std.error"], both["std.err"], rtol=0.03)


@pytest.mark.slow
def test_on_real_studies_they_are_within_a_hundredth_of_survfit(tmp_path):
    script = """
    library(survival)
    study <- function(site, days, died, age, sex) data.frame(site, days, died, age, sex)
    studies <- list(
      lung = with(subset(lung, !is.na(inst)), study(inst, time, status - 1, age, sex)),
      colon = with(subset(colon, etype == 2), study(id %% 4, time, status, age, sex)),
      flchain = with(flchain, study(pmin(sample.yr, 1999), futime, death, age, sex))
    )
    for (name in names(studies)) {
      out(name, studies[[name]])
      s <- summary(survfit(Surv(days, died) ~ sex, studies[[name]]), times = seq(0, 6000, 10))
      out(paste(name, "curves"), with(s, data.frame(group = sub("sex=", "", strata), time, surv)))
    }
    """
    made = in_r(tmp_path, script)
    for name in ("lung", "colon", "flchain"):
        tables = {f"s{site}": rows.drop(columns="site") for site, rows in made[name].groupby("site")}
        found = analyse(tables, "Surv(days, died) ~ age", family="cox", curves="sex", id=None).survival()
        expected = made[f"{name} curves"].astype({"group": str, "time": float})
        both = found.to_pandas().query("`n.risk` >= 10").merge(expected)
        assert len(both) > 20 and (both.estimate - both.surv).abs().max() < 0.008


def test_curves_by_a_drawn_column_are_pooled_and_count_every_patient():
    holed = with_blanks(AT_EDGES)
    result = analyse(holed, "Surv(days, died) ~ age", family="cox", curves="ward", draws=10)
    found, whole = (
        each.survival().to_pandas().set_index(["time", "group"])
        for each in (result, analyse(AT_EDGES, "Surv(days, died) ~ age", family="cox", curves="ward"))
    )
    assert found["n.risk"][0].sum() == pytest.approx(900)
    assert ((found.estimate - whole.estimate)[200].abs() < found["std.error"][200]).all()
    assert found["std.error"][200].mean() > whole["std.error"][200].mean()
    assert "pooled over the imputations" in result.methods


def test_crossing_hazards_draw_a_warning_and_proportional_ones_none():
    random = np.random.default_rng(0)
    arm = random.integers(0, 2, 600)
    for shape, warned in ((1.0, False), (2.5, True)):
        days = 100 * random.weibull(np.where(arm, shape, 1.0))
        table = pd.DataFrame({"patient": range(600), "days": days, "died": 1 * (days < 200), "arm": arm})
        result = analyse(table.assign(days=days.clip(0, 200)), "Surv(days, died) ~ arm", family="cox")
        assert ("hazards-not-proportional" in codes(result)) == warned


def test_rows_that_follow_an_event_draw_a_warning_about_the_bands():
    formula = "Surv(start, days, died) ~ dose"
    assert "curves-count-rows" in codes(analyse(VISITS, formula, family="cox", curves="sex"))
    first = {site: t[t.died.groupby(t.patient).cumsum() - t.died == 0] for site, t in VISITS.items()}
    assert "curves-count-rows" not in codes(analyse(first, formula, family="cox", curves="sex"))


def test_events_at_one_time_have_no_test_of_proportional_hazards():
    result = analyse(
        {s: t.assign(days=30 - t.died) for s, t in TABLES.items()}, "Surv(days, died) ~ age", family="cox"
    )
    assert not result.findings.hazards_tests and "hazards-untested" in codes(result)


def test_a_stray_time_does_not_stretch_the_bins_and_a_kept_column_can_be_the_group():
    tables = {site: table[:60].rename(columns={"sex": "sex (m/f)"}) for site, table in TABLES.items()}
    tables["west"] = tables["west"].assign(days=lambda t: t.days.mask(t.index == 0, 99999))
    result = analyse(tables, "Surv(days, died) ~ age", family="cox", curves="sex (m/f)", keep="sex (m/f)")
    assert result.findings.curves.width <= 5 and len(result.findings.curves.groups) == 2


def test_curves_need_coxs_model():
    with pytest.raises(InputError, match="curves are for the family cox"):
        analyse(TABLES, "died ~ age", family="logistic", curves="sex")
