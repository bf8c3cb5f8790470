"""The paper's recovery experiments: how far the whole estimate Â is from a 300 × 300 matrix A."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.accuracy.methods import PRINTED, STACKED, Gappy, fitted, rank_one_theta
from benchmarks.accuracy.report import BLUE, ORANGE, RED, Report, curve, log_scale
from benchmarks.accuracy.trials import Measures, Sample, Trials
from macomss.numerics.arrays import Floats

_SIZE, _RANK = 300, 3
_REPLICATES = {PRINTED: 10, STACKED: 10, "auto": 2}
_LOSSES = {"frobenius": "Frobenius loss", "spectral": "Spectral loss"}


@dataclass(frozen=True)
class Recovery:
    m1: int = 50
    m2: int = 50
    sigma: float = 0.3  # the noise's standard deviation over the signal's
    eta: float = 0.05  # each factor of Θ is uniform on [1 − η, 1]
    decay: float | None = None  # α: past the third, the singular values are 1, 2^−α, 3^−α, ...
    intensity: float | None = None  # λ0: the cells are Poisson counts with this mean

    def draw(self, random: np.random.Generator) -> tuple[Floats, Gappy]:
        if self.intensity:
            signal = np.abs(random.normal(size=(_SIZE, _RANK))) @ np.abs(random.normal(size=(_RANK, _SIZE)))
            signal *= self.intensity / signal.mean()
            values = random.poisson(signal).astype(np.float64)
        else:
            tail = np.arange(1.0, _SIZE - _RANK + 1) ** -self.decay if self.decay else np.zeros(0)
            singular = np.concatenate([np.ones(_RANK), tail])
            u, v = (np.linalg.qr(random.normal(size=(_SIZE, len(singular))))[0] for _ in range(2))
            signal = u * singular @ v.T
            values = random.normal(signal, self.sigma * np.linalg.norm(signal) / _SIZE)
        theta = rank_one_theta(signal.shape, self.eta, random)
        return signal, Gappy.of(values, theta, self.m1, self.m2, random)

    def trial(self, method: str, random: np.random.Generator) -> Measures:
        """Each loss is over the same norm of A, so an estimate of zero scores 1."""
        signal, table = self.draw(random)
        estimates = fitted(method, table.sites, denoise=True).transform(table.sites)
        error = np.vstack(list(estimates.values())) - signal
        return {
            name: float(np.linalg.norm(error, order) / np.linalg.norm(signal, order))
            for name, order in (("frobenius", None), ("spectral", 2))
        }


@dataclass(frozen=True)
class _Sweep:
    """One axis of a plot. The other methods run on the middle one of `lines` only."""

    label: str
    field: str
    values: tuple[Any, ...]
    lines: dict[str, Recovery]


def _square(*sizes: int) -> dict[str, Recovery]:
    return {f"m1 = m2 = {size}": Recovery(m1=size, m2=size) for size in sizes}


_FIGURES = {
    "recovery": (
        _Sweep(
            "Anchor rows, m1", "m1", (10, 20, 50, 100), {f"m2 = {m}": Recovery(m2=m) for m in (10, 50, 100)}
        ),
        _Sweep("Noise, σ", "sigma", (0.2, 0.5, 1, 2), {f"η = {e}": Recovery(eta=e) for e in (0, 0.1, 0.25)}),
    ),
    "robustness": (
        _Sweep("Nearly low rank: decay, α", "decay", (0.5, 1, 2, 4), _square(20, 50, 100)),
        _Sweep("Poisson counts: mean, λ0", "intensity", (1, 2, 5, 10), _square(10, 20, 50, 100)),
    ),
}


def run(trials: Trials, report: Report) -> None:
    for name, sweeps in _FIGURES.items():
        with report.panels(name, 2, 2, legend=False) as grid:
            for sweep, panels in zip(sweeps, grid, strict=True):
                curves = _measure(trials, sweep)
                _tabulate(report, sweep, curves)
                for axes, (loss, words) in zip(panels, _LOSSES.items(), strict=True):
                    for (method, line), samples in curves.items():
                        points = list(zip(sweep.values, samples, strict=True))
                        curve(axes, f"{method}; {line}", points, loss, _style(sweep, method, line))
                    axes.set(xlabel=sweep.label, ylabel=words)
                    log_scale(axes, sweep.values)
                panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)


def _measure(trials: Trials, sweep: _Sweep) -> dict[tuple[str, str], list[Sample]]:
    middle = list(sweep.lines)[len(sweep.lines) // 2]
    curves = {}
    for method, replicates in _REPLICATES.items():
        for line in sweep.lines if method == PRINTED else [middle]:
            settings = [replace(sweep.lines[line], **{sweep.field: value}) for value in sweep.values]
            curves[method, line] = [
                trials.repeat(setting, method, partial(setting.trial, method), replicates)
                for setting in settings
            ]
    return curves


def _style(sweep: _Sweep, method: str, line: str) -> tuple[str, str, str]:
    offset = list(sweep.lines).index(line) - len(sweep.lines) // 2
    marker, dash = {-2: ("x", "-."), -1: ("^", ":"), 0: ("D", "-"), 1: ("v", "--")}[offset]
    return {PRINTED: (ORANGE, marker, dash), STACKED: (RED, "s", dash), "auto": (BLUE, "o", dash)}[method]


def _tabulate(report: Report, sweep: _Sweep, curves: dict[tuple[str, str], list[Sample]]) -> None:
    report.table(
        f"{sweep.label}: relative Frobenius / spectral loss",
        ["Method", "Setting", "Replicates", *map(str, sweep.values)],
        (
            [
                *key,
                samples[0].count,
                *(" / ".join(f"{s.mean(loss):.3f}" for loss in _LOSSES) for s in samples),
            ]
            for key, samples in curves.items()
        ),
    )
