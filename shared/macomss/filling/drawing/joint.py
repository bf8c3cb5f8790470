"""Draws from a full covariance."""

import numpy as np

from macomss.filling.drawing import matching
from macomss.filling.drawing.matching import Correction
from macomss.filling.drawing.parameters import redraw_gaussian
from macomss.filling.drawing.sampler import Sampler, Setting
from macomss.model.model import Model
from macomss.model.within import Within
from macomss.numerics.arrays import Bools, Floats, Ints, Keys
from macomss.numerics.kernels.picking import pick_absent, pick_blanks
from macomss.numerics.symmetric import from_packed


class Joint(Sampler):
    """A row's own blanks, then the columns that the table lacks."""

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
