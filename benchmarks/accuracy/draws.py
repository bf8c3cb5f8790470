"""Draws on real, skewed data: do pooled intervals cover a logistic model's slopes, and do draws look real?"""

import shutil
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.cohorts import SITE_ROWS, SITES, Cohort, from_case, shifted_sites
from benchmarks.accuracy.fills import Fitted
from benchmarks.accuracy.methods import MICE_DRAWS, mice
from benchmarks.accuracy.report import Report
from benchmarks.accuracy.trials import Measures, Trials
from macomss import Imputer, MacomssWarning, pool
from macomss.numerics.arrays import Floats

EPSILONS = {"exact": None, "ε = 3": 3.0}
_DRAWS, _REPLICATES, _MICE_REPLICATES, _FEWEST_CELLS = 10, 200, 50, 100


def run(trials: Trials, report: Report, cases: Sequence[Case]) -> None:
    rows, methods = [], [*EPSILONS, *[MICE_DRAWS] * bool(shutil.which("Rscript"))]
    for cohort in [*map(from_case, cases), shifted_sites()]:
        truth = cohort.fit(list(cohort.populations))[0]
        for method in methods:
            count = _MICE_REPLICATES if method == MICE_DRAWS else _REPLICATES
            sample = trials.repeat(cohort, method, partial(trial, cohort, truth, method), count)
            covered = [sample.mean(f"covered {name}") for name in cohort.predictors]
            slopes = ", ".join(f"{sample.mean(f'ratio {name}'):.2f}" for name in cohort.absent)
            rows.append(
                [cohort.name, method, sample.count, f"{np.mean(covered):.1%}", f"{min(covered):.1%}", slopes]
            )
    headings = [
        "Population",
        "Method",
        "Replicates",
        "Mean coverage",
        "Worst term",
        "Absent predictors' slopes over the truth",
    ]
    report.table("Pooled 95% intervals of a logistic model", headings, rows)
    found = {
        (case.name, method): trials.once(case.name, f"draws, {method}", partial(likeness, case, epsilon))
        for case in cases
        for method, epsilon in EPSILONS.items()
    }
    rows = [[*key, f"{each['distance']:.3f}", f"{each['outside']:.2%}"] for key, each in found.items()]
    report.table(
        "One draw against the hidden values", ["Case", "Study", "Mean KS distance", "Outside the range"], rows
    )


def trial(cohort: Cohort, truth: Floats, method: str, random: np.random.Generator) -> Measures:
    sites = cohort.sample(random)
    if method == MICE_DRAWS:
        stacked = pd.concat(sites.values()).drop(columns="id")
        drawn = [
            [table[at * SITE_ROWS : (at + 1) * SITE_ROWS] for at in range(len(SITES))]
            for table in mice(stacked, _DRAWS)
        ]
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacomssWarning)
            imputer = Imputer(id="id", epsilon=EPSILONS[method], seed=int(random.integers(1 << 30))).fit(
                sites
            )
            others = (imputer.draws(sites[site], _DRAWS, site=site) for site in SITES[1:])
            drawn = [[sites[SITES[0]], *tables] for tables in zip(*others, strict=True)]
    pooled = pool(*zip(*map(cohort.fit, drawn), strict=True))
    figures = {"covered": (pooled.lower <= truth) & (truth <= pooled.upper), "ratio": pooled.estimate / truth}
    return {
        f"{kind} {name}": values[at]
        for kind, values in figures.items()
        for at, name in enumerate(cohort.predictors)
    }


def likeness(case: Case, epsilon: float | None) -> Measures:
    """Column by column: the Kolmogorov–Smirnov distance, and draws beyond what any site holds."""
    fit = Fitted(case, "auto", epsilon=epsilon)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacomssWarning)
        (tables,) = fit.imputer.draws({site: table.reset_index() for site, table in case.sites.items()}, 1)
    drawn = case.stacked({site: table.set_index(case.id) for site, table in tables.items()}).where(
        case.hidden.notna()
    )
    distances = [
        ks_2samp(drawn[name].dropna(), case.hidden[name].dropna(), method="asymp").statistic
        for name in drawn
        if drawn[name].count() >= _FEWEST_CELLS
    ]
    outside = (drawn < case.held.min()) | (drawn > case.held.max())
    return {"distance": np.mean(distances), "outside": outside.sum().sum() / drawn.count().sum()}
