"""A normal distribution with a full covariance."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.linalg import cho_factor, cho_solve

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.conditioning import complete_rows, complete_with_spread
from macomss.numerics.records import Vector, require
from macomss.numerics.symmetric import from_packed, packed_size
from macomss.options import Frozen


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

    def __init__(self, fit: Gaussian, places: Ints) -> None:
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
        x = (z - self.mean[self.places]) * seen
        return x, complete_rows(x, seen, x @ self.precision, self.precision, weights)

    def fill(self, z: Floats, seen: Bools, *, variance: bool) -> tuple[Floats, Floats | None]:
        if variance:
            return self.leave_out(z, seen)
        x, _ = self.complete(z, seen, np.zeros(len(z)))
        return np.take(np.hstack([x, x @ self.regression]), self._order, axis=1) + self.mean, None

    def leave_out(self, z: Floats, seen: Bools) -> tuple[Floats, Floats]:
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
