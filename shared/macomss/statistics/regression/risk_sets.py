"""Who is at risk at each of a site's event times, and Cox's sums over them. No time leaves this module."""

from collections.abc import Iterator

import numpy as np

from macomss.formulas.design import Block
from macomss.numerics.arrays import Bools, Floats, Ints

ROUNDING = 1.5e-8  # times that differ by this share of their size are tied, as in R's survival


class RiskSets:
    """Of some rows, each of which is at risk after its entry, up to and at its time."""

    def __init__(self, entry: Floats, time: Floats, event: Floats) -> None:
        distinct, place = np.unique(time, return_inverse=True)
        times = distinct[np.bincount(place, event, len(distinct)) > 0]
        slack = ROUNDING * float(time.mean()) if len(time) else 0.0
        self.times = times[np.diff(times, prepend=-np.inf) > slack]
        # A row is at risk at times[first:last]. Only the `late` rows have a first other than 0.
        self._last = np.searchsorted(self.times, distinct + slack, "right")[place]
        self._late = np.flatnonzero(entry + slack >= self.times.min(initial=np.inf))
        self._first = np.searchsorted(self.times, entry[self._late] + slack, "right")
        counted = event == 1
        counted[self._late] &= self._last[self._late] > self._first
        self._events = np.flatnonzero(counted)
        self._when = self._last[self._events] - 1
        self.deaths: Ints = np.bincount(self._when, minlength=len(self.times))

    def at_risk(self, values: Floats) -> Floats:
        """For each time, the sum of the values of the rows at risk."""
        size = len(self.times) + 1
        changes = np.bincount(self._last, values, size) - np.bincount(self._first, values[self._late], size)
        return np.cumsum(changes[:0:-1], dtype=np.float64)[::-1]

    def dying(self, values: Floats) -> Floats:
        """For each time, the sum of the values of the rows that have their event then."""
        return np.bincount(self._when, values[self._events], len(self.times)).astype(np.float64)

    def while_at_risk(self, by_time: Floats) -> Floats:
        """For each row, the sum over the times at which it is at risk."""
        running = np.append(0.0, np.cumsum(by_time))
        sums: Floats = running[self._last]
        sums[self._late] -= running[self._first]
        return sums

    def at_event(self, by_time: Floats) -> Floats:
        """For each row the value at its event, or 0 if it has none."""
        values = np.zeros(len(self._last))
        values[self._events] = by_time[self._when]
        return values


class Stratum:
    """At given coefficients. Efron's ties: the l-th of d tied events sees the risk set less l/d of them."""

    def __init__(self, block: Block, coefficients: Floats) -> None:
        self.block, self.sets = block, RiskSets(block.entry, block.time, block.y)
        sets, deaths, eta = self.sets, self.sets.deaths, coefficients @ block.x
        eta -= eta.max(initial=-np.inf)
        self._risk = np.exp(eta)
        self._when = when = np.repeat(np.arange(len(deaths)), deaths)  # each event's place among the times
        self._gone = (np.arange(len(when)) - (np.cumsum(deaths) - deaths)[when]) / deaths[when]
        weighted = (self._risk * row for row in block.x)
        sums = np.array([sets.at_risk(row)[when] - self._gone * sets.dying(row)[when] for row in weighted])
        # The first row of x is ones, so that of the sums is the denominator.
        self._means, self._hazard = sums / sums[0], 1 / sums[0]
        self.likelihood = float(sets.dying(eta).sum() - np.log(sums[0]).sum())

    def moments(self, by_time: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The score, the information, Σ w·xxᵀ and each row's w, if an event counts by its time's factor."""
        x, factor = self.block.x, by_time[self._when]
        weights = self._expected(factor)
        gram = (x * weights) @ x.T
        score = x @ (self.sets.at_event(by_time) - weights)
        return score, gram - (self._means * factor) @ self._means.T, gram, weights

    def row_scores(self) -> Floats:
        """Terms × rows: each row's part of the score (Lin and Wei, 1989)."""
        sets = self.sets
        residual = sets.at_event(np.ones(len(sets.times))) - self._expected(np.ones(len(self._when)))
        centring = [
            self._expected(row) - sets.at_event(self._by_time(row) / sets.deaths) for row in self._means
        ]
        return np.asarray(self.block.x * residual + np.array(centring))

    def _expected(self, by_event: Floats) -> Floats:
        """For each row, the sum of the events' values, each times the chance that it fell to that row."""
        steps = by_event * self._hazard
        spared = self.sets.at_event(self._by_time(steps * self._gone))
        return self._risk * (self.sets.while_at_risk(self._by_time(steps)) - spared)

    def _by_time(self, by_event: Floats) -> Floats:
        return np.bincount(self._when, by_event, len(self.sets.times)).astype(np.float64)


def strata(block: Block) -> Iterator[tuple[Bools | slice, Block]]:
    """Each stratum's rows, and its part of the block."""
    if not block.stratum.any():
        yield slice(None), block
        return
    for stratum in np.unique(block.stratum):
        yield (rows := block.stratum == stratum), block.at(rows)
