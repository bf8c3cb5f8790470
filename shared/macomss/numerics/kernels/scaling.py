"""Cell by cell, between original units and the estimators' scale."""

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.jit import kernel, plain_kernel

_LOGS = np.log(1.0 + np.arange(64.0))


def standardise(
    values: Floats, limits: Floats, offset: Floats, centre: Floats, scale: Floats
) -> tuple[Floats, Bools]:
    """Clipped, transformed and scaled cells, with zeros at the blanks, and which cells are observed."""
    z, seen = np.empty(values.shape), np.empty(values.shape, np.bool_)
    _standardise(values, limits, offset, centre, scale, _LOGS, z, seen)
    return z, seen


@plain_kernel
def _logged(offset: Floats) -> Ints:
    places, count = np.zeros(len(offset) + 1, np.int64), 0
    for j in range(len(offset)):
        places[count] = j
        count += offset[j] != 0
    return places[:count]


@kernel
def _standardise(
    values: Floats,
    limits: Floats,
    offset: Floats,
    centre: Floats,
    scale: Floats,
    known: Floats,
    z: Floats,
    seen: Bools,
) -> None:
    floor, low, high, ceiling = limits[0], limits[1], limits[2], limits[3]
    # The first loop leaves a logged column's clipped x for the second. Small counts are looked up.
    logged = _logged(offset)
    gain = np.zeros(len(scale))
    shift = np.zeros(len(scale))
    stretch = np.zeros(len(scale))
    for j in range(len(scale)):
        gain[j] = 1.0 / scale[j]
        shift[j], stretch[j] = (0.0, 1.0) if offset[j] > 0 else (centre[j], gain[j])
    for i in range(len(values)):
        row, out, flags = values[i], z[i], seen[i]
        for j in range(len(row)):
            inside = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
            x = row[j] if row[j] > low[j] else low[j]
            x = x if x < high[j] else high[j]
            out[j] = (x - shift[j]) * stretch[j] if inside else 0.0
        for j in range(len(row)):
            flags[j] = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
        for place in range(len(logged)):
            at = np.uint64(logged[place])
            count = int(min(out[at], 63.0))
            t = known[count] if count == out[at] and offset[at] == 1.0 else np.log(1.0 + out[at] / offset[at])
            out[at] = (t - centre[at]) * gain[at] * flags[at]


@kernel
def restore(z: Floats, variance: Floats, limits: Floats, offset: Floats, affine: Floats) -> Floats:
    """The inverse of `standardise`. `affine` has the rows centre, scale and smear.

    `variance` has a row for each of z's, or one for all.
    """
    out, logged = np.empty(z.shape), _logged(offset)
    low, high, centre, scale, smear = limits[1], limits[2], affine[0], affine[1], affine[2]
    for i in range(len(z)):
        row, line, spread = z[i], out[i], variance[min(i, len(variance) - 1)]
        for j in range(len(row)):
            line[j] = row[j] * scale[j] + centre[j]
        for place in range(len(logged)):
            at = np.uint64(logged[place])
            line[at] = offset[at] * (np.exp(min(line[at] + smear[at] * min(spread[at], 1.5), 600.0)) - 1.0)
        for j in range(len(row)):
            x = low[j] if line[j] < low[j] else line[j]
            line[j] = high[j] if x > high[j] else x
    return out


@kernel
def confine(values: Floats, low: Floats, high: Floats, whole: Floats) -> None:
    """In place: round the columns in which `whole` is 1, and clip all. NaN stays NaN."""
    for i in range(len(values)):
        row = values[i]
        for j in range(len(row)):
            x = np.rint(row[j]) + 0.0 if whole[j] == 1.0 else row[j]
            x = low[j] if x < low[j] else x
            row[j] = high[j] if x > high[j] else x


@kernel
def reweight(z: Floats, seen: Bools, members: Floats, weights: Floats) -> Floats:
    """Ỹ = Y / Θ̂, where 1/Θ̂ᵢⱼ = Σₜ weights[t, j] / (row i's observed cells among members[t])."""
    out = np.empty(z.shape)
    in_shared, in_all, by_shared, by_all = members[0], members[1], weights[0], weights[1]
    for i in range(len(z)):
        row, flags, line = z[i], seen[i], out[i]
        shared = whole = 0.0
        for j in range(len(row)):
            shared += in_shared[j] if flags[j] else 0.0
            whole += in_all[j] if flags[j] else 0.0
        shared, whole = 1.0 / max(shared, 1.0), 1.0 / max(whole, 1.0)
        for j in range(len(row)):
            line[j] = row[j] * (by_shared[j] * shared + by_all[j] * whole)
    return out


@kernel
def keep_observed(values: Floats, fills: Floats, out: Floats, denoise: bool) -> None:
    """The fills, under the observed values of the leading columns. With `denoise` the fills lie on top."""
    for i in range(len(values)):
        row, filled, line = values[i], fills[i], out[i]
        top, under = (filled, row) if denoise else (row, filled)
        for j in range(len(row)):
            first, second = top[j], under[j]
            line[j] = first if first == first else second
        for j in range(len(row), len(filled)):
            line[j] = filled[j]
