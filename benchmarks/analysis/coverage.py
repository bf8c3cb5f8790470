"""Do a private analysis's 95% intervals cover, and how much wider are they than an exact one's?

Each replicate samples 6,000 patients. A tenth of each term's cells are blanked, and the smallest site loses
the second term. The fit and each analysis have ε = 3. The linear model's outcome is the first term.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.analysis import peer
from benchmarks.analysis.populations import Population, fit
from macomss.columns.schema import Schema
from macomss.errors import InputError
from macomss.options import FitOptions
from macomss.pooled import fit_tables
from macomss.protocol.wire.analysis import AnalysisSpec
from macomss.regression import analyse_fitted, source_of

PATIENTS, EPSILON, DRAWS = 6000, 3.0, 10
_COMPARED = 50  # the first replicates, which also get an exact analysis and mice
_BIAS_WARNINGS = {
    "extremes-downweighted",
    "residuals-bounded",
    "fewer-patients",
    "analysis-not-converged",
    "rests-on-noisy-draws",
}
_SCHEMA = Schema(id="id")


def sample(population: Population, seed: int) -> dict[str, pd.DataFrame]:
    random, terms = np.random.default_rng(seed), population.terms
    rows = population.rows.iloc[random.integers(0, len(population.rows), PATIENTS)].assign(
        id=np.arange(PATIENTS)
    )
    rows[terms] = np.where(random.random((PATIENTS, len(terms))) < 0.1, np.nan, rows[terms])
    smallest = population.rows.index.value_counts().index[-1]
    return {
        str(site): own.drop(columns=[terms[1]] * (site == smallest)) for site, own in rows.groupby(level=0)
    }


def _questions(population: Population) -> dict[str, tuple[str, list[str]]]:
    first, *rest = population.terms
    return {"logistic": ("outcome", population.terms), "linear": (first, [*rest, "outcome"])}


def _intervals(population: Population, seed: int, way: str) -> Iterator[tuple[Any, ...]]:
    """A family, whether it warned of a bias, and a term with its estimate, error and interval."""
    sites = sample(population, seed)
    if way == peer.MICE:
        tables = peer.completed(sites, DRAWS)
        for family, (outcome, terms) in _questions(population).items():
            model = partial(fit, outcome=outcome, terms=terms, family=family)
            yield from ((family, False, *each) for each in peer.intervals(tables, model))
        return
    sources = [source_of(site, pl.from_pandas(rows), _SCHEMA)[0] for site, rows in sites.items()]
    options, epsilon = FitOptions(method="gaussian", seed=seed), EPSILON if way == "private" else None
    models = fit_tables({source.site: source.table for source in sources}, _SCHEMA, options, epsilon=epsilon)
    for family, (outcome, terms) in _questions(population).items():
        formula = f"`{outcome}` ~ " + " + ".join(f"`{term}`" for term in terms)
        spec = AnalysisSpec.model_validate({"formula": formula, "family": family, "draws": DRAWS})
        try:
            result = analyse_fitted(sources, models, spec, _SCHEMA, epsilon=epsilon)
        except InputError as refusal:
            print(f"Replicate {seed}, {family}, {way}: {refusal}")
            continue
        warned = any(each.code in _BIAS_WARNINGS for each in result.warnings)
        for each in (each for each in result.estimates if each.term.strip("`") in terms):
            yield family, warned, each.term.strip("`"), each.estimate, each.se, each.lower, each.upper


def by_term(population: Population, way: str, seeds: Iterable[int]) -> pd.DataFrame:
    """The means over the replicates, by family and term. `way` is "private", "exact" or "mice"."""
    names = ["family", "warned", "term", "estimate", "se", "lower", "upper"]
    rows = pd.DataFrame([each for seed in seeds for each in _intervals(population, seed, way)], columns=names)
    fits = {family: fit(population.rows, *each, family) for family, each in _questions(population).items()}
    truth = pd.concat(fits).estimate[list(zip(rows.family, rows.term, strict=True))].to_numpy()
    found = rows.assign(
        covers=(rows.lower <= truth) & (truth <= rows.upper),
        width=rows.upper - rows.lower,
        bias=(rows.estimate - truth) / rows.se,
    ).groupby(["family", "term"], sort=False)
    return found[["covers", "width", "bias", "warned"]].mean().assign(replicates=found.size())


def measure(population: Population, replicates: int) -> None:
    seeds = {"private": range(replicates), "exact": range(min(replicates, _COMPARED))}
    seeds |= {peer.MICE: seeds["exact"]} if peer.AVAILABLE else {}
    found = {way: by_term(population, way, own) for way, own in seeds.items()}
    print(f"\n{population.name}: {len(population.rows):,} rows")
    for family, (way, table) in product(_questions(population), found.items()):
        own, widths = table.loc[family], (table.width / found["exact"].width).loc[family]
        print(
            f"{family}, {way}, {own.replicates.min()} replicates: covers {own.covers.mean():.1%} (worst term "
            f"{own.covers.min():.1%}), at {widths.mean():.2f} times the exact width (worst "
            f"{widths.max():.2f}). Warned of a bias in {own.warned.mean():.0%}."
        )
        print(own[["covers", "bias"]].T.round(2).to_string(), flush=True)
