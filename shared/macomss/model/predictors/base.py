"""What every predictor offers."""

from typing import Protocol

from macomss.numerics.arrays import Bools, Floats
from macomss.numerics.symmetric import lower


class LocalPredictor(Protocol):
    """A predictor made ready for one table's places.

    Both methods take z and `seen` as rows × the table's places, and return a mean and a variance for every
    place of the study. The variance may be a single row that holds for all.
    """

    def fill(self, z: Floats, seen: Bools, *, variance: bool) -> tuple[Floats, Floats | None]:
        """Predict the blanks. With `variance`, the entries at observed cells are their denoised values."""

    def leave_out(self, z: Floats, seen: Bools) -> tuple[Floats, Floats]:
        """Predict the blanks, and each observed cell as if it alone had been hidden."""


def pair_products(rows: Floats) -> Floats:
    """The lower triangle of each row's outer product."""
    first, second = lower(rows.shape[1]).nonzero()
    return rows[:, first] * rows[:, second]
