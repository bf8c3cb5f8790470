"""What a model gives back for a chunk of rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from macomss.columns.summary import Column
from macomss.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Target:
    """A column of the completed table."""

    column: Column
    source: int | None  # its place among the table's own modelled columns; None if the table lacks it


@dataclass(frozen=True)
class Fills:
    """Arrays of rows × targets, in original units.

    A text column holds the index of a label in its target's `column.labels`. NaN means that there is no
    estimate. Entries at observed cells mean nothing unless `denoise` was asked for.
    """

    values: Floats
    se: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None


def joined_fills(
    chunks: Iterable[tuple[slice | Ints | Bools, Fills]], rows: int, order: Literal["C", "F"]
) -> Fills:
    """Each chunk comes with its rows."""
    arrays: dict[str, Floats] = {}
    for where, chunk in chunks:
        for name, array in vars(chunk).items():
            if array is not None:
                if name not in arrays:
                    arrays[name] = np.empty((rows, array.shape[1]), order=order)
                arrays[name][where] = array
    return Fills(**arrays)
