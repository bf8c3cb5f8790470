"""A column's tails, for the draws of an analysis.

An analysis weighs draws by the outcome. Where that calls for a value between two of the few largest, or past
them all, a draw that misses it is an outlier with much leverage. So each end also goes on smoothly, as a
normal one would on the model's scale.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from macomss.columns.distribution import Distribution
from macomss.columns.names import match
from macomss.columns.summary import Column
from macomss.filling.values.margins import SAMPLED, Margin
from macomss.model.model import Model
from macomss.numerics.arrays import Floats

_TAIL = 0.04  # the share at each end
_SCORES = np.linspace(-ndtri(_TAIL), 4.8, 29)  # normal ones, between its points
_INNER = 1.3  # how far inside a tail its slope is taken from, in normal scores
_FEWEST_VALUES = 20  # fewer are a scale, which ends where it ends
_LIMIT, _TIES = 0.01, 3  # a last value with this share and so many cells is where the column ends, as 100% is


def open_ended(
    model: Model, columns: Sequence[Column], margins: list[Margin | None], names: Collection[str]
) -> list[Margin | None]:
    found, modelled = list(margins), match([column.name for column in columns], model.layout.names)
    for index in {at for at in match(list(names), [column.name for column in columns]) if at is not None}:
        column, margin, at = columns[index], margins[index], modelled[index]
        if margin and at is not None and column.type in ("continuous", "count") and not column.codes:
            # A private study's own tails are mostly noise.
            smooth = 1.0 if model.summary.privacy and not margin.own else 0.5
            found[index] = with_tails(margin, float(model.encoding.offset[model.layout.first[at]]), smooth)
    return found


def with_tails(margin: Margin, offset: float, smooth: float) -> Margin:
    """`offset` is that of the model's logarithm, if it takes one. `smooth` is how much of a tail is new."""
    found, unseen = margin.distribution, 1 / (1 + min(margin.cells, SAMPLED))
    if len(found.values) < _FEWEST_VALUES or (offset and found.values[0] < 0):
        return margin
    # How far the next patient may lie beyond the last is a guess, so the outcome is left some say in it.
    tail = smooth * np.diff(ndtr(_SCORES)) + unseen / 2 / len(_SCORES)
    points, kept = np.log1p(found.values / offset) if offset else found.values, found.shares.copy()
    values, shares = [found.values], [kept]
    for side in (1, -1):
        own, held = side * points[::side], found.shares[::side]
        if held[-1] > max(_LIMIT, _TIES * unseen):
            continue
        # What lies beyond the whole tail is another kind of value, and stays as it is.
        held = held * (own <= _continued(own, held)[-1])
        added = side * _continued(own, held)
        kept[::side] -= smooth * (held - np.clip(_outer(held) - _TAIL, 0.0, held))
        values.append(offset * np.expm1(added) if offset else added)
        shares.append(tail)
    least = found.values[0] / 2 if found.values[0] >= 0 else -np.inf
    joined: Floats = np.maximum(np.concatenate(values), least)
    joined = joined if found.digits is None else np.round(joined, found.digits)
    whole = Distribution.of(joined, np.concatenate(shares), found.digits)
    gains = None if margin.gains is None else np.interp(whole.values, found.values, margin.gains)
    return replace(margin, distribution=whole, gains=gains)


def _outer(shares: Floats) -> Floats:
    """The share from each point on."""
    return np.cumsum(shares[::-1])[::-1]


def _continued(points: Floats, shares: Floats) -> Floats:
    """The points of the upper tail."""
    inner, last = (
        points[max((_outer(shares) > each).sum() - 1, 0)] for each in (ndtr(_INNER - _SCORES[0]), _TAIL)
    )
    return np.asarray(last + (last - inner) / _INNER * ((_SCORES[1:] + _SCORES[:-1]) / 2 - _SCORES[0]))
