"""Draws that reach further into each tail than the model does, with the weights that undo that.

A pick inverts its distribution at a uniform number. Here half of those numbers have their normal score
stretched, so a cell's weight follows from its number alone, whatever its distribution is.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from macomss.columns.names import fold
from macomss.columns.table import text_key
from macomss.numerics.arrays import Floats, Keys
from macomss.numerics.kernels.hashing import uniforms

_STRETCH = 2.5


def widened(keys: Keys, column: str) -> tuple[Floats, Floats]:
    """Each row's number for this column, and its weight."""
    share, coin = uniforms(keys, np.uint64(text_key(f"wide/{fold(column)}")), 2).T
    score = ndtri(share) * np.where(coin < 0.5, _STRETCH, 1.0)
    density = 1 + np.exp(score**2 * (1 - _STRETCH**-2) / 2) / _STRETCH
    return np.clip(ndtr(score), 1e-15, 1 - 1e-15), 2 / density
