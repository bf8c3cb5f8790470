"""MACOMSS's estimate Â as operators on a site's own reweighted rows Ỹ (the paper's steps 2 and 5)."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.scaling import reweight
from macomss.numerics.records import Indices, Matrix, Vector, are_places, require
from macomss.options import Frozen


class Reweighting(Frozen):
    """The column part of 1/Θ̂. A site divides it by each row's own counts, which never leave."""

    places: Indices  # S, then for an anchor T
    shared: int = Field(ge=0)  # the size of S
    weights: Matrix  # two rows: over the row's observed cells in S, and over those in all of `places`

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(self.weights.shape == (2, len(self.places)), "weights must be 2 × places")
        require(self.shared <= len(self.places) and (self.weights >= 0).all(), "weights out of range")
        return self


class LocalReweighting:
    """A reweighting in the order of one table's places. What the table lacks counts as blank."""

    def __init__(self, reweighting: Reweighting, places: Ints) -> None:
        _, self.own, self.theirs = np.intersect1d(places, reweighting.places, return_indices=True)
        self._size = len(places)
        self.members = np.zeros((2, len(places)))
        self.members[0, self.own] = self.theirs < reweighting.shared
        self.members[1, self.own] = 1.0
        self.weights = np.ascontiguousarray(self.reorder(reweighting.weights.T).T)

    def reorder(self, rows: Floats) -> Floats:
        """From a row for each of the reweighting's places to a row for each of the table's."""
        out = np.zeros((self._size, rows.shape[1]))
        out[self.own] = rows[self.theirs]
        return out

    def apply(self, z: Floats, seen: Bools) -> Floats:
        return reweight(z, seen, self.members, self.weights)


class Operator(Frozen):
    """Â[:, outputs] = Ỹ·left·right."""

    reweighting: Reweighting
    left: Matrix
    right: Matrix
    outputs: Indices

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(len(self.left) == len(self.reweighting.places), "`left` needs one row per input")
        require(self.right.shape == (self.left.shape[1], len(self.outputs)), "`right` must be rank × outputs")
        return self


class Schur(Frozen):
    kind: Literal["macomss"] = "macomss"
    operators: tuple[tuple[Operator, ...], ...]  # for each pattern
    mean: Vector  # for the places that no operator reaches
    variance: Vector

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(len(self.variance) == self.width and (self.variance > 0).all(), "variance out of range")
        for operator in (operator for group in self.operators for operator in group):
            inside = are_places(operator.outputs, self.width)
            require(inside and are_places(operator.reweighting.places, self.width), "place out of range")
        return self

    @property
    def width(self) -> int:
        return len(self.mean)

    def at(self, places: Ints, pattern: int) -> "LocalSchur":
        return LocalSchur(self, places, pattern)


class LocalSchur:
    def __init__(self, fit: Schur, places: Ints, pattern: int) -> None:
        self.fit, self.places = fit, places
        self._mean = fit.mean.copy()
        self._parts: list[tuple[LocalReweighting, Floats, Floats]] = []
        for operator in fit.operators[pattern]:
            reweighting = LocalReweighting(operator.reweighting, places)
            right = np.zeros((len(operator.right), fit.width))
            right[:, operator.outputs] = operator.right
            self._parts.append((reweighting, reweighting.reorder(operator.left), right))
            self._mean[operator.outputs] = 0.0

    def fill(self, z: Floats, seen: Bools, *, variance: bool) -> tuple[Floats, Floats | None]:
        scores = [reweighting.apply(z, seen) @ left for reweighting, left, _ in self._parts]
        rights = [right for _, _, right in self._parts]
        mean = np.hstack([*scores, np.ones((len(z), 1))]) @ np.vstack([*rights, self._mean])
        return mean, self.fit.variance[None]

    def leave_out(self, z: Floats, seen: Bools) -> tuple[Floats, Floats]:
        """Hiding a cell takes its own term out of the product, and one off its row's count."""
        mean, _ = self.fill(z, seen, variance=False)
        hidden = np.tile(self._mean[self.places], (len(z), 1))
        for reweighting, left, right in self._parts:
            own = right[:, self.places]
            diagonal = np.einsum("jr,rj->j", left, own)
            for members, weights in zip(reweighting.members, reweighting.weights, strict=True):
                if weights.any():
                    terms = z * weights
                    counts = np.maximum((seen @ members)[:, None] - members, 1.0)
                    hidden += (terms @ left @ own - terms * diagonal) / counts
        mean[:, self.places] = np.where(seen, hidden, mean[:, self.places])
        return mean, self.fit.variance[None]
