"""A normal distribution with a full covariance."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from pydantic import model_validator
from scipy.linalg import cho_factor, cho_solve

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.blank_blocks import blank_blocks
from macomss.numerics.kernels.conditioning import complete_rows, complete_with_spread
from macomss.numerics.records import Vector, require
from macomss.numerics.symmetric import from_packed, packed_size, to_packed
from macomss.options import Frozen

_FEW_BLANKS = 12
_BLOCKS_KEPT = 16

# How some rows are conditioned: on their blanks, on their observed cells, or without a block of the table's
# places.
Way: TypeAlias = Literal["by blanks", "by observed"] | tuple[Ints, "LocalGaussian"]


class Gaussian(Frozen):
    kind: Literal["gaussian"] = "gaussian"
    mean: Vector
    covariance: Vector  # packed

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(len(self.covariance) == packed_size(self.width), "the covariance does not fit the mean")
        return self

    @property
    def width(self) -> int:
        return len(self.mean)

    def matrix(self, places: Ints) -> Floats:
        """The covariance of these places."""
        return from_packed(self.covariance)[np.ix_(places, places)]

    def at(self, places: Ints, pattern: int = 0) -> "LocalGaussian":
        return LocalGaussian(self, places)


class LocalGaussian:
    """The places that the table lacks are marginalised once, so a row pays only for its own blanks."""

    def __init__(self, fit: Gaussian, places: Ints, *, looks_for_blocks: bool = True) -> None:
        self._fit, self._looks_for_blocks, self._blocks = fit, looks_for_blocks, dict[bytes, LocalGaussian]()
        self.mean, self.covariance, self.places = fit.mean, from_packed(fit.covariance), places
        self.absent = np.setdiff1d(np.arange(fit.width), places)
        own = self.covariance[places]
        self.precision = np.ascontiguousarray(cho_solve(cho_factor(own[:, places]), np.eye(len(places))))
        self.regression = self.precision @ own[:, self.absent]
        self.residual = (
            self.covariance[np.ix_(self.absent, self.absent)] - own[:, self.absent].T @ self.regression
        )
        self._probes = np.hstack([self.precision, self.regression])
        self._order = np.argsort(np.concatenate([places, self.absent]))

    def complete(self, z: Floats, seen: Bools, weights: Floats) -> tuple[Floats, Floats]:
        """Centred rows with conditional means at the blanks, and their weighted covariance's lower half."""
        x, uncertainty = (z - self.mean[self.places]) * seen, np.zeros(self.precision.shape)
        for rows, way in self._ways(seen):
            own, known, weight = x[rows], seen[rows], weights[rows]
            if way == "by blanks":
                uncertainty += complete_rows(own, known, own @ self.precision, self.precision, weight)
            elif way == "by observed":
                # The same kernel, with the roles of blank and observed, and of precision and covariance,
                # swapped.
                gains, covariance = np.zeros(own.shape), self._own_covariance
                inverses = from_packed(to_packed(complete_rows(gains, ~known, own, covariance, weight)))
                own = np.where(known, own, -gains @ covariance)
                uncertainty += (
                    (weight.sum() * covariance - covariance @ inverses @ covariance) if weight.any() else 0.0
                )
            else:
                at, block = way
                rest, spread = block.complete(
                    np.take(own, at, axis=1) + block.mean[block.places], np.take(known, at, axis=1), weight
                )
                lacking = np.setdiff1d(np.arange(len(self.places)), at)
                regression, residual = block.of(self.places[lacking])
                own = np.take(
                    np.hstack([rest, rest @ regression]),
                    order := np.argsort(np.concatenate([at, lacking])),
                    axis=1,
                )
                across = (spread := from_packed(to_packed(spread))) @ regression
                whole = np.block(
                    [[spread, across], [across.T, regression.T @ across + weight.sum() * residual]]
                )
                uncertainty += whole[np.ix_(order, order)]
            x[rows] = own
        return x, uncertainty

    def of(self, absent: Ints) -> tuple[Floats, Floats]:
        """The regression of some of the absent places, and its residual covariance."""
        at = np.searchsorted(self.absent, absent)
        return self.regression[:, at], self.residual[np.ix_(at, at)]

    def _ways(self, seen: Bools) -> Iterator[tuple[Ints | slice, Way]]:
        """A row's cost is the cube of its blanks, so rows with many take a shorter way to the same result."""
        width = len(self.places)
        blanks = width - np.count_nonzero(seen, axis=1)
        if width < _FEW_BLANKS or np.count_nonzero(blanks >= _FEW_BLANKS) < 4:
            yield slice(None), "by blanks"
            return
        left = np.ones(len(seen), np.bool_)
        for rows, columns in (
            blank_blocks(seen, fewest_rows=64, fewest_columns=_FEW_BLANKS) if self._looks_for_blocks else ()
        ):
            at, left[rows] = np.flatnonzero(~columns), False
            if (block := self._blocks.get(at.tobytes())) is None:
                block = LocalGaussian(self._fit, self.places[at], looks_for_blocks=False)
                self._blocks = dict([*self._blocks.items(), (at.tobytes(), block)][-_BLOCKS_KEPT:])
            yield rows, (at, block)
        sparse = 2 * blanks > width + 4
        if (rows := np.flatnonzero(left & sparse)).size:
            yield rows, "by observed"
        if (rows := np.flatnonzero(left & ~sparse)).size:
            yield slice(None) if len(rows) == len(seen) else rows, "by blanks"

    @cached_property
    def _own_covariance(self) -> Floats:
        return np.ascontiguousarray(self.covariance[np.ix_(self.places, self.places)])

    def fill(self, z: Floats, seen: Bools, *, variance: bool) -> tuple[Floats, Floats | None]:
        if variance:
            return self.leave_out(z, seen)
        x, _ = self.complete(z, seen, np.zeros(len(z)))
        return np.take(np.hstack([x, x @ self.regression]), self._order, axis=1) + self.mean, None

    def leave_out(self, z: Floats, seen: Bools) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, len(z), len(self.mean)))
        for rows, way in self._ways(seen):
            if isinstance(way, str):
                found = (self._by_blanks if way == "by blanks" else self._by_observed)(z[rows], seen[rows])
            else:
                found = way[1].leave_out(
                    np.take(z[rows], way[0], axis=1), np.take(seen[rows], way[0], axis=1)
                )
            if isinstance(rows, slice):
                return found
            mean[rows], variance[rows] = found
        return mean, variance

    def _by_observed(self, z: Floats, seen: Bools) -> tuple[Floats, Floats]:
        own, order = len(self.places), np.concatenate([self.places, self.absent])
        x, gains = (z - self.mean[self.places]) * seen, np.zeros(z.shape)
        probes = np.ascontiguousarray(self.covariance[np.ix_(self.places, order)])
        explained = complete_with_spread(gains, ~seen, x, self._own_covariance, probes)
        mean, prior = -gains @ probes, np.diag(self.covariance)[order]
        variance, alone = (
            np.maximum(prior - explained, 1e-12 * prior),
            1.0 / np.where(seen, explained[:, :own], 1.0),
        )
        np.copyto(mean[:, :own], x + gains * alone, where=seen)
        np.copyto(variance[:, :own], alone, where=seen)
        return np.take(mean, self._order, axis=1) + self.mean, np.take(variance, self._order, axis=1)

    def _by_blanks(self, z: Floats, seen: Bools) -> tuple[Floats, Floats]:
        own = len(self.places)
        x = (z - self.mean[self.places]) * seen
        spread = complete_with_spread(x, seen, x @ self.precision, self.precision, self._probes)
        mean = x @ self._probes
        # An observed cell's precision given the row's other observed cells is a Schur complement.
        diagonal = np.diag(self.precision)
        alone = 1.0 / np.maximum(diagonal - spread[:, :own], 1e-9 * diagonal)
        mean[:, :own] = x - mean[:, :own] * alone * seen
        np.copyto(spread[:, :own], alone, where=seen)
        spread[:, own:] += np.maximum(np.diag(self.residual), 1e-12)
        return np.take(mean, self._order, axis=1) + self.mean, np.take(spread, self._order, axis=1)
