"""Cell by cell, between original units and the estimators' scale."""

import numpy as np

from macomss.arrays import Bools, Floats
from macomss.kernels.jit import kernel


@kernel
def standardise(
    values: Floats, limits: Floats, offset: Floats, centre: Floats, scale: Floats
) -> tuple[Floats, Bools]:
    """Clipped, transformed and scaled cells, with zeros at the blanks, and which cells are observed."""
    z, seen = np.empty(values.shape), np.empty(values.shape, np.bool_)
    floor, low, high, ceiling = limits[0], limits[1], limits[2], limits[3]
    gain, logged = 1.0 / scale, np.flatnonzero(offset)
    # Most cells of a count are at its lower limit, so that logarithm is taken once.
    least = np.log(1.0 + np.maximum(low[logged], 0.0) / offset[logged])
    for i in range(len(values)):
        row, out, flags = values[i], z[i], seen[i]
        for j in range(len(row)):
            inside = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
            x = row[j] if row[j] > low[j] else low[j]
            x = x if x < high[j] else high[j]
            out[j] = (x - centre[j]) * gain[j] if inside else 0.0
        for j in range(len(row)):
            flags[j] = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
        for place in range(len(logged)):
            j = int(logged[place])
            if flags[j]:
                t = np.log(1.0 + min(row[j], high[j]) / offset[j]) if row[j] > low[j] else least[place]
                out[j] = (t - centre[j]) * gain[j]
    return z, seen


@kernel
def restore(z: Floats, scale: Floats, centre: Floats, low: Floats, high: Floats) -> Floats:
    """z·scale + centre, held within low and high."""
    out = np.empty(z.shape)
    for i in range(len(z)):
        row, line = z[i], out[i]
        for j in range(len(row)):
            x = row[j] * scale[j] + centre[j]
            x = low[j] if x < low[j] else x
            line[j] = high[j] if x > high[j] else x
    return out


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
