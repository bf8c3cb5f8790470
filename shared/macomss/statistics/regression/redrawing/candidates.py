"""Each incomplete row's candidates, and their weights. Both depend on that patient and the request alone.

The shared model proposes whole rows. It has its own idea q(y | x) of the outcome, which a weight of
p(y | x) / q(y | x) exchanges for the analysis's. What other columns say of a blank stays as it was.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from macomss.formulas.design import Block
from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.hashing import uniforms
from macomss.statistics.regression.cohort import Cohort, Proposer

# The log-likelihood of each row of a block, given which are outside the subset. NaN where it has no view.
Likelihood = Callable[[Block, Bools], Floats]

# Few candidates pull a row toward the shared model, by about the square of their weights' variance over their
# number. So a row gets the first of these numbers that keeps that ratio below _UNEVEN.
_COUNTS, _UNEVEN = (16, 80, 400), 0.025
# Candidates that only tell the variance. If a row's own told it, a heavy one would bring in more and so be
# thinned out, which pulls toward the shared model again.
_PILOTS = 10
# A fitted view that finds one of the sampler's candidates this much less likely than another, in logarithms,
# is not the sampler's there. The family fits ill, and the ratio of two of its fits would mean nothing.
_ABSURD = 8.0
_PIECE = 1 << 15  # candidates at a time
_KEPT_BYTES = 256 << 20


@dataclass(frozen=True)
class Pool:
    """Some rows' candidates. The first are the cohort's own draws."""

    rows: Ints  # among the cohort's incomplete ones
    values: Floats  # columns × candidates × rows
    block: Block  # of the candidates that the formula can take
    places: Ints  # theirs, among all of the candidates × rows
    outside: Bools
    evidence: Floats  # their log q(y | x)
    start: Floats  # candidates × rows: their weights as draws of the shared model
    proposer: Proposer

    @cached_property
    def moments(self) -> Floats:
        return self.proposer.moments(np.take(self.values.reshape(len(self.values), -1), self.places, axis=1))

    @property
    def size(self) -> int:
        """In bytes, roughly."""
        moments = vars(self).get("moments", self.evidence)
        return int(self.values.nbytes + self.block.x.nbytes + 7 * self.evidence.nbytes + moments.nbytes)

    def spread(self, by_block: Floats, other: float = 0.0) -> Floats:
        """As candidates × rows, on the last axes."""
        count, rows = self.values.shape[1:]
        if len(self.places) < count * rows:
            by_block, given = np.full((*by_block.shape[:-1], count * rows), other), by_block
            by_block[..., self.places] = given
        return by_block.reshape(*by_block.shape[:-1], count, rows)

    def ratios(self, likelihood: Likelihood, tilt: Floats | None) -> Floats:
        """Weights with a mean of 1 in each row. One that the analysis has no view of stays as it starts."""
        with np.errstate(all="ignore"):
            scores = likelihood(self.block, self.outside) - self.evidence
            scores = self.spread(scores if tilt is None else scores + tilt @ self.moments, np.nan)
            known = np.isfinite(scores)
            scores[~known] = -np.inf
            ratios = np.exp(scores - scores.max(axis=0)) * self.start
            ratios /= ratios.sum(axis=0)
            # Each against the others, which takes out the first order of the pull (Skare et al., 2003).
            ratios /= 1.05 - ratios
            start = self.start / self.start.mean(axis=0)
            ratios *= (start * known).sum(axis=0) / ratios.sum(axis=0)
            return np.asarray(np.where(known, ratios, start))


class Candidates:
    """`view` is q, unless the cohort's proposer knows that itself.

    With `everyone`, rows outside the subset have a likelihood too, so that it can tell who is in it.
    """

    def __init__(self, cohort: Cohort, view: Likelihood | None = None, *, everyone: bool = False) -> None:
        self.cohort, self._view, self._everyone = cohort, view, everyone
        self._blank = cohort.blank[:, cohort.incomplete]
        self._own = _Fills(self._blank.shape, range(cohort.draws))
        self._own.add(self._blank, cohort.fills)
        self._counts = np.array([cohort.draws, *(count for count in _COUNTS if count > cohort.draws)])
        self._more = [_Fills(self._blank.shape, range(*ends)) for ends in pairwise(self._counts.tolist())]
        self._weights = _Fills(self._blank.shape, range(*self._counts[-2:]))  # of the last of those
        self._pilots = _Fills(self._blank.shape, range(self._counts[-1], self._counts[-1] + _PILOTS))
        self._kept: dict[tuple[int, bytes], Pool] = {}

    def weighed(self, likelihood: Likelihood, tilt: Floats | None) -> Iterator[tuple[Pool, Floats]]:
        """Pools, and their ratios. Each row is in one."""
        earlier, self._kept, room = self._kept, {}, _KEPT_BYTES

        def pools(rows: Ints, parts: Sequence[_Fills]) -> Iterator[tuple[Pool, Floats]]:
            nonlocal room
            self._draw(rows, parts)
            count = sum(len(part.numbers) for part in parts)
            for start in range(0, len(rows), size := max(_PIECE // count, 1)):
                key = parts[-1].numbers.stop, rows[start : start + size].tobytes()
                pool = earlier.pop(key, None) or self._pool(rows[start : start + size], parts)
                yield pool, pool.ratios(likelihood, tilt)
                if (room := room - pool.size) > 0:
                    self._kept[key] = pool

        needed = np.zeros(self._blank.shape[1])
        for pool, ratios in pools(np.arange(len(needed)), [self._pilots]):
            needed[pool.rows] = np.maximum(ratios.var(axis=0) / _UNEVEN, _COUNTS[0])
        tiers = np.searchsorted(self._counts[:-1], needed)
        for tier in np.unique(tiers):
            yield from pools(np.flatnonzero(tiers == tier), [self._own, *self._more[:tier]])

    def redrawn(
        self, likelihood: Likelihood, by_draw: Sequence[Likelihood] = (), *, tilt: Floats | None
    ) -> Cohort:
        """A draw stays if its ratio allows, and else gives way to a candidate that has weight to spare.

        So as few cells change as can, and draws keep the shared model's doubt about its own parameters.
        """
        cohort, fills = self.cohort, self._own.values.copy()
        for pool, ratios in self.weighed(likelihood, tilt):
            shares = uniforms(cohort.keys[cohort.incomplete[pool.rows]], np.uint64(3), 2 * cohort.draws).T
            columns, rows = np.nonzero(self._blank[:, pool.rows])
            cells, spare = self._own.places[columns, pool.rows[rows]], _spare(ratios)
            for draw in range(cohort.draws):
                if by_draw:
                    spare = _spare(ratios := pool.ratios(by_draw[draw], tilt))
                other = (spare[:-1] < shares[2 * draw] * spare[-1]).sum(axis=0)
                picks = np.where(shares[2 * draw + 1] < ratios[draw], draw, other)
                fills[draw, cells] = pool.values[columns, picks[rows], rows]
        ends = np.cumsum(self._blank.sum(axis=1))[:-1]
        return replace(cohort, fills=np.split(fills, ends, axis=1))

    def _draw(self, rows: Ints, parts: Sequence["_Fills"]) -> None:
        """What these rows lack of the parts."""
        cohort = self.cohort
        assert cohort.proposer is not None
        for part in parts:
            wanted = np.zeros(self._blank.shape, np.bool_)
            wanted[:, rows] = self._blank[:, rows] & (part.places[:, rows] < 0)
            if not wanted.any():
                continue
            blank = np.zeros(cohort.blank.shape, np.bool_)
            blank[:, cohort.incomplete] = wanted
            if part is self._more[-1]:  # for rows whose outcome calls for what the shared model seldom draws
                fills, weights = cohort.proposer.wide_fills(blank, part.numbers)
                self._weights.add(wanted, weights)
            else:
                fills = cohort.proposer.fills(blank, part.numbers)
            part.add(wanted, fills)

    def _pool(self, rows: Ints, parts: Sequence["_Fills"]) -> Pool:
        cohort, in_table = self.cohort, self.cohort.incomplete[rows]
        assert cohort.proposer is not None
        columns, at = np.nonzero(self._blank[:, rows])
        drawn = np.vstack([each.of(columns, rows[at]) for each in parts])
        pinned = np.isin(columns, list(cohort.pinned))
        drawn[:, pinned] = self._own.of(columns[pinned], rows[at[pinned]])[:1]
        values = np.repeat(cohort.values[:, None, in_table], len(drawn), axis=1)
        values[columns, :, at] = drawn.T
        flat = values.reshape(len(values), -1)
        block, outside = modelled(cohort, flat, everyone=self._everyone)
        places = block.rows
        taken = flat if len(places) == flat.shape[1] else np.take(flat, places, axis=1)
        # A fitted view is near the sampler's own, but not near enough where the weights are uneven.
        even = len(parts) == 1 or parts[-1].numbers.stop == _COUNTS[0]
        evidence = None if self._view and even else cohort.proposer.evidence(taken, outside)
        if evidence is None:
            evidence = self._viewed(block, outside, places % len(rows))
        start = np.ones(values.shape[1:])
        if parts[-1] is self._more[-1]:
            weights = np.where(pinned, 1.0, self._weights.of(columns, rows[at]))
            np.multiply.at(start[-len(weights) :].T, at, weights.T)
        block = replace(block, rows=in_table[places % len(rows)])
        return Pool(rows, values, block, places, outside, evidence, start, cohort.proposer)

    def _viewed(self, block: Block, outside: Bools, rows: Ints) -> Floats:
        found = self._view(block, outside) if self._view else np.zeros(len(rows))
        np.fmax.at(best := np.full(rows.max(initial=0) + 1, -np.inf), rows, found)
        return np.where(found < best[rows] - _ABSURD, np.nan, found)


def modelled(cohort: Cohort, values: Floats, *, everyone: bool) -> tuple[Block, Bools]:
    """The rows that the formula can take, with the proposer's features after its terms, and which of them are
    outside the subset."""
    design, count = cohort.design.without_subset() if everyone else cohort.design, values.shape[1]
    block = design.block(values, np.zeros(values.shape, np.bool_), np.arange(count))
    if cohort.proposer and len(features := cohort.proposer.features(values)):
        block = replace(block, x=np.vstack([block.x, features[:, block.rows]]))
    usable, outside = block.defined, np.zeros(len(block.y), np.bool_)
    if everyone and cohort.proposer:  # a subset is often there to keep out values that cannot be right
        outside, family = ~cohort.design.in_subset(values)[block.rows], design.spec.family
        possible = family == "linear" or (block.y >= 0 if family == "poisson" else np.isin(block.y, (0, 1)))
        usable &= ~outside | (possible & cohort.proposer.ordinary(values)[block.rows])
    return (block, outside) if usable.all() else (block.at(usable), outside[usable])


class _Fills:
    """Candidates for some of the blank cells."""

    def __init__(self, shape: tuple[int, ...], numbers: range) -> None:
        self.numbers, self.places, self.values = numbers, np.full(shape, -1), np.zeros((len(numbers), 0))

    def add(self, cells: Bools, fills: Sequence[Floats]) -> None:
        self.places[cells] = self.values.shape[1] + np.arange(cells.sum())
        self.values = np.hstack([self.values, *fills])

    def of(self, columns: Ints, rows: Ints) -> Floats:
        return np.take(self.values, self.places[columns, rows], axis=1)


def _spare(ratios: Floats) -> Floats:
    return np.cumsum(np.maximum(ratios - 1, 1e-12), axis=0)
