"""Fixed-point numbers modulo 2¹²⁸, with 64 fractional bits.

An array of n numbers is a 2 × n array of uint64: the fractions, then the whole parts, in two's complement.
Every float from 2⁻¹² up is held exactly, and smaller ones to 2⁻⁶⁴.
"""

import numpy as np

from macomss.errors import MacomssError
from macomss.numerics.arrays import Floats, Keys

_ONE = 2.0**64


class RangeError(MacomssError, OverflowError):
    """A sum is too large for fixed point."""


def encode(values: Floats, *, parties: int, name: str) -> Keys:
    """`values` is flat. Each must be small enough that `parties` such values cannot overflow."""
    limit = 2.0**62 / parties
    if values.size and not (-limit < values.min() and values.max() < limit):
        raise RangeError(
            f"A sum in the total '{name}' is not a finite number below {limit:.1e}, which secure sums need. "
            "Use larger units for very large columns, declare their bounds, or leave out --raw-scale."
        )
    limbs = np.empty((2, values.size), dtype=np.uint64)
    whole = np.rint(values)
    rest = (values - whole) * _ONE  # exact, from −2⁶³ to 2⁶³
    half = rest == _ONE / 2  # the one value that int64 lacks
    whole[half] += 1
    rest[half] = -_ONE / 2
    low, high = limbs.view(np.int64)
    np.copyto(low, np.rint(rest, out=rest), casting="unsafe")
    np.copyto(high, whole, casting="unsafe")
    high -= low < 0
    return limbs


def decode(limbs: Keys) -> Floats:
    # Reading the fraction as signed keeps the digits of small negative numbers.
    low, high = limbs.view(np.int64)
    values: Floats = low / _ONE
    values += high + (low < 0)
    return values


def add(limbs: Keys, other: Keys) -> None:
    limbs += other
    limbs[1] += limbs[0] < other[0]


def subtract(limbs: Keys, other: Keys) -> None:
    limbs[1] -= limbs[0] < other[0]
    limbs -= other
