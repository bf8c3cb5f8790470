"""Whole tables with an outcome and eight terms, whose own fit is the truth for any sample of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

from benchmarks.accuracy.cases import Case

TERMS = 8


@dataclass(frozen=True)
class Population:
    name: str
    rows: pd.DataFrame  # indexed by site, with `outcome`, then the terms from the strongest down

    @property
    def terms(self) -> list[str]:
        return list(self.rows.columns[1:])


def fit(rows: pd.DataFrame, outcome: str, terms: list[str], family: str) -> pd.DataFrame:
    """statsmodels' estimates and errors, with an intercept for each site."""
    sites = pd.get_dummies(rows.index.get_level_values(0), dtype=float).set_axis(rows.index)
    x = pd.concat([rows[terms], sites], axis=1)
    found = sm.OLS(rows[outcome], x).fit() if family == "linear" else sm.Logit(rows[outcome], x).fit(disp=0)
    return pd.DataFrame({"estimate": found.params, "se": found.bse}).loc[terms]


def synthetic(rows: int = 400_000) -> Population:
    """Normal, skewed and binary columns, at three sites that differ in their case mix and their risk."""
    random = np.random.default_rng(0)
    site = random.choice(3, rows, p=[0.5, 0.3, 0.2])
    z = 0.8 * random.normal(size=(TERMS, rows)) + 0.6 * random.normal(np.array([0.3, 0.0, -0.4])[site])
    x = np.round([*z[:4], *np.exp(0.5 * z[4:6]), z[6] > 0, z[7] > 1], 2)
    risk = [0.5, 0.4, -0.3, 0.2, 0.3, -0.2, 0.3, 0.0] @ x + np.array([-1.2, -1.6, -1.0])[site]
    columns = {"outcome": 1.0 * (random.random(rows) < expit(risk))} | {
        f"x{at}": each for at, each in enumerate(x)
    }
    return Population("synthetic", pd.DataFrame(columns).set_axis(np.array(["a", "b", "c"])[site]))


def ranked(case: Case) -> tuple[pd.DataFrame, list[str]]:
    """The known cells with their 0.5% tails clipped, and the columns that 60% of the rows have.

    Those come in the order of their correlation with the outcome, without any that nearly repeats an earlier.
    """
    known = case.known.clip(case.known.quantile(0.005), case.known.quantile(0.995), axis=1)
    common = known.loc[:, (known.notna().mean() > 0.6) & (known.std() > 0)]
    strength = common.corrwith(pd.Series(case.outcome, known.index, float)).abs().sort_values(ascending=False)
    correlation, chosen = common.corr().abs(), list[str]()
    for name in strength.index:
        chosen += [name] * bool((correlation.loc[name, chosen] < 0.8).all())
    return known.assign(outcome=case.outcome.astype(float)), chosen


def real(case: Case, *, logs: bool) -> Population:
    """With `logs`, a skewed column is on the scale that an analyst would choose."""
    known, names = ranked(case)
    rows = known[["outcome", *names[:TERMS]]].dropna().droplevel(1)
    for name in rows.columns[(rows.skew().abs() > 1) & (rows.nunique() > 12)] if logs else ():
        size = rows[name].abs()
        rows[name] = np.log(size + (0 if size.min() else size.median())).round(2)
    return Population(case.name + ", with logarithms" * logs, rows)
