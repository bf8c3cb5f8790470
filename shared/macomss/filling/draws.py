"""Multiple imputation: draw the parameters from their approximate posterior, then each row's blanks."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from macomss.model.model import Model
from macomss.model.predictors.factor import Factor
from macomss.model.predictors.gaussian import Gaussian
from macomss.model.predictors.schur import Schur
from macomss.numerics.arrays import Bools, Floats, Ints, Keys
from macomss.numerics.kernels.hashing import uniforms
from macomss.numerics.symmetric import from_packed, to_packed


class Sampler:
    """The parameters of one imputation."""

    def __init__(self, model: Model, places: Ints, pattern: int, number: int) -> None:
        self._model, self._places, self._pattern = model, places, pattern
        random = np.random.default_rng([model.summary.options.seed, number])
        fitted, rows = model.sampling or model.fit.predictor, np.maximum(model.observed, 1.0) + 2.0
        self._predictor: Gaussian | Factor | Schur
        if isinstance(fitted, Gaussian):
            self._predictor, self._root = _redraw_gaussian(fitted, _pair_rows(model) + 2.0, random)
        elif isinstance(fitted, Factor):
            self._predictor = _redraw_factor(fitted, rows, random)
            self._root = self._predictor.loadings
        else:
            self._predictor, self._root = fitted, np.zeros((fitted.width, 0))
            self._drift = random.standard_normal(fitted.width) / np.sqrt(rows)

    def draw(self, z: Floats, seen: Bools, keys: Keys, salt: int, shift: Floats) -> Floats:
        """Rows × places in original units. A nominal column's chosen level has the largest indicator."""
        model, predictor, places = self._model, self._predictor, self._places
        width, rank = self._root.shape
        local = predictor.at(places, self._pattern)
        normal = ndtri(
            uniforms(keys, np.uint64(salt), rank + (0 if isinstance(predictor, Gaussian) else width))
        )
        mean, variance = local.fill(z, seen, variance=True)
        assert variance is not None
        if isinstance(predictor, Schur):
            # MACOMSS has no likelihood: its draws are the fill plus noise as large as its held-out errors.
            variance = variance * model.calibration.se_factor[self._pattern] ** 2
            drawn = mean + np.sqrt(variance) * (normal + self._drift)
        else:
            # Matheron's rule: an unconditional draw, corrected by what it misses in the observed cells.
            free = normal[:, :rank] @ self._root.T
            if isinstance(predictor, Factor):
                free += normal[:, rank:] * np.sqrt(predictor.noise)
            drawn = free + local.fill((z - free[:, places]) * seen, seen, variance=False)[0]
        encoding = model.encoding
        values = np.where(encoding.sd > 0, encoding.decode(drawn) + shift, encoding.mean)
        expected = encoding.decode(mean, variance) + shift
        if not model.summary.options.raw_scale:
            shares = np.clip(ndtr((drawn - mean) / np.sqrt(variance)), 1e-12, 1 - 1e-12)
            _discretise(model, values, expected, encoding.spread(expected, variance), shares)
        return values


def _discretise(model: Model, values: Floats, expected: Floats, sd: Floats, shares: Floats) -> None:
    """Rounding a normal draw makes a rare code rarer. Use its rank in a distribution of the right mean."""
    from scipy.stats import nbinom, poisson  # slow to import, and only draws need it

    columns = {column.name: column for column in model.summary.columns}
    for name, first in zip(model.layout.names, model.layout.first, strict=True):
        column, mean, share = columns[name], expected[:, first], shares[:, first]
        if column.type == "nominal":
            at = slice(first, first + len(column.labels or column.codes or ()))
            values[:, at] = np.maximum(expected[:, at], 1e-6) / -np.log(_spread_out(shares[:, at]))
        elif column.type == "binary":
            low, high = (column.codes[0], column.codes[-1]) if column.codes else (0.0, 1.0)
            values[:, first] = np.where(share > (high - mean) / (high - low), high, low)
        elif column.type == "count" and (small := mean < 5).any():
            mean, share, variance = np.maximum(mean[small], 1e-9), share[small], sd[small, first] ** 2
            extra = np.maximum(variance - mean, 1e-6 * mean)
            wide = nbinom.ppf(share, mean**2 / extra, mean / (mean + extra))
            values[small, first] = np.where(variance > mean, wide, poisson.ppf(share, mean))


def _spread_out(shares: Floats) -> Floats:
    """A column's indicators are drawn against each other. Their later digits are as good as independent."""
    return np.clip(shares * 1000.0 % 1.0, 1e-12, 1 - 1e-12)


def _pair_rows(model: Model) -> Floats:
    """About how many rows observe each pair of places, and on the diagonal each place."""
    has = model.layout.patterns.astype(np.float64)
    theta = model.observed / (model.pattern_rows @ has)
    pairs = (has.T * model.pattern_rows) @ has * np.outer(theta, theta)
    np.fill_diagonal(pairs, model.observed)
    return pairs


def _redraw_gaussian(fit: Gaussian, pairs: Floats, random: np.random.Generator) -> tuple[Gaussian, Floats]:
    """Bartlett's decomposition, as a chain of regressions of each place on the better observed ones.

    Each coefficient is as uncertain as the rows that observe its pair leave it. With whole blocks missing and
    no other blanks, that is the usual posterior. Also returns a root of the drawn covariance.
    """
    order = np.argsort(-np.diag(pairs), kind="stable")
    pairs, width = pairs[np.ix_(order, order)], fit.width
    root, rows = np.linalg.cholesky(from_packed(fit.covariance)[np.ix_(order, order)]), np.diag(pairs)
    spread = np.sqrt(rows / random.chisquare(np.maximum(rows - np.arange(width), rows / 2)))
    # The shrinkage is worth as many rows as there are places where rows are few, and next to none otherwise.
    pairs = pairs + width**2 / (pairs + width)
    slopes = np.tril(random.standard_normal((width, width)), -1) * spread[:, None] / np.sqrt(pairs)
    chain = root @ solve_triangular(np.eye(width) - slopes, np.diag(spread), lower=True)
    back = np.argsort(order)
    mean = fit.mean + (chain @ (random.standard_normal(width) / np.sqrt(rows)))[back]
    return Gaussian(mean=mean, covariance=to_packed(chain[back] @ chain[back].T)), chain[back]


def _redraw_factor(fit: Factor, rows: Floats, random: np.random.Generator) -> Factor:
    """Each place is a regression on the factors, which are themselves seen through noise."""
    noise = fit.noise * rows / random.chisquare(rows)
    strength, axes = np.linalg.eigh(fit.loadings.T @ (fit.loadings / fit.noise[:, None]))
    # What the other places reveal of each factor; errors in the factors add to a regression's residual.
    known = np.maximum(strength / (1 + strength), 0.05)
    turned = fit.loadings @ axes
    residual = np.sqrt((noise + turned**2 @ (1 - known)) / rows)
    loadings = turned + residual[:, None] * random.standard_normal(turned.shape) / np.sqrt(known)
    return Factor(
        mean=fit.mean + residual * random.standard_normal(fit.width), loadings=loadings, noise=noise
    )
