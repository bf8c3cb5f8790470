"""The scale on which the estimators work: entry errors dropped, tails clipped, logs taken, standardised."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.scaling import restore, standardise
from macomss.numerics.records import Matrix, Vector, require
from macomss.options import Frozen

UNLIMITED = 1e300
_FURTHEST_MEAN = 10.0  # standard deviations


class Encoding(Frozen):
    """z = (t − centre) / scale for each place, where t is the clipped x, or log(1 + x/offset) of it."""

    limits: Matrix  # floor, low, high, ceiling: clip to low..high, and ignore what is beyond floor..ceiling
    offset: Vector  # 0 where no logarithm is taken
    centre: Vector
    scale: Vector
    mean: Vector  # of the clipped x
    sd: Vector  # 0 for a constant column

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        vectors = (self.offset, self.centre, self.scale, self.mean, self.sd)
        require(self.limits.shape == (4, self.width), "limits must be 4 × places")
        require(all(len(vector) == self.width for vector in vectors), "vectors must have one entry per place")
        require((self.limits[1] <= self.limits[2]).all(), "a lower limit is above its upper limit")
        require(
            (self.scale > 0).all() and (self.offset >= 0).all() and (self.sd >= 0).all(), "negative scale"
        )
        require((self.limits[1][self.offset > 0] >= 0).all(), "a logarithm needs a lower limit of 0 or more")
        return self

    @property
    def width(self) -> int:
        return len(self.offset)

    @cached_property
    def logged(self) -> Ints:
        return np.flatnonzero(self.offset)

    @cached_property
    def unit(self) -> Floats:
        """What errors are divided by, so that columns can be compared."""
        return np.where(self.sd > 0, self.sd, 1.0)

    @cached_property
    def level(self) -> Floats:
        """The mean of z: 0, unless the scale is raw."""
        return np.where(self.offset > 0, 0.0, (self.mean - self.centre) / self.scale)

    @cached_property
    def variance(self) -> Floats:
        """Of z: 1, unless the column is constant or the scale is raw."""
        return np.where(self.offset > 0, 1.0, (self.sd / self.scale) ** 2)

    def at(self, places: Ints) -> "Encoding":
        fields: dict[str, Any] = {
            name: np.take(getattr(self, name), places, axis=-1) for name in Encoding.model_fields
        }
        return Encoding.model_construct(**fields)

    def encode(self, numbers: Floats) -> tuple[Floats, Bools]:
        """z with zeros at the blanks, and which cells are observed."""
        return standardise(numbers, self.limits, self.offset, self.centre, self.scale)

    def decode(self, z: Floats, variance: Floats | None = None) -> Floats:
        """The x that z stands for; with a variance, the mean of x when z is that uncertain."""
        z = np.ascontiguousarray(z)
        if variance is None:
            return restore(z, np.zeros((1, self.width)), self.limits, self.offset, self._affine)
        return restore(z, np.ascontiguousarray(variance), self._limits_of_means, self.offset, self._affine)

    def spread(self, x: Floats, variance: Floats) -> Floats:
        """The standard deviation of a cell whose mean is x and whose z has this variance."""
        sd = np.sqrt(np.broadcast_to(variance, x.shape)) * self.scale
        at = self.logged
        sd[:, at] = (x[:, at] + self.offset[at]) * np.sqrt(np.expm1(np.minimum(sd[:, at], 2.5) ** 2))
        return sd * (self.sd > 0)

    @cached_property
    def _limits_of_means(self) -> Floats:
        """An exponential turns a mild extrapolation into a value that no patient has had."""
        limits, at = self.limits.copy(), self.logged
        limits[2, at] = np.clip(self.mean[at] + _FURTHEST_MEAN * self.sd[at], limits[1, at], limits[2, at])
        return limits

    @cached_property
    def _affine(self) -> Floats:
        """A log-normal's mean has half the variance in its exponent. The last row is the measured amount
        instead, so that a cell about which nothing is known gets the column's mean, whatever its shape."""
        smear, at = np.zeros(self.width), self.logged
        smear[at] = np.log1p(np.maximum(self.mean[at], 0.0) / self.offset[at]) - self.centre[at]
        return np.array([self.centre, self.scale, smear])
