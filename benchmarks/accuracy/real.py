"""Every method on the real cases: error, intervals, the trust report and the outcome's AUC."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce

import pandas as pd

from benchmarks.accuracy.cases import Case, prepared
from benchmarks.accuracy.fills import Fitted
from benchmarks.accuracy.methods import FOREST, ITERATIVE, KNN, MEAN, MICE, STACKED, complete_pooled
from benchmarks.accuracy.outcome import variants
from benchmarks.accuracy.report import BLUE, ORANGE, Report
from benchmarks.accuracy.trials import Measures, Trials

Columns = dict[str, dict[str, str]]  # for each case, the text of each row


def run(trials: Trials, report: Report, cases: Sequence[Case], *, knn_rows: int, slow_peers: bool) -> None:
    """KNNImputer's time grows with the square of the rows, so it runs on cases of up to `knn_rows`."""
    errors: Columns = {}
    honesty: Columns = {}
    aucs: Columns = {}
    with report.panels("trust", 1, len(cases)) as grid:
        for case, axes in zip(cases, grid[0], strict=True):
            auto, alone = Fitted(case, "auto"), cache(partial(_alone, case))
            peers = [ITERATIVE, *[KNN] * (len(case.held) <= knn_rows), *[FOREST, MICE] * slow_peers]
            errors[case.name] = {
                method: _split(trials.once(case.name, f"NMSE of {method}", partial(_score, case, fill)))
                for method, fill in _fillers(auto, alone, peers).items()
            }
            aucs[case.name] = {
                name: f"{trials.once(case.name, f'AUC with {name}', partial(_named, auc))['auc']:.3f}"
                for name, auc in variants(auto, alone).items()
            }
            pairs = auto.trust()
            honesty[case.name] = _honesty(auto.coverage(), pairs)
            for absent, style, colour in ((False, "o", BLUE), (True, "^", ORANGE)):
                part = pairs[pairs["absent"] == absent]
                label = "absent column" if absent else "scattered blanks"
                axes.plot(
                    part["reported"], part["true"], style, color=colour, markersize=4, alpha=0.8, label=label
                )
            axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
            axes.set(title=case.name, xlabel="Reported error")
        grid[0, 0].set(ylabel="True error")
    _tabulate(report, "NMSE on the hidden cells (absent columns, scattered blanks)", errors)
    _tabulate(report, "auto's 90% intervals and trust report", honesty)
    _tabulate(report, "The outcome's AUC within sites", aucs)


def _fillers(
    auto: Fitted, alone: Callable[[], pd.DataFrame], peers: Sequence[str]
) -> dict[str, Callable[[], pd.DataFrame]]:
    case = auto.case
    fillers = {"auto": lambda: auto.table}
    for method in ("gaussian", "factor", "macomss"):
        fillers[method] = partial(_ours, case, method)
    fillers[f"{STACKED}, raw scale"] = partial(_ours, case, STACKED)
    fillers["auto, each site alone"] = alone
    for peer in peers:
        fillers[f"{peer}, prepared"] = partial(_peer, case, peer, prepare=True)
        if peer == ITERATIVE:
            fillers[f"{peer}, raw"] = partial(_peer, case, peer, prepare=False)
    fillers[MEAN] = partial(_peer, case, MEAN, prepare=True)
    return fillers


def _ours(case: Case, method: str) -> pd.DataFrame:
    return Fitted(case, method).table


def _alone(case: Case) -> pd.DataFrame:
    """A site's absent columns stay blank."""
    tables = (Fitted(case, "auto", {site: table}).table for site, table in case.sites.items())
    return reduce(pd.DataFrame.fillna, tables)


def _peer(case: Case, method: str, *, prepare: bool) -> pd.DataFrame:
    table, mean, sd = prepared(case.held) if prepare else (case.held, 0.0, 1.0)
    return pd.DataFrame(complete_pooled(method, table.to_numpy()), table.index, table.columns) * sd + mean


def _score(case: Case, fill: Callable[[], pd.DataFrame]) -> Measures:
    return case.score(fill())


def _named(auc: Callable[[], float]) -> Measures:
    return {"auc": auc()}


def _split(score: Measures) -> str:
    parts = ", ".join(f"{score[part]:.2f}" if part in score else "none" for part in ("block", "sporadic"))
    return f"{score['nmse']:.3f} ({parts})"


def _honesty(coverage: Measures, pairs: pd.DataFrame) -> dict[str, str]:
    absent = pairs[pairs["absent"]]
    return {
        "Coverage of hidden continuous cells": f"{coverage['all']:.1%}",
        "Coverage in absent columns": f"{coverage['block']:.1%}",
        "Coverage of scattered blanks": f"{coverage['sporadic']:.1%}",
        "Coverage in the worst column of any site": f"{coverage['worst']:.1%}",
        "Correlation of reported and true errors": f"{pairs['reported'].corr(pairs['true']):.3f}",
        "Pairs of site and column": str(len(pairs)),
        "Absent columns 5% worse than the mean, or more": f"{(absent['true'] > 1.05).sum()} of {len(absent)}",
    }


def _tabulate(report: Report, title: str, columns: Mapping[str, Mapping[str, str]]) -> None:
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = ([name, *(column.get(name, "not run") for column in columns.values())] for name in names)
    report.table(title, ["", *columns], rows)
