"""What a model gives back for a chunk of rows."""

from dataclasses import dataclass

from macomss.columns.summary import Column
from macomss.numerics.arrays import Floats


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
