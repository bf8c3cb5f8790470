"""How the columns go together within a site. Multiple imputations are drawn from this."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from pydantic import model_validator

from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.model.predictors.gaussian import Gaussian, LocalGaussian
from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.records import Flags, Indices, Vector, require
from macomss.numerics.symmetric import from_packed, to_packed
from macomss.options import Frozen


class Features(Frozen):
    """A place's z or, where `raw`, its standardised x.

    An analysis may be linear in a skewed column or in its logarithm, so such a column has both.
    """

    places: Indices
    raw: Flags

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(len(self.places) == len(self.raw), "expected a place for each feature")
        require((np.diff(self.places, prepend=0) >= 0).all(), "the features are out of order")
        return self

    @classmethod
    def of(cls, layout: Layout, encoding: Encoding, *, raw: bool) -> Self:
        """Without constants, and without a nominal column's first level, which the others give away."""
        live = encoding.sd > 0
        first = np.unique(np.where(live & layout.indicators, layout.owner, -1), return_index=True)
        live[first[1][first[0] >= 0]] = False
        uses = live * (1 + (encoding.offset > 0) * raw)
        places = np.repeat(np.arange(layout.width), uses)
        return cls(places=places, raw=np.diff(places, prepend=-1) == 0)

    def check(self, layout: Layout) -> None:
        require(0 <= self.places.max(initial=-1) < layout.width, "a feature's place is out of range")

    def at(self, encoding: Encoding, places: Ints) -> "LocalFeatures":
        return LocalFeatures(self, encoding, places)


class LocalFeatures:
    """The features of one table's places, in the study's order."""

    def __init__(self, features: Features, encoding: Encoding, places: Ints) -> None:
        position = np.full(encoding.width, -1)
        position[places] = np.arange(len(places))
        self.own = np.flatnonzero(position[features.places] >= 0)
        self._sources = position[features.places[self.own]]
        self._raw = np.flatnonzero(features.raw[self.own])
        self._logged = encoding.at(features.places[self.own[self._raw]])
        self._as_is = np.array_equal(self._sources, np.arange(len(places)))

    def of(self, z: Floats, seen: Bools) -> tuple[Floats, Bools]:
        if self._as_is:
            return z, seen
        x = np.take(z, self._sources, axis=1)
        seen = np.take(seen, self._sources, axis=1)
        logged, raw = self._logged, self._raw
        plain = logged.offset * np.expm1(np.take(x, raw, axis=1) * logged.scale + logged.centre)
        x[:, raw] = (plain - logged.mean) / logged.unit * np.take(seen, raw, axis=1)
        return x, seen


class Within(Frozen):
    features: Features
    fit: Gaussian  # the mean over all sites, and the covariance about each site's own mean
    pairs: Vector  # packed: how many rows the knowledge of each pair is worth; on the diagonal, of each mean

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(len(self.features.places) == self.fit.width, "the fit does not match the features")
        require(len(self.pairs) == len(self.fit.covariance) and (self.pairs >= 0).all(), "bad pairs")
        return self

    @classmethod
    def of(cls, features: Features, fit: Gaussian, pairs: Floats) -> Self:
        """`pairs` is by place."""
        own = pairs[np.ix_(features.places, features.places)]
        return cls(features=features, fit=fit, pairs=to_packed(own))

    def among(self, places: Ints) -> "Within":
        """Of these places alone."""
        at = np.flatnonzero(np.isin(self.features.places, places))
        return Within(
            features=Features(places=self.features.places[at], raw=self.features.raw[at]),
            fit=Gaussian(mean=self.fit.mean[at], covariance=to_packed(self.fit.matrix(at))),
            pairs=to_packed(from_packed(self.pairs)[np.ix_(at, at)]),
        )

    def mean_at(
        self, level: Floats | None, fit: Gaussian | None = None, noise: Floats | None = None
    ) -> Floats:
        """The features' means at a site of this `level`. Those that it lacks follow its own, under `fit`."""
        fit = fit or self.fit
        mean = fit.mean.copy()
        if level is not None and len(here := np.flatnonzero(level[1])):
            moved = (self.fit.mean + level[0] - fit.mean)[here]
            moved += 0.0 if noise is None else noise[: len(here)] / np.sqrt(level[1, here])
            others = fit.at(here)
            mean[here] += moved
            mean[others.absent] += moved @ others.regression
        return mean


def pair_rows(layout: Layout, observed: Floats, pattern_rows: Floats) -> Floats:
    """About how many rows observe each pair of places, and on the diagonal each place."""
    has = layout.patterns.astype(np.float64)
    theta = observed / np.maximum(pattern_rows @ has, 1.0)
    pairs = (has.T * pattern_rows) @ has * np.outer(theta, theta)
    np.fill_diagonal(pairs, observed)
    return np.maximum(pairs, 0.0)


def level_sums(local: LocalGaussian, x: Floats, seen: Bools) -> tuple[Floats, Floats, Floats]:
    """A chunk's part in `site_level`."""
    centred, uncertainty = local.complete(x, seen, np.ones(len(x)))
    return np.array(float(len(x))), centred.sum(axis=0), uncertainty


def site_level(local: LocalGaussian, sums: Iterable[Floats]) -> tuple[Floats, Floats]:
    """How far a site's means lie from the study's, and the information in each.

    By generalised least squares, which unlike the observed cells' mean is right when blanks depend on
    other columns. The study's mean counts as half a row.
    """
    rows, first, uncertainty = sums
    precision = local.precision
    information = (rows + 0.5) * precision - precision @ from_packed(to_packed(uncertainty)) @ precision
    return np.linalg.solve(information, precision @ first), np.diag(information)
