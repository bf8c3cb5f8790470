"""The analysis rehearsed on synthetic patients from the released model, which costs no budget.

It gives a private analysis its start and its scale, and tells how much the draws disagree.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from macomss.analysis.coefficients import Coefficients, FitError, check_independent
from macomss.analysis.cohorts.drawing import cohort_of
from macomss.analysis.cohorts.proposals import SYNTHETIC_ROWS, Proposals
from macomss.analysis.cohorts.sources import in_study_terms
from macomss.analysis.compatibility import Compatibility
from macomss.analysis.private.steps import Position, SiteCoefficients
from macomss.columns.names import match
from macomss.columns.summary import Column
from macomss.columns.table import Cells, LocalColumn, MemoryTable
from macomss.filling.filler import Filler
from macomss.filling.site_model import SiteModel
from macomss.formulas.design import Block, Design
from macomss.model.model import Model
from macomss.model.within import Within
from macomss.numerics.arrays import Floats
from macomss.numerics.symmetric import inverse_root
from macomss.options import FillOptions
from macomss.statistics.private.regression import say_of
from macomss.statistics.regression.cohort import Cohort
from macomss.statistics.regression.families import by_row, derivatives

DRAWS = 30
_TAIL = 0.01  # of a column, at each end
_ROWS = (2000, 10_000)  # the fewest and the most
_TIMES, _MOST_CELLS = 8, 1_000_000  # rows for each patient, to know the moments of the covariates


@dataclass(frozen=True)
class Rehearsal:
    coefficients: Coefficients
    start: Floats
    unit: float
    rows: float  # expected in the subset
    weight: float  # a row's mean V(μ)
    whitened: Block  # the synthetic patients
    binary: bool  # whether their events were all 0 or 1
    knows_outcome: bool  # if not, the slopes start at 0
    cohorts: dict[str, Cohort]
    spreads: dict[tuple[str, ...], Floats] = field(default_factory=dict)  # what `between` has found, by sites

    @property
    def level(self) -> float:
        """The logarithm of the mean of exp(slopes · z)."""
        slopes = self.start[self.coefficients.intercepts :]
        return float(logsumexp(slopes @ self.whitened.x[1:]) - np.log(len(self.whitened.y)))

    def lost(self, reach: float) -> Floats:
        """For each term, the share of its information that the weights of a private analysis take away."""
        family, block = self.coefficients.design.spec.family, self.whitened
        variance = np.full(len(block.y), 1.0 if family == "linear" else 1 / 4)
        if family == "logistic":
            variance = by_row(family, block, self.start[self.coefficients.intercepts - 1 :] @ block.x, 1.0)[2]
        weights = say_of(family, (block.x**2).sum(axis=0), variance, reach)
        influence = (self.coefficients.whitening.T @ block.x[1:]) ** 2 * variance
        return np.asarray(influence @ (1 - weights) / np.maximum(influence.sum(axis=1), 1e-300))


def rehearse(design: Design, model: Model, sites: tuple[str, ...]) -> Rehearsal:
    """The model keeps its last one, since choosing ε runs the same analysis many times."""
    key = design.spec, sites, design.columns, design.names, design.event
    if (kept := model.cache.get("rehearsal")) is None or kept[0] != key:
        kept = model.cache["rehearsal"] = key, _rehearsal(design, model, sites)
    found: Rehearsal = kept[1]
    return found


def _rehearsal(design: Design, model: Model, sites: tuple[str, ...]) -> Rehearsal:
    family, total = design.spec.family, max(float(model.pattern_rows.sum()), 1.0)
    share, known = float(np.clip(total / 3, *_ROWS)) / total, not Compatibility(design, model).kept
    small, longer = _as_if_fitted_on(model, share), design.with_draws(DRAWS)
    cohorts = {
        site: _synthetic(longer, small, site, np.random.default_rng(at)) for at, site in enumerate(sites)
    }
    first = Block.joined([_completed(cohort, 0) for cohort in cohorts.values()])
    if len(first.y) < 3 * len(first.x):
        raise FitError("By the study's model, too few patients are in the subset for a private analysis.")
    binary = np.isin(first.y, (0, 1)) | (not known or family in ("linear", "poisson"))
    if np.mean(binary) < 0.9:
        name = design.outcome_name
        raise FitError(
            f"By the study's model, the outcome {name} is not always 0 or 1. Name the event, as in ({name} "
            "== 2). If it is, noise has hidden that: declare it binary in the schema, and start a new run."
        )
    first, weights = _possible(design, first), np.ones(len(first.y))
    coefficients, start, unit = _whitened(design, sites, first, weights), np.zeros(len(first.x)), 1.0
    if known:
        own = _on_scale(coefficients, first)
        weights = derivatives(family, [own], _fit(design, own)[0]).weights
        coefficients = _whitened(design, sites, first, weights + 0.02 * weights.mean() + 1e-12)
        start, unit = _fit(design, _on_scale(coefficients, first))
    return Rehearsal(
        coefficients,
        np.append(np.full(coefficients.intercepts, start[0]), start[1:]),
        unit,
        len(first.y) / share,
        float(weights.mean()),
        _on_scale(coefficients, first),
        bool(np.all(binary)),
        known,
        cohorts,
    )


def model_moments(terms: Compatibility, *, everyone: bool) -> Floats:
    """Of the model's own rows, so many that their own chance hardly counts. The model keeps the last."""
    model, design = terms.model, terms.design
    key = design.spec, design.columns, terms.blanks_depend, everyone
    if (kept := model.cache.get("moments")) is None or kept[0] != key:
        columns = tuple(LocalColumn(name=c.name, labels=c.labels) for c in model.summary.columns)
        nobody = MemoryTable(columns, Cells(np.zeros((0, len(columns))), np.zeros(0, np.uint64)))
        proposals = Proposals(nobody, terms, SiteModel.bare(model, ""))
        rows = min(_TIMES * model.summary.rows, _MOST_CELLS // len(columns))
        values = proposals.synthetic(max(rows, SYNTHETIC_ROWS))
        found = proposals.moments(values if everyone else values[:, design.in_subset(values)])
        kept = model.cache["moments"] = key, found
    moments: Floats = kept[1]
    return moments


def between(rehearsal: Rehearsal, position: Position) -> Floats:
    """The covariance of the reported coefficients between draws, in standard errors within one.

    Where the model has not seen the outcome, the synthetic patients get theirs from the `position`.
    """
    if rehearsal.knows_outcome and (found := rehearsal.spreads.get(position.coefficients.sites)) is not None:
        return found
    design, sites = rehearsal.coefficients.design, position.coefficients.sites
    coefficients, random = replace(rehearsal.coefficients, sites=sites), np.random.default_rng(0)
    draws = [
        [_possible(design, _completed(rehearsal.cohorts[site], m)) for m in range(DRAWS)] for site in sites
    ]
    start, unit = rehearsal.start[rehearsal.coefficients.intercepts - 1 :], rehearsal.unit
    if not rehearsal.knows_outcome:
        draws = [_with_outcomes(blocks, position, at, random) for at, blocks in enumerate(draws)]
        start, unit = _fit(design, _on_scale(coefficients, Block.joined([own[0] for own in draws])))
    steps, variances = [], []
    for blocks in zip(*draws, strict=True):
        sums = [
            derivatives(design.spec.family, [_on_scale(coefficients, own)], start, unit) for own in blocks
        ]
        score, information = coefficients.gathered([(each.score, each.information) for each in sums])
        inverse = coefficients.reported @ np.linalg.inv(information + 0.1 * np.eye(len(score)))
        steps.append(inverse @ score)
        variances.append((inverse * coefficients.reported).sum(axis=1))
    found = np.atleast_2d(np.cov(np.transpose(steps / np.sqrt(np.mean(variances, axis=0)))))
    rehearsal.spreads[sites] = found
    return found


def _with_outcomes(
    draws: list[Block], position: Position, site: int, random: np.random.Generator
) -> list[Block]:
    """One site's draws, with outcomes that follow from the first, which stands for the truth."""
    coefficients, truth = position.coefficients, draws[0]
    slopes = position.values[coefficients.intercepts :] @ _on_scale(coefficients, truth).x[1:]
    outcomes = position.simulated(position.values[site % coefficients.intercepts] + slopes, random)
    order, found = np.argsort(truth.rows), []
    for block in draws:
        known = block.at(np.isin(block.rows, truth.rows))
        at = order[np.searchsorted(truth.rows, known.rows, sorter=order)]
        found.append(replace(known, **{name: values[at] for name, values in outcomes.items()}))
    return found


def _as_if_fitted_on(model: Model, share: float) -> Model:
    """As uncertain as this share of the rows would leave it, so that the two variances keep their ratio."""
    within = model.within and Within(
        features=model.within.features, fit=model.within.fit, pairs=model.within.pairs * share
    )
    return model.changed(
        observed=model.observed * share, pattern_rows=model.pattern_rows * share, within=within
    )


def _whitened(design: Design, sites: tuple[str, ...], block: Block, weights: Floats) -> Coefficients:
    """A scale on which these rows' information is about the same in every direction."""
    centre = np.average(block.x[1:], axis=1, weights=weights)
    covariance = np.atleast_2d(np.cov(block.x[1:], aweights=weights))
    # A level too rare to turn up here is left to the real sums.
    sd = np.where(np.ptp(block.x[1:], axis=1) > 0, np.sqrt(np.diag(covariance)), 0.05)
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    found = SiteCoefficients(design, sites, centre, inverse_root(correlation + 1e-6 * np.eye(len(sd))) / sd)
    check_independent(found, block_diag(np.eye(found.intercepts), correlation))
    return found


def _on_scale(coefficients: Coefficients, block: Block) -> Block:
    z = coefficients.whitening @ (block.x[1:] - coefficients.centre[:, None])
    return replace(block, x=np.vstack([block.x[0], z]))


def _synthetic(design: Design, model: Model, site: str, random: np.random.Generator) -> Cohort:
    """Whole rows are drawn from nothing, and then blanked as the site's are."""
    layout, pattern = model.layout, model.layout.pattern_of[site]
    rows = max(round(model.pattern_rows[pattern] / len(layout.sites_with(pattern))), 20)
    held = {name for name, has in zip(layout.names, layout.has[layout.sites.index(site)], strict=True) if has}
    columns = tuple(
        LocalColumn(name=c.name, labels=c.labels) for c in model.summary.columns if c.name in held
    )
    keys, own = random.integers(0, 2**63, rows).astype(np.uint64), SiteModel.bare(model, site)
    empty = Cells(np.full((rows, len(columns)), np.nan), keys)
    cells = Filler(own, columns, FillOptions()).draw(empty, DRAWS + 1).values[:, : len(columns)]
    shares = {each.column: each.blank_share for each in model.summary.trust if each.site == site}
    cells = np.where(random.random(cells.shape) < [shares.get(c.name, 0.0) for c in columns], np.nan, cells)
    found = match([column.name for column in design.columns], [column.name for column in columns])
    values = np.array(
        [
            np.full(rows, np.nan) if at is None else in_study_terms(cells[:, at], columns[at], column)
            for column, at in zip(design.columns, found, strict=True)
        ]
    )
    terms = Compatibility(design, model, private=True)
    for at in terms.kept:
        values[at] = _stand_in(design.columns[at], rows, random)
    table, blank = MemoryTable(columns, Cells(np.ascontiguousarray(cells), keys)), np.isnan(values)
    cohort = cohort_of(Proposals(table, terms, own), values, blank)
    low, high = np.array([_usual_range(model, column) for column in design.columns]).T
    fills = [np.clip(each, *limits) for each, *limits in zip(cohort.fills, low, high, strict=True)]
    return replace(cohort, values=np.clip(cohort.values, low[:, None], high[:, None]), fills=fills)


def _usual_range(model: Model, column: Column) -> tuple[float, float]:
    """A noisy model knows little of a far tail. A few wild values would set the scale of the analysis, though
    it gives such patients little weight."""
    if model.distributions and column.name in model.layout.names and not (column.labels or column.codes):
        found = model.distributions[model.layout.names.index(column.name)]
        usual = found.values[
            (np.cumsum(found.shares) > _TAIL) & (np.cumsum(found.shares[::-1]) > _TAIL)[::-1]
        ]
        if len(usual) > 1:
            return float(usual[0]), float(usual[-1])
    return -np.inf, np.inf


def _stand_in(column: Column, rows: int, random: np.random.Generator) -> Floats:
    """For a column that the model has not seen. Numbers are of every size, so that a subset keeps some."""
    if levels := column.codes or range(len(column.labels or ())):
        return np.asarray(random.choice(levels, rows), np.float64)
    return np.exp(random.uniform(-3, 10, rows))


def _completed(cohort: Cohort, draw: int) -> Block:
    block = Block.joined([cohort.complete_block(), cohort.drawn_block(draw)])
    return block.at(block.defined)


def _possible(design: Design, block: Block) -> Block:
    """With outcomes that the family allows. A noisy model's need not be."""
    family = design.spec.family
    if family == "linear":
        return block
    return replace(
        block, y=np.maximum(block.y, 0.0) if family == "poisson" else np.where(block.y > 0.5, 1.0, 0.0)
    )


def _fit(design: Design, block: Block) -> tuple[Floats, float]:
    """With a slight ridge, since only a start is needed. A linear model's is in units of its residual."""
    family, values = design.spec.family, np.zeros(len(block.x))
    ridge = np.append(1e-3, np.full(len(values) - 1, 0.5))
    if family == "poisson":
        values[0] = np.log(block.y.sum() + 0.5) - logsumexp(block.offset)
    for _ in range(10):
        sums = derivatives(family, [block], values)
        step = np.linalg.solve(sums.information + np.diag(ridge), sums.score - ridge * values)
        values = values + step / (max(1.0, np.abs(step).max()) if family in ("poisson", "cox") else 1.0)
    unit = max(float(np.sqrt(sums.pearson / len(block.y))), 1e-12) if family == "linear" else 1.0
    return values / unit, unit
