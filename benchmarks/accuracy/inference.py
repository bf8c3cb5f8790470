"""Multiple imputation with a block missing: do pooled 95% intervals cover a regression's coefficients?"""

import shutil
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.accuracy.methods import COMPLETE, MICE_DRAWS, Gappy, fitted, mice
from benchmarks.accuracy.report import Report
from benchmarks.accuracy.trials import Measures, Trials
from macomss import pool
from macomss.numerics.arrays import Floats

SINGLE = "one fill by auto, taken as data"
_ROWS, _ANCHOR_ROWS, _SHARED, _DRAWS, _REPLICATES = 500, 200, 5, 10, 400
_SLOPES = np.array([0.5, 0.0, 0.0, 0.0, 0.5, 0.5, 0.0])
_WATCHED = {"absent": 5, "shared": 4}  # neighbours, one on each side of the block's edge


@dataclass(frozen=True)
class Regression:
    """Seven normal predictors, two of them absent at one site. The outcome is in the imputation model."""

    covariance: str  # "one factor": every correlation is 0.5. "chain": 0.5 to the power of the distance

    def draw(self, random: np.random.Generator) -> tuple[Floats, Gappy]:
        """The outcome is column 0, and is never blank."""
        distance = np.abs(np.subtract.outer(*[np.arange(len(_SLOPES))] * 2))
        covariance = 0.5 ** (distance if self.covariance == "chain" else np.minimum(distance, 1))
        x = random.multivariate_normal(np.zeros(len(_SLOPES)), covariance, _ROWS, method="cholesky")
        values = np.column_stack([random.normal(x @ _SLOPES), x])
        theta = np.array([1.0, *[0.9] * len(_SLOPES)])
        return values, Gappy.of(values, theta, _ANCHOR_ROWS, 1 + _SHARED, random)

    def trial(self, method: str, random: np.random.Generator) -> Measures:
        values, table = self.draw(random)
        # Pooling two copies of a table gives its ordinary interval.
        if method == COMPLETE:
            tables = [values] * 2
        elif method == SINGLE:
            tables = [np.vstack(list(fitted("auto", table.sites).transform(table.sites).values()))] * 2
        elif method == MICE_DRAWS:
            given = pd.DataFrame(table.pooled).add_prefix("v")
            tables = [each[given.columns].to_numpy() for each in mice(given, _DRAWS)]
        else:
            imputer = fitted(method, table.sites)
            draws = [imputer.draws(rows, _DRAWS, site=site) for site, rows in table.sites.items()]
            tables = [np.vstack(parts) for parts in zip(*draws, strict=True)]
        estimates, variances = zip(*map(_least_squares, tables), strict=True)
        pooled = pool(estimates, variances, df=_ROWS - 1 - len(_SLOPES))
        figures = {
            "covered": (pooled.lower <= _SLOPES) & (pooled.upper >= _SLOPES),
            "bias": pooled.estimate - _SLOPES,
            "width": pooled.upper - pooled.lower,
        }
        return {f"{name} {of}": figures[name][place] for name in figures for of, place in _WATCHED.items()}


def _least_squares(table: Floats) -> tuple[Floats, Floats]:
    """The slopes of column 0 on the others, and their variances."""
    centred = table - table.mean(axis=0)
    y, x = centred[:, 0], centred[:, 1:]
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ x.T @ y
    return slopes, np.diag(inverse) * ((y - x @ slopes) ** 2).sum() / (len(y) - table.shape[1])


def run(trials: Trials, report: Report) -> None:
    rows = []
    plan = {"one factor": ("auto", "gaussian", "factor", SINGLE, COMPLETE), "chain": ("auto", COMPLETE)}
    for covariance, methods in plan.items():
        setting = Regression(covariance)
        for method in (*methods, *[MICE_DRAWS] * bool(shutil.which("Rscript"))):
            replicates = _REPLICATES // {SINGLE: 10, MICE_DRAWS: 4}.get(method, 1)
            sample = trials.repeat(setting, method, partial(setting.trial, method), replicates)
            row = [setting.covariance, method, str(sample.count)]
            for of in _WATCHED:
                covered, bias, width = (sample.mean(f"{name} {of}") for name in ("covered", "bias", "width"))
                row += [f"{covered:.1%}", f"{bias:+.3f}", f"{width:.2f}"]
            rows.append(row)
    figures = [f"{name}, {of} column" for of in _WATCHED for name in ("Coverage", "Bias", "Width")]
    report.table(
        "Pooled 95% intervals for a slope of 0.5", ["Predictors", "Method", "Replicates", *figures], rows
    )
