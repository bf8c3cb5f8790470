"""How rows are set aside for validation: by their keys alone, so that no split into sites can change it."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from macomss.numerics.arrays import Ints, Keys
from macomss.numerics.kernels.hashing import uniforms
from macomss.numerics.records import require
from macomss.options import Frozen

Parts = tuple[int, ...]


class Folds(Frozen):
    """Five equal parts to cross-validate; or held-out rows, training rows and the rest, as parts 0, 1, 2.

    The first two of those three are a fifth and four fifths of one in 2^`halvings` rows. A coordinator can
    choose nothing finer, so it cannot cut two subsets that differ by one patient.
    """

    cross: bool
    halvings: int = Field(default=0, ge=0, le=24)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(not (self.cross and self.halvings), "cross-validation uses every row")
        return self

    @property
    def count(self) -> int:
        return 5 if self.cross else 3 if self.halvings else 2

    @property
    def splits(self) -> list[tuple[Parts, Parts]]:
        """Training parts and held-out parts."""
        if not self.cross:
            return [((1,), (0,))]
        return [(tuple(part for part in range(5) if part != held), (held,)) for held in range(5)]

    @property
    def sample(self) -> Parts:
        """The parts that validation uses."""
        return tuple(range(5 if self.cross else 2))

    @property
    def least_share(self) -> float:
        """Of the rows, in one part. Sums over two nested sets of rows give away so small a difference."""
        return 0.2 / (1 << self.halvings)

    def part_of(self, keys: Keys) -> Ints:
        edges = np.array([0.2, 0.4, 0.6, 0.8]) if self.cross else np.array([0.2, 1.0]) / 2**self.halvings
        return np.searchsorted(edges, uniforms(keys, np.uint64(0), 1)[:, 0])
