"""An exact analysis's redraws at one site: the sums that settle its coefficients, and then the draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from macomss.formulas.design import Block
from macomss.numerics.arrays import Bools, Floats
from macomss.numerics.kernels.hashing import uniforms
from macomss.statistics.regression.cohort import Cohort
from macomss.statistics.regression.disclosure import ROWS_PER_TERM, isolating_term
from macomss.statistics.regression.redrawing.baseline import Baseline
from macomss.statistics.regression.redrawing.candidates import Candidates, modelled
from macomss.statistics.regression.redrawing.outcome_model import OutcomeModel
from macomss.statistics.regression.redrawing.tilt import improved

_BASELINE_STEPS = 2  # the hazard and the weights depend on each other, but only weakly
_TILT_STEPS = 6
_FAR = 2.0  # of the site's standard errors
_PIECE = 8192  # rows


class Redrawer:
    def __init__(self, cohort: Cohort, mixed: Cohort, smallest_cell: int) -> None:
        """`mixed` has the same draws, dealt anew for each row."""
        self._cohort, design = cohort, cohort.design
        values = np.hstack([cohort.values[:, cohort.complete], mixed.filled(0, shifted=False)])
        block, outside = modelled(cohort, values, everyone=bool(design.spec.subset))
        others = _standardised(block.at(outside))
        allowed = len(others.y) >= max(ROWS_PER_TERM * len(design.terms), smallest_cell) and (
            smallest_cell == 1 or isolating_term([others]) is None
        )
        self._allowed = allowed
        self._everyone = allowed and bool(cohort.blank[sorted(design.subset_columns - cohort.pinned)].any())
        plain, complete = (
            ~outside | allowed,
            (~outside | self._everyone) & (block.rows < len(cohort.complete)),
        )
        self._plain, self._complete = (
            (block.at(plain), outside[plain]),
            (block.at(complete), outside[complete]),
        )
        assert cohort.proposer is not None
        # A subset's rows would have the model's moments only with the others.
        self._base = cohort.proposer.uninformed if self._everyone or not design.spec.subset else None
        if self._base is not None:
            self._moments = cohort.proposer.moments(values[:, self._complete[0].rows]).sum(axis=1)
        self._made: tuple[bytes, Candidates] | None = None

    def isolating_term(self, model: OutcomeModel) -> int | None:
        """As for an ordinary step, under the weights that these coefficients give one plain draw."""
        block, outside = self._plain
        variance = self._with_baseline(model).by_row(block, outside)[2]
        for side in (~outside, outside)[: 1 + outside.any()]:
            own, weights = _standardised(block.at(side)), variance[side]
            gram = (own.x * weights) @ own.x.T
            # With no weight on any row, the score would be a threshold test.
            if not np.isfinite(gram).all() or (gram[0, 0] < 1e-9 and np.ptp(own.y)):
                return 0
            if (term := isolating_term([own], gram, weights)) is not None:
                return min(term, len(model.design.terms) - 1)
        return None

    def sums(self, model: OutcomeModel, *, weighed: bool) -> tuple[Floats, bool]:
        """The expected score, beside the information of complete rows and the part that blanks take from it
        (Louis, 1982). Unless `weighed`, of the plain draws.

        The flag says that a row suits none of its candidates, and so pulls the estimate far.
        """
        model, tilt = self._adapted(model) if weighed else (self._with_baseline(model), None)
        size = model.values.size
        score, complete, missing = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        by_row = [np.zeros((size, 0))]
        for block, outside, weights in [(*self._complete, None)] if weighed else self._plain_draws():
            for start in range(0, len(outside), _PIECE):
                at = slice(start, start + _PIECE)
                own = np.ones(len(outside[at])) if weights is None else weights[at]
                score += _scores(model, block.at(at), outside[at], own, complete) @ own
        for pool, ratios in self._candidates(model).weighed(model, tilt) if weighed else ():
            weights = ratios / len(ratios)
            flat = weights.ravel()[pool.places]
            scores = _scores(model, pool.block, pool.outside, flat, complete)
            means = np.einsum("ikj,kj->ij", pool.spread(scores), weights)
            score += means.sum(axis=1)
            by_row.append(means)
            missing += (scores * flat) @ scores.T - means @ means.T
        pulled = model.design.spec.family == "linear" and _pulls_far(np.hstack(by_row), complete)
        if model.baseline:
            whole, observed = (_profiled(each, len(model.values)) for each in (complete, complete - missing))
            complete, missing = whole, whole - observed
            score[:: model.values.shape[1]] = 0.0
        return np.column_stack([score, complete, missing]), pulled

    def redrawn(self, central: OutcomeModel, *by_draw: OutcomeModel) -> Cohort:
        central, tilt = self._adapted(central)
        others = [replace(each, baseline=central.baseline) for each in by_draw]
        return replace(self._candidates(central).redrawn(central, others, tilt=tilt), proposer=None)

    def _plain_draws(self) -> Iterator[tuple[Block, Bools, Floats | None]]:
        """With uneven weights, or their mean would differ from that of the redraws by a few rows alone."""
        cohort, (block, outside) = self._cohort, self._plain
        complete = block.rows < len(cohort.complete)
        yield block.at(complete), outside[complete], None
        weights = 1 + uniforms(cohort.keys[cohort.incomplete], np.uint64(5), cohort.draws)
        weights /= weights.sum(axis=1, keepdims=True)
        for draw in range(cohort.draws):
            block, outside = modelled(cohort, cohort.filled(draw, shifted=False), everyone=self._allowed)
            yield block, outside, weights[block.rows, draw]

    def _candidates(self, model: OutcomeModel) -> Candidates:
        view = None if model.view is None else replace(model, values=model.view)
        key = view.values.tobytes() if view else b""
        if self._made is None or self._made[0] != key:
            self._made = key, Candidates(self._cohort, view, everyone=self._everyone)
        return self._made[1]

    def _with_baseline(self, model: OutcomeModel) -> OutcomeModel:
        """From the plain draw."""
        if model.design.spec.family != "cox":
            return model
        block, outside = self._plain
        baseline = Baseline(block, len(model.design.strata) * len(model.values))
        _add_to_baseline(model := replace(model, baseline=baseline), block, outside, np.ones(len(outside)))
        baseline.update()
        return model

    def _adapted(self, model: OutcomeModel) -> tuple[OutcomeModel, Floats | None]:
        """With what the site fits itself: Cox's baseline, and the tilt of a model that lacks the outcome."""
        model, tilt, base = self._with_baseline(model), None, self._base
        for _ in range(_BASELINE_STEPS * bool(model.baseline) if base is None else _TILT_STEPS):
            sums, rows = np.zeros(1), float(len(self._complete[1]))
            if model.baseline:
                _add_to_baseline(model, *self._complete, np.ones(len(self._complete[1])))
            for pool, ratios in self._candidates(model).weighed(model, tilt):
                weights = (ratios / len(ratios)).ravel()[pool.places]
                if model.baseline:
                    _add_to_baseline(model, pool.block, pool.outside, weights)
                if base is not None:
                    sums, rows = sums + pool.moments @ weights, rows + weights.sum()
            if model.baseline:
                model.baseline.update()
            if base is not None:
                tilt = improved(
                    np.zeros(len(base)) if tilt is None else tilt, base, self._moments + sums, rows
                )
        return model, tilt


def _add_to_baseline(model: OutcomeModel, block: Block, outside: Bools, weights: Floats) -> None:
    assert model.baseline
    model.baseline.add(block, model.groups(block, outside), weights, model.predictor(block, outside))


def _scores(
    model: OutcomeModel, block: Block, outside: Bools, weights: Floats, information: Floats
) -> Floats:
    """Coefficients × rows. The rows' weighted information is added to the matrix."""
    _, residual, variance, by_spread = model.by_row(block, outside)
    z, width = block.x.copy(), model.values.shape[1]
    z[1:] -= model.centre[:, None]
    z[1:] /= model.scale[:, None]
    scores = np.zeros((model.values.size, len(outside)))
    for side in range(1 + outside.any()):
        here, at = outside == side, slice(side * width, (side + 1) * width - 1)
        np.multiply(z, residual * here, out=scores[at])
        scores[at.stop] = by_spread * here
        information[at, at] += (z * (variance * weights * here)) @ z.T
        information[at.stop, at.stop] += 2 * (weights @ here) * (model.design.spec.family == "linear")
    return scores


def _pulls_far(scores: Floats, information: Floats) -> bool:
    inverse = np.linalg.pinv(np.nan_to_num(information, posinf=0.0, neginf=0.0), hermitian=True)
    return bool((np.einsum("ij,ij->j", scores, inverse @ scores) > _FAR**2).any())


def _profiled(information: Floats, sides: int) -> Floats:
    """Less what the intercepts take, for which a baseline hazard stands."""
    at = np.arange(0, len(information), len(information) // sides)
    rest = information - information[:, at] @ np.linalg.pinv(information[np.ix_(at, at)]) @ information[at]
    rest[at], rest[:, at] = 0.0, 0.0
    return rest


def _standardised(block: Block) -> Block:
    """Centred, so that a check of leverage keeps its digits."""
    return replace(block, x=block.x - np.append(0.0, block.x[1:].sum(axis=1) / max(len(block.y), 1))[:, None])
