"""The coefficients at which an exact analysis redraws, by Newton's method on the observed cells."""

from dataclasses import dataclass

import numpy as np

from macomss.analysis.compatibility import Compatibility
from macomss.analysis.exact.survey import Survey
from macomss.fitting.rounds import Steps, ask
from macomss.notices import Notice, notice
from macomss.numerics.arrays import Bools, Floats
from macomss.statistics.regression.expected_scores import ExpectedScores
from macomss.statistics.regression.redrawing.outcome_model import Fits, sides

_MOST_STEPS = 20
# Lengths of a last step, in standard errors. Of the third, only the part that acts through the draws counts.
_STARTED, _EXACT, _SETTLED = 5.0, 1.0, 0.5
_MOST_MISSING = 0.9  # of any direction's information, lest a rough estimate of it throw a step far off
_CERTAIN = 15.0  # log odds, for a site that has one outcome only


@dataclass(frozen=True)
class Settled:
    fits: Fits  # the estimate, and then one fit for each draw
    warnings: tuple[Notice, ...]


def settle(found: Survey, terms: Compatibility) -> Steps[Settled]:
    """The first steps are on plain draws. Where they are to find the shared model's view, they move only the
    coefficients that it has."""
    coefficients, design, extra = found.coefficients, terms.design, len(terms.features)
    count, linear = coefficients.intercepts, design.spec.family == "linear"
    intercepts = np.nan_to_num(found.intercepts())
    for site in coefficients.dropped:
        intercepts[site] = _CERTAIN if found.counts["outcome"][site] else -_CERTAIN
    shared = np.concatenate([np.ones(count, np.bool_), terms.linear_terms, np.ones(extra + 1, np.bool_)])
    values = np.tile(np.append(intercepts, np.zeros(len(shared) - count)), (sides(design), 1))
    centre = np.append(found.means, np.zeros(extra))
    scale = np.append(1 / np.diag(coefficients.whitening), np.ones(extra))
    fit = Fits(centre=centre, scale=scale, unit=found.unit, values=values, view=None)
    free = np.eye(values.size)
    if terms.fits_shared_view:  # which differs by its level alone, inside the subset and outside it
        own = np.tile(np.arange(len(shared)) < count, len(values))
        tied = np.tile(np.eye(len(shared))[:, count:][:, shared[count:]], (len(values), 1))
        fit, _, _ = yield from _solve(
            fit, np.hstack([free[:, own], tied]), coefficients.sites, linear, _EXACT
        )
        fit = fit.model_copy(update={"view": fit.values})
    else:
        fit, _, _ = yield from _solve(fit, free, coefficients.sites, linear, _STARTED)
    fit, covariance, warnings = yield from _solve(fit, free, coefficients.sites, linear, None)
    carried = np.zeros(values.shape, np.bool_)
    carried[:, count : count + len(design.terms)] = terms.untouched_terms
    random = np.random.default_rng(terms.model.summary.options.seed)
    doubts = np.vstack(
        [np.zeros(values.size), _doubts(covariance, carried.ravel(), random, design.spec.draws)]
    )
    fits = fit.model_copy(update={"values": (fit.values.ravel() + doubts).reshape(-1, len(shared))})
    return Settled(fits, warnings)


def _solve(
    fit: Fits, free: Floats, sites: tuple[str, ...], linear: bool, plain_until: float | None
) -> Steps[tuple[Fits, Floats, tuple[Notice, ...]]]:
    """Along the columns of `free`. It gives the fit, its covariance, and what went wrong."""
    values = accepted = fit.values
    last, root, done, weighed = np.inf, np.zeros((values.size, 0)), False, plain_until is None
    for _ in range(_MOST_STEPS):
        question = ExpectedScores(fit=fit.model_copy(update={"values": values}), weighed=weighed)
        totals = yield from ask("Fitting the draws to the formula", question)
        score, complete, missing = question.read(totals, sites)
        basis, lost = _directions(free.T @ complete @ free, free.T @ missing @ free)
        directions = free @ basis / np.sqrt(1 - lost)
        along = directions.T @ score
        if totals["declined"][0] > 0.5 or np.linalg.norm(along) > max(2 * last, _STARTED):
            values = (values + accepted) / 2
            continue
        root, accepted, last = directions, values, float(np.linalg.norm(along))
        step = root @ along
        if linear:  # the step is in the variance, of which the slopes' own step explains a part
            spread = np.arange(values.size) % values.shape[1] == values.shape[1] - 1
            explained = (step * score * ~spread).reshape(values.shape).sum(axis=1)
            together = (free @ free.T)[np.ix_(spread, spread)]  # the sides that share a variance
            rows = np.maximum(together @ np.diag(complete)[spread] / 2, 1.0)
            ratio = 1 + 2 * step[spread] - together @ explained / rows
            step[spread] = np.log(np.maximum(ratio, 0.25 if weighed else 1e-12)) / 2
        values = values + step.reshape(values.shape)
        done = bool(
            np.linalg.norm(lost * along) < _SETTLED if plain_until is None else linear or last < plain_until
        )
        if done:
            break
    warnings = [notice("draws-unsettled")] if not done else []
    if totals["unsuited"][0] > 0.5:
        warnings.append(notice("outcome-beyond-draws"))
    return fit.model_copy(update={"values": values}), root @ root.T, tuple(warnings)


def _directions(complete: Floats, missing: Floats) -> tuple[Floats, Floats]:
    """Directions with a complete information of 1, and the share of it that each loses to the blanks."""
    diagonal = np.diag(complete)
    scale = (diagonal > 1e-14 * diagonal.max()) / np.sqrt(np.maximum(diagonal, 1e-300))
    sizes, axes = np.linalg.eigh(complete * scale * scale[:, None])
    basis = scale[:, None] * axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
    lost, turn = np.linalg.eigh(basis.T @ missing @ basis)
    return basis @ turn, np.clip(lost, 0.0, _MOST_MISSING)


def _doubts(covariance: Floats, carried: Bools, random: np.random.Generator, count: int) -> Floats:
    """Draws of the coefficients whose doubt is not `carried`. The rest follow, where they correlate."""
    sd = np.sqrt(np.diag(covariance))
    own = np.flatnonzero(~carried & (sd > 0))
    sizes, axes = np.linalg.eigh(covariance[np.ix_(own, own)] / np.outer(sd[own], sd[own]))
    kept = sizes > 1e-9
    inverse_root = (axes[:, kept] / np.sqrt(sizes[kept])) @ axes[:, kept].T
    normal = random.standard_normal((count, len(sd)))[:, own]
    return np.asarray(normal @ inverse_root @ (covariance[own] / sd[own, None]))
