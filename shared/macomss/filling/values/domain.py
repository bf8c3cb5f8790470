"""The values that one column could take, as its distribution shows them."""

import numpy as np

from macomss.columns.offer import MAX_CODES
from macomss.columns.summary import Column
from macomss.filling.values.margins import ENOUGH, POINTS, Margin
from macomss.numerics.arrays import Bools, Floats, Ints

_REPEATS = 5  # cells, for a value or a cluster to be more than a stray
_MOST_LISTED = POINTS // 2  # a distribution that was thinned has more points, and lacks some real values
_FEWEST_MULTIPLES = 11  # chance gives so many values a common divisor once in 2,000 columns
_WIDER = 10  # times the spacing around it, which chance gives about one interval in 200
_COMMONER = 5  # times any value in a valley, for each of its walls
_POOLED = 0.01  # the share of cells at each end that a study's histogram may have pooled into one point
_SINGLES = 0.1  # of a column's values that are seen only once. A list of codes has fewer
_AROUND = 4  # intervals on each side, which show the spacing around one


class Domain:
    """A column takes every multiple of its step, but for those in its gaps.

    A gap is a stretch between two neighbouring values that the cells show to be empty. A valley is a wide
    stretch of values far rarer than one on each side. A mean can fall into either, where few patients do.
    """

    def __init__(self, column: Column, margin: Margin) -> None:
        found = self.found = margin.distribution
        self._cells = found.shares * margin.cells
        size, enough, self._nominal = len(found.values), margin.cells >= ENOUGH, column.type == "nominal"
        repeated = margin.own and not column.declared and margin.cells >= _REPEATS * size
        levels = bool(column.labels or column.codes) and column.type != "count"
        # Whether `found` lists every value, and whether those are levels and not amounts.
        self.listed = enough and (levels or (repeated and size <= _MOST_LISTED))
        self.coded = self.listed and (levels or (size <= MAX_CODES and column.type != "count"))
        # The step is `multiple` / `scale`, and there is none if the scale is 0.
        self.scale, self.multiple = 0.0 if found.digits is None else 10.0**found.digits, 1
        if enough and size >= _FEWEST_MULTIPLES and np.abs(found.values).max() * self.scale < 2**53:
            self.multiple = max(int(np.gcd.reduce(np.rint(found.values * self.scale).astype(np.int64))), 1)
        # For the stretch below each value, and for the one above the last.
        self._empty = np.full(size + 1, self.listed)
        if enough and not self.listed:
            self._empty[1:-1] = _gaps(found.values, self._cells, 0.0 if margin.own else _POOLED)
        self.has_gaps = bool(self._empty.any())
        self._rivals = self._rivals_of_each() if self.listed and size > 2 and not self._nominal else None
        self.needs_errors = self._rivals is not None

    @property
    def looks_like_codes(self) -> bool:
        """Whether its values might be names for things, which have no order."""
        values = self.found.values
        if self.coded or not self.listed:
            return self.coded and len(values) > 2
        if len(values) < 2:
            return False
        # Amounts that leave most steps unused have many values that were seen only once.
        scattered = np.median(np.diff(values)) > self.multiple and (self._cells < 2).mean() < _SINGLES
        return not (values % 1).any() and bool(self.needs_errors or scattered)

    def rounded(self, cells: Floats) -> Floats:
        """For a result that is known, and so may lie anywhere: only to the column's decimals or levels."""
        if self.coded:
            return self.nearest(cells)
        with np.errstate(over="ignore", invalid="ignore"):
            done = np.round(cells * self.scale) / self.scale
        return np.where(np.isfinite(done), done, cells)

    def nearest(self, cells: Floats, side: int = 0) -> Floats:
        """With `side` −1 no value that is above, and with 1 none that is below, where there is a choice."""
        stepped = self._stepped(cells, side)
        return np.where(self._in_gap(cells), self.found.values[self._index(stepped, side)], stepped)

    def fills(self, means: Floats, se: Floats | None) -> Floats:
        """The value that stands for each mean. It is NaN where rounding to the step will do."""
        values, index = self.found.values, self._index(self._stepped(means, 0), 0)
        if self._nominal and self.listed:
            index = np.where(values[index] == means, index, np.argmax(self.found.shares))
        elif self._rivals is not None and se is not None:
            rows = np.flatnonzero((self._rivals.sum(axis=1) > 1)[index])
            # As in a draw, the column's shares are the prior and the model is the evidence.
            mean, sd = self.found.moments()
            marginal = np.log(self.found.shares) + ((values - mean) / sd) ** 2 / 2
            far = (values - means[rows, None]) / np.clip(se[rows], 1e-6 * sd, sd)[:, None]
            index[rows] = np.argmax(
                np.where(self._rivals[index[rows]], marginal - far**2 / 2, -np.inf), axis=1
            )
        return np.where(self._in_gap(means), values[index], np.nan)

    def _rivals_of_each(self) -> Bools | None:
        """For a mean next to each value, the values of which the likeliest is its fill.

        Those are all the levels of a coded column, and else the valley with its two walls.
        """
        shares, places = self.found.shares, np.arange(len(self.found.shares))
        if self.coded:
            return np.ones((len(shares), len(shares)), np.bool_)
        values, left, right = self.found.values, places[:, None], places
        # For each pair of walls, the commonest value between them.
        highest = np.roll(np.maximum.accumulate(np.where(right > left, shares, 0.0), axis=1), 1, axis=1)
        # One rare value, or a few within a standard deviation, only show that people favour round numbers.
        wide = (right - left > 2) & (values[right] - values[left] > self.found.moments()[1])
        valleys = np.argwhere(wide & (np.minimum(shares[left], shares[right]) >= _COMMONER * highest))
        rivals = np.eye(len(shares), dtype=np.bool_)
        for first, last in valleys:
            rivals[first + 1 : last, first : last + 1] = True
        return rivals if len(valleys) else None

    def _stepped(self, cells: Floats, side: int) -> Floats:
        if self.coded or not self.scale:
            return cells
        steps = cells * self.scale / self.multiple
        steps = side * np.ceil(side * steps - 1e-6) if side else np.round(steps)
        return np.asarray(steps * self.multiple / self.scale)

    def _in_gap(self, cells: Floats) -> Bools:
        known = ~np.isnan(cells)
        return known if self.listed else known & self._empty[np.searchsorted(self.found.values, cells)]

    def _index(self, cells: Floats, side: int) -> Ints:
        values = self.found.values
        if not side:
            return np.searchsorted((values[1:] + values[:-1]) / 2, cells)
        index = np.searchsorted(values, cells, side="right" if side < 0 else "left") - (side < 0)
        return np.clip(index, 0, len(values) - 1)


def _gaps(values: Floats, cells: Floats, least_share: float) -> Bools:
    """The intervals that are far wider than those around them, and have a cluster on each side."""
    widths, below = np.diff(values), np.cumsum(cells)[:-1]
    if len(widths) < 2:
        return np.zeros(len(widths), np.bool_)
    gaps: Bools = widths > _WIDER * np.sort(widths)[(len(widths) - 1) // 2]
    gaps &= np.round(np.minimum(below, cells.sum() - below)) >= max(_REPEATS, least_share * cells.sum())
    if len(at := np.flatnonzero(gaps)):
        beside = np.concatenate([np.arange(_AROUND), _AROUND + 1 + np.arange(_AROUND)])
        beyond = np.full(_AROUND, np.inf)
        around = np.sort(np.concatenate([beyond, widths, beyond])[at[:, None] + beside], axis=1)
        count = np.isfinite(around).sum(axis=1, keepdims=True)
        median = np.take_along_axis(around, np.hstack([(count - 1) // 2, count // 2]), axis=1).mean(axis=1)
        gaps[at] = widths[at] > _WIDER * median
    return gaps
