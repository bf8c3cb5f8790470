"""A correction to the shared model's distribution of the formula's covariates.

A model that had no sight of the outcome, or a noisy one, describes the observed cells. Where blanks depend on
the outcome, the completed rows have other means, spreads and tails. So candidates are weighed by
exp(tilt · moments), with the tilt under which the model's own rows have the moments of the completed ones.
"""

import numpy as np
from scipy.special import softmax

from macomss.numerics.arrays import Floats, Ints

DOUBT = 0.4  # how far from 0 a tilt is expected to lie
_PAIRED = 10  # covariates. The products of more would be too many to know
# Of Hermite's second and third polynomials, once they have a variance of 1. The means matter most.
_SECOND, _THIRD = 0.5, 0.35
_FAR = 3.5  # how much longer than a typical row's the moments may be


def pairs(count: int) -> tuple[Ints, Ints]:
    """The covariates whose products are among the moments."""
    first, second = np.triu_indices(count * (count <= _PAIRED), 1)
    return first, second


def longest(count: int) -> float:
    """The length of the `moments` of so many covariates."""
    return float(np.sqrt(count + _SECOND**2 * (count + len(pairs(count)[0])) + _THIRD**2 * count) + _FAR)


def moments(covariates: Floats) -> Floats:
    """Each standardised covariate, then their squares, cubes and products, as moments × rows.

    A long row is shortened, since a real tail is longer than a normal one and its weights would run away.
    """
    (first, second), squares = pairs(len(covariates)), covariates * covariates
    powers = _SECOND / np.sqrt(2) * (squares - 1), _THIRD / np.sqrt(6) * covariates * (squares - 3)
    found = np.vstack([covariates, *powers, _SECOND * covariates[first] * covariates[second]])
    found /= np.maximum(np.sqrt(np.einsum("ij,ij->j", found, found)) / longest(len(covariates)), 1.0)
    return found


def moved(tilt: Floats, step: Floats, spread: Floats) -> Floats:
    """By no more than one standard deviation of the log weights. `spread` is the moments' covariance."""
    lengths = np.sqrt(np.maximum(((step @ spread) * step).sum(axis=-1, keepdims=True), 1.0))
    return np.asarray(tilt + step / lengths)


def improved(tilt: Floats, sample: Floats, sums: Floats, rows: float) -> Floats:
    """A Newton step toward the tilt under which the `sample` of moments has the mean of so many rows."""
    weights = softmax(tilt @ sample)
    mean = sample @ weights
    spread = (sample * weights) @ sample.T - np.outer(mean, mean)
    information = rows * spread + np.eye(len(tilt)) / DOUBT**2
    return moved(tilt, np.linalg.solve(information, sums - rows * mean - tilt / DOUBT**2), spread)
