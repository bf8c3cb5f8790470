"""Populations with a known logistic model, from which three sites are sampled. Two lack three predictors."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.accuracy.cases import Case, prepared
from macomss.numerics.arrays import Floats

SITES, SITE_ROWS, OUTCOME = ("north", "south", "west"), 1500, "outcome"
_PREDICTORS, _ABSENT = 8, 3


@dataclass(frozen=True)
class Cohort:
    """`populations` holds one table for each site. With `intercepts`, the model has one for each site."""

    name: str
    populations: tuple[pd.DataFrame, ...] = field(repr=False)
    absent: tuple[str, ...] = field(repr=False)
    intercepts: bool = field(default=False, repr=False)

    @property
    def predictors(self) -> list[str]:
        return [name for name in self.populations[0] if name != OUTCOME]

    def sample(self, random: np.random.Generator) -> dict[str, pd.DataFrame]:
        return {
            site: population.sample(SITE_ROWS, replace=True, random_state=random)
            .drop(columns=list(self.absent if at else ()))
            .reset_index(drop=True)
            .assign(id=np.arange(SITE_ROWS) + at * SITE_ROWS)
            for at, (site, population) in enumerate(zip(SITES, self.populations, strict=True))
        }

    def fit(self, tables: list[pd.DataFrame]) -> tuple[Floats, Floats]:
        """The slopes and their variances, by Newton's method."""
        x = np.vstack([table[self.predictors].to_numpy(float) for table in tables])
        y = np.concatenate([table[OUTCOME].to_numpy(float) for table in tables])
        sites = np.repeat(np.eye(len(tables)), [len(table) for table in tables], axis=0)
        scale = x.std(axis=0)
        design = np.hstack([(x - x.mean(axis=0)) / scale, sites if self.intercepts else np.ones((len(x), 1))])
        weights = np.zeros(design.shape[1])
        for _ in range(9):
            chance = expit(design @ weights)
            inverse = np.linalg.inv((design.T * chance * (1 - chance)) @ design)
            weights += inverse @ design.T @ (y - chance)
        return weights[: len(scale)] / scale, np.diag(inverse)[: len(scale)] / scale**2


def from_case(case: Case) -> Cohort:
    """Complete rows of the well observed columns that say most of the outcome. The skewed go absent."""
    known = case.known.clip(
        case.known.quantile(0.005, interpolation="nearest"),
        case.known.quantile(0.995, interpolation="nearest"),
        axis=1,
    )
    observed = known.notna().mean()
    ranks = prepared(known.loc[:, observed >= min(0.9, observed.nlargest(_PREDICTORS).min())].rank())[0]
    chosen: list[str] = []
    for name in ranks.corrwith(pd.Series(case.outcome * 1.0, ranks.index)).abs().sort_values().index[::-1]:
        if len(chosen) < _PREDICTORS and all(abs(ranks[name].corr(ranks[other])) < 0.7 for other in chosen):
            chosen.append(name)
    population = known[chosen].assign(**{OUTCOME: case.outcome * 1}).dropna()
    return Cohort(
        case.name, (population,) * len(SITES), tuple(population[chosen].skew().abs().nlargest(_ABSENT).index)
    )


def shifted_sites() -> Cohort:
    """Synthetic. Latent means are half a standard deviation up at the second site, and down at the third."""
    random, populations, rows = np.random.default_rng(0), [], 200_000
    for shift in (0.0, 0.5, -0.5):
        z = 0.55 * random.standard_normal((rows, 1)) + 0.835 * random.standard_normal((rows, 6)) + shift
        table = pd.DataFrame(
            {
                "age": np.round(60 + 12 * z[:, 0]),
                "pressure": np.round(130 + 18 * z[:, 1]),
                "male": (z[:, 2] > 0) * 1,
                "marker": np.round(np.exp(0.7 * z[:, 3]), 2),
                "smoker": (z[:, 4] > 0.6) * 1,
                "drinks": np.round(6 * np.maximum(z[:, 5], 0) ** 1.5),
            }
        )
        score = table @ np.array([0.03, 0.01, 0.3, 0.3, 0.5, 0.05]) - 5
        populations.append(table.assign(**{OUTCOME: (random.random(rows) < expit(score)) * 1}))
    return Cohort(
        "synthetic, shifted sites", tuple(populations), ("marker", "smoker", "drinks"), intercepts=True
    )
