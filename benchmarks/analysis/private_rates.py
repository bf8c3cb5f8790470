"""Do the 95% intervals of private Poisson and survival models cover, and how wide are they beside exact ones?

python -m benchmarks.analysis.private_rates [--replicates N] [--kept] [--model NAME]

Each replicate has 6,000 synthetic patients at four sites, which differ in their case mix, their risk and the
shape of their hazard. About one in five dies. Two of the six terms are skewed, and one is a level that an
eighth of the patients have. Blanks in three terms depend on age, and the smallest site lacks a fourth. The
fit and each analysis have ε = 3.
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import statsmodels.api as sm
from scipy.special import expit

from benchmarks.analysis import peer
from macomss.analysis.cohorts.sources import Source
from macomss.columns.schema import Schema
from macomss.options import FitOptions
from macomss.pooled import fit_tables
from macomss.protocol.wire.analysis import AnalysisSpec
from macomss.regression import analyse_fitted, source_of

PATIENTS, EPSILON, DRAWS = 6000, 3.0, 5
_COMPARED = 50  # the first replicates, which also get an exact analysis and mice
# Each site's share of the patients, their frailty, their log risk, and the shape of their Weibull hazard.
_SITES = {
    "a": (0.4, 0.2, 0.0, 0.6),
    "b": (0.25, 0.0, -0.3, 1.0),
    "c": (0.2, -0.3, 0.3, 1.6),
    "d": (0.15, 0.0, 0.1, 0.8),
}
EFFECTS = {"age": 0.03, "male": 0.25, "log(lactate)": 0.5, "creatinine": 0.2, "albumin": -0.4, "cancer": 0.5}
_TERMS = " + ".join(EFFECTS)
MODELS = {
    "survival": ("cox", f"Surv(days, died) ~ {_TERMS}"),
    "counts": ("poisson", f"visits ~ {_TERMS} + offset(log(years))"),
    "person-time": ("poisson", f"relapsed ~ {_TERMS} + offset(log(months))"),
}
_OUTCOMES = ("days", "died", "visits", "relapsed")


def patients(seed: int) -> dict[str, pd.DataFrame]:
    random, tables = np.random.default_rng(seed), {}
    for site, (share, frailty, log_risk, shape) in _SITES.items():
        rows = round(share * PATIENTS)
        z = 0.85 * random.normal(size=(5, rows)) + 0.5 * random.normal(frailty, 1, rows)
        table = pd.DataFrame(
            {
                "age": np.round(62 + 13 * z[0]),
                "male": 1.0 * (random.random(rows) < 0.55),
                "lactate": np.round(np.exp(0.5 + 0.55 * z[1]), 2),
                "creatinine": np.round(np.exp(0.5 * z[2]), 2),
                "albumin": np.round(3.5 - 0.5 * z[3], 1),
                "cancer": 1.0 * (z[4] > 1.15),
            }
        )
        terms = table.assign(lactate=np.log(table.lactate)).to_numpy() - [62, 0.55, 0.5, 1.1, 3.5, 0.12]
        risk = np.exp(terms @ list(EFFECTS.values()) + log_risk)
        death, end = (
            730 * (random.exponential(size=rows) / (0.24 * risk)) ** (1 / shape),
            random.uniform(180, 1100, rows),
        )
        relapse, years = random.exponential(120 / risk), np.round(random.uniform(0.5, 3, rows), 2)
        table = table.assign(
            id=[f"{site}{row}" for row in range(rows)],
            days=np.ceil(np.minimum(death, end)),
            died=1 * (death <= end),
            visits=random.poisson(0.15 * years * risk),
            years=years,
            relapsed=1 * (relapse <= end / 30),
            months=np.round(np.minimum(relapse, end / 30), 2) + 0.01,
        )
        for name in ("lactate", "creatinine", "cancer"):
            table[name] = table[name].mask(random.random(rows) < expit(-2 - 0.6 * z[0]))
        tables[site] = table.drop(columns=["albumin"] * (site == "d"))
    return tables


def replicate(
    seed: int, models: Iterable[str], *, kept: bool, epsilon: float | None
) -> Iterator[dict[str, object]]:
    """A row for each term of each model. With `kept`, the study keeps every outcome out of its model."""
    binary = {name: {"type": "binary"} for name in ("died", "relapsed")}
    schema = Schema.model_validate({"id": "id", "keep": _OUTCOMES * kept, "columns": binary})
    sources: list[Source] = [
        source_of(site, pl.from_pandas(own), schema)[0] for site, own in patients(seed).items()
    ]
    tables = {source.site: source.table for source in sources}
    fitted = fit_tables(tables, schema, FitOptions(method="gaussian", seed=seed), epsilon=epsilon)
    for name in models:
        spec = AnalysisSpec.model_validate(
            dict(zip(("family", "formula"), MODELS[name], strict=True), draws=DRAWS)
        )
        found = analyse_fitted(sources, fitted, spec, schema, epsilon=epsilon)
        estimates = {each.term: each for each in found.estimates}
        for term, true in EFFECTS.items():
            row: dict[str, object] = {"model": name, "private": bool(epsilon), "term": term, "covers": False}
            if (
                (each := estimates.get(term))
                and each.se
                and each.lower is not None
                and each.upper is not None
            ):
                error = (each.estimate - true) / each.se
                row |= {
                    "covers": each.lower <= true <= each.upper,
                    "width": each.upper - each.lower,
                    "bias": error,
                }
            yield row


def _pooled_fit(model: str, rows: pd.DataFrame) -> pd.DataFrame:
    x = rows.assign(**{"log(lactate)": np.log(rows.lactate)})[list(EFFECTS)]
    if model == "survival":
        found = sm.PHReg(rows.days, x, rows.died, strata=rows.index.to_numpy(), ties="efron").fit()
    else:
        events, time = (rows.visits, rows.years) if model == "counts" else (rows.relapsed, rows.months)
        terms = np.column_stack([x, pd.get_dummies(rows.index, dtype=float)])
        found = sm.GLM(events.to_numpy(), terms, sm.families.Poisson(), exposure=time.to_numpy()).fit()
    count = len(EFFECTS)
    return pd.DataFrame({"estimate": found.params[:count], "se": found.bse[:count]}, list(EFFECTS))


def by_mice(seed: int, models: Iterable[str]) -> Iterator[dict[str, object]]:
    tables = peer.completed(patients(seed), DRAWS)
    for name in models:
        for term, _, _, lower, upper in peer.intervals(tables, partial(_pooled_fit, name)):
            yield {"model": name, "term": term, "covers": lower <= EFFECTS[term] <= upper}


def summary(rows: list[dict[str, object]]) -> pd.DataFrame:
    """By model and term. A term without an estimate counts as one that is not covered."""
    table = pd.DataFrame(rows)
    private, exact = (
        table[table.private == flag]
        .groupby(["model", "term"], sort=False)[["covers", "width", "bias"]]
        .mean()
        for flag in (True, False)
    )
    return private.assign(width=private.width / exact.width, exact=exact.covers)


def main() -> None:
    parser = argparse.ArgumentParser(description="The intervals of private Poisson and survival models.")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--kept", action="store_true", help="keep the outcomes out of the study's model")
    parser.add_argument("--model", choices=MODELS, action="append", help="only this one")
    options, rows = parser.parse_args(), list[dict[str, object]]()
    warnings.simplefilter("ignore")
    for seed in range(options.replicates):
        for epsilon in (EPSILON, None)[: 1 + (seed < _COMPARED)]:
            rows += replicate(seed, options.model or MODELS, kept=options.kept, epsilon=epsilon)
        if (seed + 1) % 10 == 0 or seed + 1 == options.replicates:
            found = summary(rows)
            print(
                f"\nAfter {seed + 1} replicates",
                found.round(3),
                found.groupby("model").mean().round(3),
                sep="\n",
                flush=True,
            )
    if peer.AVAILABLE:
        seeds = range(min(options.replicates, _COMPARED))
        peers = pd.DataFrame([row for seed in seeds for row in by_mice(seed, options.model or MODELS)])
        covers = peers.groupby(["model", "term"], sort=False).covers.mean()
        print(f"\nR's mice, {len(seeds)} replicates", covers.groupby("model").agg(["mean", "min"]), sep="\n")


if __name__ == "__main__":
    main()
