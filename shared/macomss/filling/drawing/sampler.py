"""One imputation from one model.

A column's own distribution f is the prior, and the normal model is the evidence:

    P(x = v | rest of the row) ∝ f(v) · N(T(v); conditional mean and variance) / N(T(v); marginal ones)

where T(v) are the column's features at v.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from macomss.columns.names import match
from macomss.columns.placement import Placement
from macomss.columns.table import LocalColumn, text_key
from macomss.filling.drawing.support import Support, raked, tilted
from macomss.filling.drawing.widening import widened
from macomss.model.model import Model
from macomss.model.within import Features
from macomss.numerics.arrays import Bools, Floats, Ints, Keys
from macomss.numerics.kernels.hashing import uniforms
from macomss.numerics.kernels.picking import write_picks


@dataclass(frozen=True)
class SiteContext:
    """What a sampler needs to know of a site. `columns` are the completed table's, its `own` ones first."""

    site: str | None
    columns: Sequence[LocalColumn]
    own: int
    support: Support
    local: Bools  # the columns whose support is the site's own
    pattern: int
    intercepts: Floats | None = None  # by place
    level: Floats | None = None  # by feature: the site's means less the study's, and the precision of each
    wide: Collection[str] = ()  # the columns that are drawn by `widening`


class Sampler(ABC):
    """Draw `number` has the same parameters at every site, and each row its own noise. 0 redraws none."""

    def __init__(self, model: Model, context: SiteContext, number: int, features: Features) -> None:
        layout, encoding, seed = model.layout, model.encoding, model.summary.options.seed
        self._random = np.random.default_rng([seed, number])
        self._salt, self._own = text_key(f"{seed}/{number}/{context.site}/{layout.sites}"), context.own
        self._placement = Placement(layout, context.columns[: context.own])
        self._encoding = encoding.at(self._placement.places)
        # From here on, columns are in the model's order, so that a table's own order cannot matter.
        found = match(layout.names, [column.name for column in context.columns])
        self._targets = np.array([at or 0 for at in found], np.int64)
        wide = match(list(context.wide), layout.names)
        self._wide = {at: name for at, name in zip(wide, context.wide, strict=True) if at is not None}
        self._owner, support = layout.owner[features.places], context.support
        self._sizes = np.maximum(support.sizes[self._targets], 1)
        self._known = np.array([at is not None for at in found]) & (support.sizes[self._targets] > 0)
        self._values, self._local = support.values[:, self._targets], context.local[self._targets]
        names = np.array([text_key(name) for name in layout.names], np.uint64)
        counts, gains = support.counts[:, self._targets], support.gains[:, self._targets]
        chosen = Support(self._values, counts, gains, self._sizes)
        self._weights = chosen.redrawn(names, text_key(f"{seed}/{number}")) if number else chosen.weights

        everything = Placement(layout, context.columns)
        z, seen = np.zeros((2, len(self._values), layout.width))
        z[:, everything.places], seen[:, everything.places] = encoding.at(everything.places).encode(
            everything.numbers(support.values)
        )
        terms, known = features.at(encoding, np.arange(layout.width)).of(z, seen > 0)
        # A value that the model does not know, such as a rare level, is no evidence either way.
        shares = softmax(self._weights, axis=0)[:, self._owner] * known
        self._mean = (shares * terms).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
        self._terms = np.where(known, terms, self._mean)
        # The one feature of each column whose mean `_base` may move.
        self._leads = np.flatnonzero(~features.raw & ~layout.indicators[features.places])
        self._indicators = np.flatnonzero(layout.indicators[features.places])
        self._zero, self._one = (
            ((value - encoding.centre) / encoding.scale)[features.places] for value in (0.0, 1.0)
        )

    def _base(self, level: Floats, covariance: Floats, tilt: Bools) -> Floats:
        """Each point's log weight over its marginal density. A diagonal `covariance` may be a vector."""
        weights, leads = self._weights.copy(), self._leads[tilt[self._owner[self._leads]]]
        weights[:, self._owner[leads]] = tilted(
            weights[:, self._owner[leads]], self._terms[:, leads], level[leads]
        )
        for column in np.unique(self._owner[self._indicators]) if covariance.ndim > 1 else ():
            at = self._indicators[self._owner[self._indicators] == column]
            span = (self._one - self._zero)[at]
            is_level, wanted = ((each - self._zero[at]) / span for each in (self._terms[:, at], level[at]))
            weights[:, column] = raked(weights[:, column], is_level > 0.999, wanted)
        centred = self._terms - level
        pulled = centred / (covariance if covariance.ndim == 1 else np.diag(covariance))
        for column in np.flatnonzero(np.bincount(self._owner) > 1) if covariance.ndim > 1 else ():
            at = np.flatnonzero(self._owner == column)
            pulled[:, at] = np.linalg.solve(covariance[np.ix_(at, at)], centred[:, at].T).T
        base = np.ascontiguousarray(weights.T)
        np.add.at(base, self._owner, (0.5 * pulled * centred).T)
        return base

    def draw(self, table: Floats, keys: Keys) -> None:
        """Fill the blanks of the completed table's columns, in place, as far as the model knows them."""
        z, seen = self._encoding.encode(self._placement.numbers(table[:, : self._own]))
        shares = uniforms(keys, np.uint64(self._salt), len(self._targets))
        for at, name in self._wide.items():
            shares[:, at] = widened(keys, name)[0]
        picks = np.full(shares.shape, -1, np.int64)
        self._pick(z, seen, keys, shares, picks)
        known = np.flatnonzero(self._known)
        write_picks(table, known, self._targets[known], np.ascontiguousarray(self._values.T), picks)

    @abstractmethod
    def _pick(self, z: Floats, seen: Bools, keys: Keys, shares: Floats, picks: Ints) -> None: ...
