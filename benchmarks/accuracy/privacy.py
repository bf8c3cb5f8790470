"""What privacy costs on the real cases: error and coverage against ε."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.fills import Fitted
from benchmarks.accuracy.report import BLUE, GREY, Report, curve
from benchmarks.accuracy.trials import Measures, Trials

EPSILONS = (0.5, 1.0, 3.0, 8.0)
_RUNS = 5


def run(trials: Trials, report: Report, cases: Sequence[Case]) -> None:
    columns = []
    with report.panels("privacy", 1, len(cases)) as grid:
        for case, axes in zip(cases, grid[0], strict=True):
            samples = {
                e: trials.repeat((case.name, e), "private auto", partial(_trial, case, e), _RUNS)
                for e in EPSILONS
            }
            exact = trials.once(case.name, "exact auto", partial(_trial, case, None, None))
            curve(axes, "private", list(samples.items()), "nmse", (BLUE, "o", "-"))
            axes.axhline(exact["nmse"], color=GREY, linestyle=":", label="exact")
            axes.set(title=case.name, xlabel="ε", xscale="log")
            axes.set_xticks(EPSILONS, [f"{each:g}" for each in EPSILONS])
            axes.minorticks_off()
            usual = samples[3.0]
            columns.append(
                [
                    *(sample.text("nmse") for sample in samples.values()),
                    f"{exact['nmse']:.3f}",
                    f"{usual.mean('block'):.2f}, {usual.mean('sporadic'):.2f}",
                    f"{usual.mean('coverage'):.1%}",
                    f"{usual.mean('trust'):.2f}",
                    f"{usual.mean('unfilled'):.1%}",
                ]
            )
        grid[0, 0].set(ylabel="NMSE")
    names = [f"NMSE at ε = {each:g}" for each in EPSILONS] + ["NMSE, exact"]
    names += [
        f"At ε = 3: {what}"
        for what in (
            "absent columns, scattered blanks",
            "coverage of 90% intervals",
            "reported against true errors",
            "cells left blank",
        )
    ]
    report.table("Private studies", ["", *(case.name for case in cases)], zip(names, *columns, strict=True))


def _trial(case: Case, epsilon: float | None, _: np.random.Generator | None) -> Measures:
    fit = Fitted(case, "auto", epsilon=epsilon)
    measures = case.score(fit.table) | {"unfilled": fit.table.isna().to_numpy()[case.hidden.notna()].mean()}
    if epsilon != 3.0:
        return measures
    pairs = fit.trust()
    return measures | {"coverage": fit.coverage()["all"], "trust": pairs["reported"].corr(pairs["true"])}
