"""From expected values to values that a column can really hold."""

from collections.abc import Sequence
from math import inf

import numpy as np

from macomss.columns.summary import Column
from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.scaling import confine


class Validity:
    """For a row of columns. Text is given by the positions of its labels. It works in place."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._loose, self._strict = (
            np.ascontiguousarray(np.array([_range(column, strict) for column in columns], np.float64).T)
            for strict in (False, True)
        )
        self._gapped = [
            (at, np.array(column.codes)) for at, column in enumerate(columns) if _has_gaps(column)
        ]

    def bound(self, values: Floats) -> Floats:
        """Inside the bounds, and text on a real level."""
        confine(values, *self._loose)
        return values

    def snap(self, values: Floats) -> Floats:
        """As `bound`, and also whole where the column is, and on a real code where it has codes."""
        confine(values, *self._strict)
        for place, codes in self._gapped:
            cells = values[:, place]
            nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, cells)]
            values[:, place] = np.where(np.isnan(cells), np.nan, nearest)
        return values


def _has_gaps(column: Column) -> bool:
    """Whether rounding could miss its codes. Any whole number will do for a count."""
    codes = () if column.type == "count" else column.codes or ()
    return any(code != round(codes[0]) + step for step, code in enumerate(codes))


def _range(column: Column, strict: bool) -> tuple[float, float, bool]:
    """The least and the greatest value, and whether to round."""
    if column.labels:
        return 0, len(column.labels) - 1, True
    low, high = -inf if column.min is None else column.min, inf if column.max is None else column.max
    if not strict or _has_gaps(column) or not (column.whole or column.codes):
        return low, high, False
    if column.codes:
        low, high = max(low, column.codes[0]), min(high, column.codes[-1])
    return np.ceil(low), np.floor(high), True
