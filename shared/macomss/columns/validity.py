"""From expected values to values that a column can really hold."""

from collections.abc import Sequence

import numpy as np

from macomss.arrays import Floats
from macomss.summary import Column


class Validity:
    """For a row of columns. A text column's values are the positions of its labels."""

    def __init__(self, columns: Sequence[Column]) -> None:
        low = np.array([-np.inf if column.min is None else column.min for column in columns])
        high = np.array([np.inf if column.max is None else column.max for column in columns])
        self._bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        self._low, self._high = low, high
        self._whole = np.flatnonzero([column.whole and not column.codes for column in columns])
        self._coded = [(at, np.array(column.codes)) for at, column in enumerate(columns) if column.codes]
        self._texts = [(at, len(column.labels)) for at, column in enumerate(columns) if column.labels]

    def bound(self, values: Floats) -> Floats:
        """In place: inside the bounds, and text on a real level."""
        if len(self._bounded):
            np.clip(values, self._low, self._high, out=values)
        for at, levels in self._texts:
            values[:, at] = np.clip(np.rint(values[:, at]), 0, levels - 1)
        return values

    def snap(self, values: Floats) -> Floats:
        """In place: as `bound`, and also whole where the column is, and on a real code where it has codes."""
        self.bound(values)
        if len(at := self._whole):
            values[:, at] = (
                np.clip(np.rint(values[:, at]), np.ceil(self._low[at]), np.floor(self._high[at])) + 0.0
            )
        for place, codes in self._coded:
            cells = values[:, place]
            nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, cells)]
            values[:, place] = np.where(np.isnan(cells), np.nan, nearest)
        return values
