"""Spotting values that probably stand for "not measured"."""

import re

import numpy as np

from macomss.frames.spelling import number_text
from macomss.numerics.arrays import Floats

_CUSTOMARY = re.compile(r"-[1-9]|-?(99+[0-9]?|88+|77+)(\.9+)?")


def suspected_sentinels(values: Floats) -> list[float]:
    """Customary codes, such as -99, 999 or 0, that are repeated and stand apart from all the other values."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 3:
        return []
    suspects = []
    for end, others in ((0, slice(1, None)), (-1, slice(None, -1))):
        value = float(distinct[end])
        if value != 0 and not _CUSTOMARY.fullmatch(number_text(value)):
            continue
        if _stands_apart(value, int(counts[end]), np.repeat(distinct[others], counts[others])):
            suspects.append(value)
    return suspects


def _stands_apart(value: float, count: int, others: Floats) -> bool:
    """`others` is sorted, and lies to one side of `value`."""
    low, middle, high = (float(others[int(share * (len(others) - 1))]) for share in (0.05, 0.5, 0.95))
    gap = min(abs(others[0] - value), abs(others[-1] - value))
    few_valued = np.count_nonzero(np.diff(others)) < 12
    if value == 0:
        # A true zero has small values beside it, as counts and doses do. One that means nothing has none.
        steps = np.diff(np.unique(others))
        return (
            not few_valued
            and count > 1
            and low > 0.25 * middle > 0
            and gap > max(0.1 * middle, 3 * steps.min())
        )
    if value < 0 <= others[0]:
        return (count > 1 and (not few_valued or value < -1)) or value < -9
    return (count > 1 or abs(value) > 900) and gap > high - low and abs(value) > 9
