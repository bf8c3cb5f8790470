"""The paper's protocol for real data, on public tables: small samples of complete rows, with gaps cut in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.elastic_net import tuned_auc
from benchmarks.accuracy.methods import (
    COMPLETE,
    ITERATIVE,
    KNN,
    MEAN,
    STACKED,
    Gappy,
    complete,
    complete_pooled,
    rank_one_theta,
)
from benchmarks.accuracy.report import ORANGE, SKY, Report, curve
from benchmarks.accuracy.trials import Measures, Sample, Trials
from macomss.numerics.arrays import Bools, Floats

_DROPPED, _KEPT = "absent columns dropped", "macomss, observed cells kept"
_STYLES = {_DROPPED: (SKY, "P", "--"), _KEPT: (ORANGE, "D", "--")}
_TRAINING_ROWS, _TEST_ROWS = 360, 1000
_REPLICATES = 10
_METHODS = ("auto", STACKED, _KEPT, ITERATIVE, KNN, MEAN, _DROPPED, COMPLETE)
_BLOCKS, _HETEROGENEITY = (50, 60, 70), (0, 15, 30)  # per cent


@dataclass(frozen=True)
class Cohort:
    """Rows with no blank at all."""

    name: str
    values: Floats = field(repr=False)
    outcome: Bools = field(repr=False)

    @classmethod
    def of(cls, case: Case) -> "Cohort":
        """Take columns from the best observed on, as long as enough complete rows remain."""
        seen = case.known.notna()
        columns: list[str] = []
        rows = np.ones(len(seen), np.bool_)
        for name in seen.sum().sort_values(ascending=False, kind="stable").index:
            if (fewer := rows & seen[name].to_numpy()).sum() >= _TRAINING_ROWS + _TEST_ROWS:
                rows, columns = fewer, [*columns, name]
        return cls(case.name, case.known.loc[rows, columns].to_numpy(), case.outcome[rows])


@dataclass(frozen=True)
class Protocol:
    cohort: Cohort
    block: int  # the per cent of rows, and of columns, in the missing block
    heterogeneity: int | None = None  # h: three groups of patients differ by h% of each column's mean

    def trial(self, method: str, random: np.random.Generator) -> Measures:
        values, outcome = self._sample(random)
        train, test = np.split(values, [_TRAINING_ROWS])
        labels, test_labels = np.split(outcome, [_TRAINING_ROWS])
        m1, m2 = (round(size * (100 - self.block) / 100) for size in train.shape)
        table = Gappy.of(train, _theta(train.shape, random), m1, m2, random)
        if method == _DROPPED:
            shared = complete_pooled(MEAN, table.pooled[:, :m2])
            return {"auc": tuned_auc(shared, labels, test[:, :m2], test_labels)}
        if method == _KEPT:
            filled = np.where(np.isnan(table.pooled), complete(STACKED, table), table.pooled)
            return {"auc": tuned_auc(filled, labels, test, test_labels)}
        estimate = train if method == COMPLETE else complete(method, table)
        return {"nmse": table.nmse(estimate, train), "auc": tuned_auc(estimate, labels, test, test_labels)}

    def _sample(self, random: np.random.Generator) -> tuple[Floats, Bools]:
        """Logged and standardised. The sixth of the columns that best predict the outcome come last."""
        rows = random.choice(len(self.cohort.values), _TRAINING_ROWS + _TEST_ROWS, replace=False)
        values, outcome = self.cohort.values[rows], self.cohort.outcome[rows]
        if self.heterogeneity is not None:
            level = 1 + random.integers(-1, 2, (len(rows), 1)) * self.heterogeneity / 100
            values = values + random.normal(level * values.mean(axis=0), 0.1 * values.std(axis=0))
        logged = np.sign(values) * np.log1p(np.abs(values))
        values = (logged - logged.mean(axis=0)) / np.maximum(logged.std(axis=0), 1e-12)
        order = np.argsort(np.abs(outcome @ values))
        random.shuffle(order[: len(order) - len(order) // 6])
        return values[:, order], outcome


def _theta(shape: tuple[int, ...], random: np.random.Generator) -> Floats:
    """Rank four plus noise, which the paper's estimate of Θ does not allow for."""
    theta = np.sum([0.5 ** (3 * m) * rank_one_theta(shape, 0.2, random) for m in range(4)], axis=0)
    return np.asarray(random.normal(theta, np.linalg.norm(theta) / np.sqrt(theta.size) / 20))


def run(trials: Trials, report: Report, cases: Sequence[Case]) -> None:
    cohorts = [cohort for case in cases if (cohort := Cohort.of(case)).values.shape[1] >= 6]
    if not cohorts:
        print(
            f"No case has {_TRAINING_ROWS + _TEST_ROWS} rows complete in 6 columns: the protocol is skipped."
        )
        return
    rows = []
    with report.panels("protocol", len(cohorts), 3) as grid:
        for cohort, (errors, aucs, groups) in zip(cohorts, grid, strict=True):
            name = f"{cohort.name}, {cohort.values.shape[1]} columns"
            for method in _METHODS:
                blocks = [(size, _measure(trials, Protocol(cohort, size), method)) for size in _BLOCKS]
                curve(aucs, method, blocks, "auc", _STYLES.get(method))
                row = [name, method, str(blocks[0][1].count), *(f"{s.mean('auc'):.3f}" for _, s in blocks)]
                if method in (_KEPT, _DROPPED, COMPLETE):
                    rows.append(row + [""] * (len(_BLOCKS) + len(_HETEROGENEITY)))
                    continue
                mixed = [(h, _measure(trials, Protocol(cohort, 60, h), method)) for h in _HETEROGENEITY]
                curve(errors, method, blocks, "nmse")
                curve(groups, method, mixed, "nmse")
                rows.append(row + [f"{sample.mean('nmse'):.2f}" for _, sample in (*blocks, *mixed)])
            errors.set(xlabel="Missing block, %", ylabel="NMSE", xticks=_BLOCKS)
            aucs.set(xlabel="Missing block, %", ylabel="AUC", xticks=_BLOCKS, title=name)
            groups.set(xlabel="Heterogeneity h, %", ylabel="NMSE", xticks=_HETEROGENEITY)
    headings = [f"{measure}, block {size}%" for measure in ("AUC", "NMSE") for size in _BLOCKS]
    headings += [f"NMSE, h = {h}%" for h in _HETEROGENEITY]
    report.table("The paper's protocol for real data", ["Table", "Method", "Replicates", *headings], rows)


def _measure(trials: Trials, setting: Protocol, method: str) -> Sample:
    replicates = 3 if method == ITERATIVE else _REPLICATES  # it takes longer than all the others together
    return trials.repeat(setting, method, partial(setting.trial, method), replicates)
