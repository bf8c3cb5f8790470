"""Rubin's rules: one estimate, with an honest interval, from the same analysis of each imputation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from macomss.errors import InputError
from macomss.numerics.arrays import Floats


@dataclass(frozen=True)
class Pooled:
    """Each field has the shape of one imputation's estimates."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    df: Floats
    missing_information: Floats  # the share of the variance that the blanks cause: mice's `lambda`

    @property
    def fmi(self) -> Floats:
        """The fraction of missing information, as mice's `fmi`: that share, corrected for few imputations."""
        return self.missing_information + (1 - self.missing_information) * 2 / (self.df + 3)


def pool(
    estimates: ArrayLike, variances: ArrayLike, *, level: float = 0.95, df: float | None = None
) -> Pooled:
    """Combine M estimates and their squared standard errors, with the imputations along the first axis.

    `df` is the degrees of freedom that the analysis would have on complete data. Give it for a small table,
    to get Barnard and Rubin's (1999) correction.

    >>> pooled = pool([1.0, 1.2, 1.1], [0.04, 0.04, 0.04])
    >>> round(float(pooled.estimate), 2), round(float(pooled.se), 3)
    (1.1, 0.231)
    """
    values, squares = np.asarray(estimates, np.float64), np.asarray(variances, np.float64)
    if values.shape != squares.shape or values.ndim == 0 or len(values) < 2:
        raise InputError("Pooling needs an estimate and a variance from each of two or more imputations.")
    if not (np.isfinite(values).all() and np.isfinite(squares).all() and (squares >= 0).all()):
        raise InputError("Estimates must be finite, and variances finite and not negative.")
    if not 0 < level < 1 or (df is not None and not df > 0):
        raise InputError("`level` must lie between 0 and 1, and `df` must be positive.")
    count, estimate = len(values), values.mean(axis=0)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    total = squares.mean(axis=0) + between
    share = between / np.maximum(total, np.finfo(np.float64).tiny)
    freedom = (count - 1) / np.maximum(share, 1e-6) ** 2
    if df is not None and np.isfinite(df):
        freedom = 1 / (1 / freedom + (df + 3) / ((df + 1) * df * np.maximum(1 - share, 1e-6)))
    half = stdtrit(freedom, (1 + level) / 2) * np.sqrt(total)
    return Pooled(estimate, np.sqrt(total), estimate - half, estimate + half, freedom, share)
