"""Run the scenarios, and set the results beside the published ones."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from benchmarks.accuracy.methods import COMPLETE, ITERATIVE, KNN, PRINTED, STACKED
from benchmarks.accuracy.published import published
from benchmarks.accuracy.report import GREY, RED, Report, curve, log_scale
from benchmarks.accuracy.scenarios import BAYES, Scenario
from benchmarks.accuracy.trials import Sample, Trials

Results = dict[Scenario, dict[str, Sample]]

_REPLICATES = {"auto": 20, STACKED: 100, PRINTED: 20, ITERATIVE: 3, KNN: 10, COMPLETE: 100, BAYES: 20}
_COMPARED_NOISE = 0.2  # at the other levels, only the methods with a published twin are run
_NOT_AT_RANDOM = [Scenario(1, n, 70, _COMPARED_NOISE, at_random=False) for n in (100, 300, 1000)]
_THEIR_PEERS = ("pmm", "blr", "rs", "cart", "knn", "vae", "vaa")


def run(trials: Trials, report: Report) -> None:
    results: Results = {
        scenario: {
            method: trials.repeat(scenario, method, partial(scenario.trial, method), replicates)
            for method, replicates in _plan(scenario).items()
        }
        for scenario in [*published(), *_NOT_AT_RANDOM]
    }
    compared = {scenario: samples for scenario, samples in results.items() if "auto" in samples}
    _reproduction(report, results)
    for measure in ("nmse", "auc"):
        _comparison(report, compared, measure)
    _targets(report, compared)
    with report.panels("scenarios", 2, 3) as grid:
        for panels, title in zip(grid.T, dict.fromkeys(map(_title, compared)), strict=True):
            _plot(panels, title, {each: compared[each] for each in compared if _title(each) == title})


def _plan(scenario: Scenario) -> dict[str, int]:
    if scenario.noise != _COMPARED_NOISE:
        return {method: _REPLICATES[method] for method in (STACKED, COMPLETE)}
    plan = dict(_REPLICATES)
    if not scenario.at_random:
        plan = {method: min(count, 10) for method, count in plan.items() if method != BAYES}
    if scenario.p > 100 or not scenario.at_random:
        del plan[ITERATIVE]  # 3 to 15 seconds a replicate
    return plan


def _title(scenario: Scenario) -> str:
    return f"Scenario {scenario.number}" + ("" if scenario.at_random else ", not at random")


def _name(scenario: Scenario) -> str:
    size = f"n = {scenario.n}" if scenario.number == 1 else f"p = {scenario.p}"
    return f"{_title(scenario).removeprefix('Scenario ')}, {size}"


def _reproduction(report: Report, results: Results) -> None:
    rows = []
    for scenario, figures in published().items():
        ours, theirs, whole = results[scenario][STACKED], figures["macomss"], results[scenario][COMPLETE]
        nmse = [
            ours.text("nmse"),
            f"{theirs.nmse:.3f} ± {theirs.nmse_se:.3f}",
            f"{theirs.nmse_gap(ours):+.1f}",
        ]
        auc = [f"{ours.mean('auc'):.4f}", f"{theirs.auc:.4f}", f"{theirs.auc_gap(ours):+.1f}"]
        control = f"{figures['complete'].auc_gap(whole):+.1f}"
        rows.append([_name(scenario), scenario.noise, *nmse, *auc, control])
    report.table(
        f"{STACKED} ({ours.count} replicates) against the published figures; gaps in standard errors",
        ["Scenario", "Noise", "NMSE", "Published", "Gap", "AUC", "Published", "Gap", "Gap on complete data"],
        rows,
    )


def _comparison(report: Report, results: Results, measure: str) -> None:
    rows = []
    for method in _REPLICATES:
        if method != (COMPLETE if measure == "nmse" else BAYES):
            samples = [each.get(method) for each in results.values()]
            counts = " or ".join(dict.fromkeys(str(sample.count) for sample in samples if sample))
            rows.append([method, counts, *(f"{s.mean(measure):.3f}" if s else "" for s in samples)])
    for method in ("macomss", *_THEIR_PEERS):
        figures = [getattr(published()[s][method], measure) if s.at_random else None for s in results]
        texts = ("" if f is None else f"{f:.3f}" if f < 100 else "over 100" for f in figures)
        rows.append([f"{method.upper()}, published", "100", *texts])
    report.table(f"{measure.upper()} at noise 0.2", ["Method", "Replicates", *map(_name, results)], rows)


def _targets(report: Report, results: Results) -> None:
    rows = []
    for scenario, samples in results.items():
        if scenario.at_random:
            ours, theirs = samples["auto"], published()[scenario]["macomss"]
            ratios = (ours.mean("nmse") / other for other in (theirs.nmse, samples[BAYES].mean("nmse")))
            rows.append([_name(scenario), ours.text("nmse", 4), *(f"{ratio:.2f}" for ratio in ratios)])
    report.table("auto at noise 0.2", ["Scenario", "NMSE", "Over published MACOMSS", "Over Bayes"], rows)


def _plot(panels: Sequence[Any], title: str, results: Results) -> None:
    first = next(iter(results))
    sizes = [each.n if each.number == 1 else each.p for each in results]
    for axes, measure, skipped in zip(panels, ("nmse", "auc"), (COMPLETE, BAYES), strict=True):
        for method in _REPLICATES:
            if method != skipped:
                pairs = zip(sizes, results.values(), strict=True)
                points = [(size, samples[method]) for size, samples in pairs if method in samples]
                curve(axes, method, points, measure, ("black", "", "--") if method == BAYES else None)
        if first.at_random:
            figures = [
                {name: getattr(f, measure) for name, f in published()[each].items()} for each in results
            ]
            best = min if measure == "nmse" else max
            peers = [best(each[name] for name in _THEIR_PEERS) for each in figures]
            own = [each["macomss"] for each in figures]
            axes.plot(sizes, own, "s", color=RED, markersize=10, fillstyle="none", label="MACOMSS, published")
            axes.plot(sizes, peers, "P-.", color=GREY, label="best other, published")
        axes.set(ylabel=measure.upper(), xticks=sizes)
    log_scale(panels[0])
    panels[0].set(title=title)
    panels[1].set(xlabel="Rows, n" if first.number == 1 else "Columns, p")
