"""One imputation from one model.

A column's own distribution f is the prior, and the normal model is the evidence:

    P(x = v | rest of the row) ∝ f(v) · N(T(v); conditional mean and variance) / N(T(v); marginal ones)

where T(v) are the column's features at v.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from macomss.columns.names import match
from macomss.columns.placement import Placement
from macomss.columns.table import LocalColumn, text_key
from macomss.filling.drawing import matching
from macomss.filling.drawing.matching import Correction
from macomss.filling.drawing.parameters import redraw_factor, redraw_gaussian
from macomss.filling.drawing.support import Support, tilted
from macomss.model.model import Model
from macomss.model.predictors.factor import Factor
from macomss.model.predictors.schur import Schur
from macomss.model.within import Features, Within
from macomss.numerics.arrays import Bools, Floats, Ints, Keys
from macomss.numerics.kernels.hashing import uniforms
from macomss.numerics.kernels.picking import pick_absent, pick_apart, pick_blanks
from macomss.numerics.symmetric import from_packed


@dataclass(frozen=True)
class Setting:
    """What a sampler needs to know of a site. `columns` are the completed table's, its `own` ones first."""

    site: str | None
    columns: Sequence[LocalColumn]
    own: int
    support: Support
    local: Bools  # the columns whose support is the site's own
    pattern: int
    intercepts: Floats | None = None  # by place
    level: Floats | None = None  # by feature: the site's means less the study's, and the information in each


class Sampler(ABC):
    """Its parameters are the same at every site. Its noise is each row's own. Number 0 has the estimates."""

    def __init__(self, model: Model, setting: Setting, number: int, features: Features) -> None:
        layout, encoding, seed = model.layout, model.encoding, model.summary.options.seed
        self._random = np.random.default_rng([seed, number])
        self._salt, self._own = text_key(f"{seed}/{number}/{setting.site}/{layout.sites}"), setting.own
        self._placement = Placement(layout, setting.columns[: setting.own])
        self._encoding = encoding.at(self._placement.places)
        # From here on, columns are in the model's order, so that a table's own order cannot matter.
        found = match(layout.names, [column.name for column in setting.columns])
        self._targets = np.array([at or 0 for at in found], np.int64)
        self._owner, support = layout.owner[features.places], setting.support
        self._sizes = np.maximum(support.sizes[self._targets], 1)
        self._known = np.array([at is not None for at in found]) & (support.sizes[self._targets] > 0)
        self._values, self._local = support.values[:, self._targets], setting.local[self._targets]
        names = np.array([text_key(name) for name in layout.names], np.uint64)
        chosen = Support(self._values, support.counts[:, self._targets], self._sizes)
        self._weights = chosen.redrawn(names, text_key(f"{seed}/{number}")) if number else chosen.weights

        everything = Placement(layout, setting.columns)
        z, seen = np.zeros((2, len(self._values), layout.width))
        z[:, everything.places], seen[:, everything.places] = encoding.at(everything.places).encode(
            everything.numbers(support.values)
        )
        terms, known = features.at(encoding, np.arange(layout.width)).of(z, seen > 0)
        # A value that the model does not know, such as a rare level, is no evidence either way.
        shares = softmax(self._weights, axis=0)[:, self._owner] * known
        self._mean = (shares * terms).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
        self._terms = np.where(known, terms, self._mean)
        self._leads = np.flatnonzero(~features.raw & ~layout.indicators[features.places])

    def _base(self, level: Floats, covariance: Floats, tilt: Bools) -> Floats:
        """Each point's log weight over its marginal density. A diagonal `covariance` may be a vector."""
        weights, leads = self._weights.copy(), self._leads[tilt[self._owner[self._leads]]]
        weights[:, self._owner[leads]] = tilted(
            weights[:, self._owner[leads]], self._terms[:, leads], level[leads]
        )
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
        picks = np.full(shares.shape, -1, np.int64)
        self._pick(z, seen, keys, shares, picks)
        known = np.flatnonzero(self._known)
        cells, picks = table[:, self._targets[known]], picks[:, known]
        drawn = np.where(picks < 0, np.nan, self._values[picks, known])
        table[:, self._targets[known]] = np.where(np.isnan(cells), drawn, cells)

    @abstractmethod
    def _pick(self, z: Floats, seen: Bools, keys: Keys, shares: Floats, picks: Ints) -> None: ...


class _Joint(Sampler):
    """From a full covariance: a row's own blanks, then the columns that the table lacks."""

    def __init__(
        self,
        model: Model,
        setting: Setting,
        number: int,
        within: Within,
        correction: Correction | None = None,
    ) -> None:
        super().__init__(model, setting, number, within.features)
        fit = (
            redraw_gaussian(within.fit, from_packed(within.pairs) + 2.0, self._random)
            if number
            else within.fit
        )
        self._features = within.features.at(model.encoding, self._placement.places)
        own, level = self._features.own, fit.mean.copy()
        if setting.level is not None:
            shift, information = setting.level
            here = np.flatnonzero(information)
            noise = np.random.default_rng(self._salt).standard_normal(len(here)) / np.sqrt(information[here])
            moved = (within.fit.mean + shift - fit.mean)[here] + noise * bool(number)
            others = fit.at(here)
            level[here] += moved
            level[others.absent] += moved @ others.regression
        self._given, self._level = fit.at(own), level[own]
        self._prior = self._base(level, from_packed(fit.covariance), self._known)
        self._own_terms, self._absent_terms = (
            np.ascontiguousarray((self._terms - level).T[at]) for at in (own, self._given.absent)
        )
        self._regression, residual = np.pad(self._given.regression, [(1, 0), (0, 0)]), self._given.residual
        if correction:
            self._regression += correction.means
            residual = correction.spread @ residual @ correction.spread.T
        self._root = _precision_root(residual)

    def _pick(self, z: Floats, seen: Bools, keys: Keys, shares: Floats, picks: Ints) -> None:
        x, seen = self._features.of(z, seen)
        x = self._own_blanks((x - self._level) * seen, seen, shares, picks)
        self._absent(self._regression[0] + x @ self._regression[1:], self._root, shares, picks)

    def _own_blanks(self, x: Floats, seen: Bools, shares: Floats, picks: Ints) -> Floats:
        precision, owner = self._given.precision, self._owner[self._given.places]
        pick_blanks(
            x, seen, x @ precision, precision, owner, self._own_terms, self._prior, self._sizes, shares, picks
        )
        return x

    def _absent(self, means: Floats, root: Floats, shares: Floats, picks: Ints) -> Floats:
        pick_absent(
            means,
            root,
            self._owner[self._given.absent],
            self._absent_terms,
            self._prior,
            self._sizes,
            shares,
            picks,
        )
        return means

    def correction(self) -> Correction | None:
        own, absent = self._given.regression.shape
        if not (0 < absent <= matching.MOST_ABSENT and 0 < own <= matching.MOST_OWN):
            return None
        random, picks = np.random.default_rng(0), np.zeros((matching.ROWS, len(self._sizes)), np.int64)
        blank = np.zeros((matching.ROWS, own))
        x = self._own_blanks(blank, blank > 0, random.random(picks.shape), picks)
        return matching.find_correction(
            x,
            self._given.regression,
            self._given.residual,
            lambda means, residual: self._absent(
                means, _precision_root(residual), random.random(picks.shape), picks
            ),
        )


def _precision_root(covariance: Floats) -> Floats:
    root = np.ascontiguousarray(np.linalg.cholesky(np.linalg.inv(covariance)))
    np.fill_diagonal(root, 1 / np.diag(root))
    return root


class _Apart(Sampler):
    """From a low-rank model: given a draw of a row's factors, its blanks are independent.

    MACOMSS has no likelihood, so its fill stands for the mean, and its held-out errors for the variance.
    """

    def __init__(self, model: Model, setting: Setting, number: int, fit: Factor | Schur) -> None:
        encoding, layout = model.encoding, model.layout
        self._live = live = np.flatnonzero(encoding.sd > 0)
        super().__init__(model, setting, number, Features(places=live, raw=np.zeros(len(live), np.bool_)))
        rows, self._variance = np.maximum(model.observed, 1.0) + 2.0, encoding.variance[live]
        self._shift = (
            np.zeros(len(live))
            if setting.intercepts is None
            else setting.intercepts[live] * np.sqrt(self._variance)
        )
        if isinstance(fit, Factor):
            fit = redraw_factor(fit, rows, self._random)
            level, self._variance = fit.mean[live], (fit.noise + (fit.loadings**2).sum(axis=1))[live]
        else:
            drift = (self._random.standard_normal(fit.width) * np.sqrt(encoding.variance / rows))[live]
            level, self._shift = encoding.level[live] + drift, self._shift + drift
            self._widening = model.calibration.se_factor[setting.pattern][live] ** 2
        self._fit, self._given = fit, fit.at(self._placement.places, setting.pattern)
        self._columns = layout.owner[self._placement.places]
        self._prior = self._base(
            np.where(self._local[self._owner], self._mean, level), self._variance, self._known & ~self._local
        )
        self._by_feature = np.ascontiguousarray(self._terms.T)

    def _pick(self, z: Floats, seen: Bools, keys: Keys, shares: Floats, picks: Ints) -> None:
        fit, places, live = self._fit, self._placement.places, self._live
        if isinstance(fit, Factor):
            # Matheron's rule: an unconditional draw, corrected by what it misses in the observed cells.
            normal = ndtri(uniforms(keys, np.uint64(self._salt ^ 1), fit.rank + fit.width))
            common = normal[:, : fit.rank] @ fit.loadings.T
            free = (common + normal[:, fit.rank :] * np.sqrt(fit.noise))[:, places]
            means, variances = (
                common + self._given.fill((z - free) * seen, seen, variance=False)[0],
                fit.noise[None, live],
            )
        else:
            means, spread = self._given.fill(z, seen, variance=True)
            assert spread is not None
            variances = np.clip(spread[:, live] * self._widening, 1e-9 * self._variance, self._variance)
            # A fill may not claim more of a column's spread than its errors leave.
            reach = 3 * np.sqrt(self._variance - variances)
            means[:, live] = np.clip(means[:, live], self._mean - reach, self._mean + reach)
        wanted = np.ones(shares.shape, np.bool_)
        wanted[:, self._columns] = ~seen
        means, variances = np.take(means, live, axis=1) + self._shift, np.ascontiguousarray(variances)
        pick_apart(
            means, variances, wanted, self._owner, self._by_feature, self._prior, self._sizes, shares, picks
        )
        if isinstance(fit, Schur):
            # Its variances are too rough to weigh a rare code by, but its fill of a binary column is a
            # chance.
            two = np.flatnonzero(
                (self._sizes == 2)[self._owner] & (np.bincount(self._owner) == 1)[self._owner]
            )
            chance = (means[:, two] - self._terms[0, two]) / (
                self._terms[min(1, len(self._terms) - 1), two] - self._terms[0, two] + 1e-300
            )
            picks[:, self._owner[two]] = shares[:, self._owner[two]] < chance


def sampler_for(model: Model, setting: Setting, number: int, *, matched: bool = True) -> Sampler | None:
    """None if every column of the model is constant."""
    if model.relations and not matched:
        return _Joint(model, setting, number, model.relations)
    if model.relations:
        key = (
            setting.site,
            frozenset(column.name for column in setting.columns[: setting.own]),
            setting.local.any(),
        )
        if key not in model.workings:
            model.workings[key] = _Joint(model, setting, 0, model.relations).correction()
        return _Joint(model, setting, number, model.relations, model.workings[key])
    fit = model.fit.predictor
    return (
        _Apart(model, setting, number, fit)
        if isinstance(fit, Factor | Schur) and model.encoding.sd.any()
        else None
    )
