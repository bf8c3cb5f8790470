"""Sums to which no row adds a vector longer than its weight × `bound`. A longer one is shortened.

A patient's weights add up to at most 1, so by the triangle inequality `bound` holds for the patient too.
"""

from collections.abc import Callable

import numpy as np

from macomss.numerics.arrays import Floats, Ints
from macomss.numerics.symmetric import to_packed

_LARGEST = 1e50  # so that no square overflows


def sum_rows(rows: Floats, weights: Floats, bound: float) -> Floats:
    rows = _finite(rows)
    return _shortened(_lengths(rows), weights, bound) @ rows


def sum_bins(bins: Ints, heights: Floats, size: int, weights: Floats, bound: float) -> Floats:
    """Each row adds its `heights` to its `bins`. No two of its cells with a height may share a bin."""
    added = heights * _shortened(_lengths(heights), weights, bound)[:, None]
    return np.bincount(bins.ravel(), added.ravel(), size).astype(np.float64)


def sum_squares(rows: Floats, weights: Floats, bound: float) -> Floats:
    """The packed Σ aaᵀ with its diagonal over √2, so that a row's part has the length ‖a‖²/√2."""
    rows = _finite(rows)
    rows = rows * np.sqrt(_shortened(_lengths(rows) ** 2 / np.sqrt(2), weights, bound))[:, None]
    return _packed(rows.T @ rows)


def sum_less_projections(
    rows: Floats, projections: Callable[[Floats], Floats], weights: Floats, bound: float
) -> Floats:
    """The packed Σ (aaᵀ − Π) with its diagonal over √2, where each row's Π is an orthogonal projection.

    `projections` gives the weighted sum of the Π. A row's part is no longer than √((‖a‖⁴ + width) / 2).
    """
    rows = _finite(rows)
    weights = _shortened(np.sqrt((_lengths(rows) ** 4 + rows.shape[1]) / 2), weights, bound)
    rows = rows * np.sqrt(weights)[:, None]
    return _packed(rows.T @ rows - projections(weights))


def sum_products(left: Floats, right: Floats, weights: Floats, bound: float) -> Floats:
    """The flat Σ abᵀ. A row's part has the length ‖a‖·‖b‖."""
    left, right = _finite(left), _finite(right)
    # A `b` that is only the rounding error of `a` must not be blown up to the bound.
    lengths = (own := _lengths(left)) * np.maximum(_lengths(right), 0.01 * own)
    return (left.T @ (right * _shortened(lengths, weights, bound)[:, None])).ravel()


def _packed(gram: Floats) -> Floats:
    gram[np.diag_indices_from(gram)] /= np.sqrt(2)
    return to_packed(gram)


def _finite(rows: Floats) -> Floats:
    return rows if np.vdot(rows, rows) < _LARGEST**2 else np.where(np.abs(rows) < _LARGEST, rows, 0.0)


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def _shortened(lengths: Floats, weights: Floats, bound: float) -> Floats:
    return weights * (bound / np.maximum(lengths, bound))
