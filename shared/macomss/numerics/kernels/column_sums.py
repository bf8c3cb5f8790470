"""Per-column tallies of a chunk, each in one pass."""

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.jit import kernel, plain_kernel, step

TINY = 1e-14  # a smaller magnitude is what rounding leaves of a zero
_MOST_BITS = 70.0  # so that one cell of 1e300 cannot set a column's unit


@kernel
def count_whole(values: Floats) -> Floats:
    """Rows: observed cells, and those that are not whole numbers."""
    out = np.zeros((2, values.shape[1]))
    observed, broken = out[0], out[1]
    for i in range(len(values)):
        row = values[i]
        for j in range(len(row)):
            observed[j] += 1.0 if row[j] == row[j] else 0.0
            broken[j] += 1.0 if row[j] > np.floor(row[j]) else 0.0
    return out


@kernel
def has_infinity(values: Floats) -> bool:
    found = 0
    for i in range(len(values)):
        found += abs(values[i]) == np.inf
    return found > 0


@step
def _record(found: Floats, counts: Ints, sizes: Ints, column: int, x: float, times: int) -> None:
    place = 0
    while place < min(sizes[column], len(found)) and found[place] != x:
        place += 1
    sizes[column] = max(sizes[column], place + 1)
    if place < len(found):
        found[place] = x
        counts[place] += times


@plain_kernel
def count_values(values: Floats, most: int) -> tuple[Floats, Ints, Ints]:
    """Each column's distinct values, their counts, and how many there are: most + 1 if there are too many."""
    width = values.shape[1]
    found, counts = np.zeros((width, most)), np.zeros((width, most), np.int64)
    sizes = np.zeros(width, np.int64)
    small = np.zeros((width, 16), np.int64)  # small whole numbers, the usual case, need no search
    pending, count = np.zeros(width, np.int64), 0
    for i in range(len(values)):
        if i % 16 == 0:
            count = 0
            for j in range(width):
                pending[count] = j
                count += sizes[j] <= most
        for place in range(count):
            j = int(pending[place])
            x = values[i, j]
            index = int(min(max(x if x == x else 0.0, 0.0), 15.0))
            small[j, index] += index == x
            if (index != x) & (x == x):
                _record(found[j], counts[j], sizes, j, x, 1)
    for j in range(width):
        for index in range(16):
            if small[j, index]:
                _record(found[j], counts[j], sizes, j, float(index), small[j, index])
    return found, counts, sizes


@kernel
def count_oddities(values: Floats, floor: Floats, ceiling: Floats) -> tuple[int, Floats]:
    """Rows without any value, and each column's cells beyond its limits."""
    blank, beyond = 0, np.zeros(values.shape[1])
    for i in range(len(values)):
        row, observed = values[i], 0.0
        for j in range(len(row)):
            observed += 1.0 if row[j] == row[j] else 0.0
            beyond[j] += 1.0 if (row[j] < floor[j]) | (row[j] > ceiling[j]) else 0.0
        blank += observed == 0.0
    return blank, beyond


@step
def _bits(high_word: np.int32) -> float:
    """log2 of a magnitude to within 0.09, read off its exponent and mantissa: far cheaper than a log."""
    bits = float(np.int32(high_word & 0x7FFFFFFF)) / 2.0**20 - 1023.0
    return bits if bits < _MOST_BITS else _MOST_BITS


@kernel
def magnitude_sums(values: Floats, floor: Floats, ceiling: Floats) -> Floats:
    """Of the cells within the limits: count; count of non-zeros; their sums of log2|x| and its square."""
    width = values.shape[1]
    out = np.zeros((4, width))
    count, nonzero, first, second = out[0], out[1], out[2], out[3]
    words = values.view(np.int64)
    for i in range(len(values)):
        row, word = values[i], words[i]
        for j in range(width):
            inside = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
            sized = inside & (abs(row[j]) > TINY)
            bits = _bits(np.int32(word[j] >> 32)) if sized else 0.0
            count[j] += 1.0 if inside else 0.0
            nonzero[j] += 1.0 if sized else 0.0
            first[j] += bits
            second[j] += bits * bits
    return out


@kernel
def power_sums(values: Floats, floor: Floats, ceiling: Floats, centre: Floats, unit: Floats) -> Floats:
    """Of the cells within the limits: count of negatives; sums of y, y², y³, y = (x − centre)/unit."""
    width = values.shape[1]
    out = np.zeros((4, width))
    negative, first, second, third = out[0], out[1], out[2], out[3]
    gain = np.zeros(width)
    for j in range(width):
        gain[j] = 1.0 / unit[j]
    for i in range(len(values)):
        row = values[i]
        for j in range(width):
            inside = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
            y = (row[j] - centre[j]) * gain[j] if inside else 0.0
            negative[j] += 1.0 if inside & (row[j] < -TINY) else 0.0
            first[j] += y
            second[j] += y * y
            third[j] += y * y * min(max(y, -1e4), 1e4)  # capped, to stay within a secure sum's range
    return out


@kernel
def part_sums(z: Floats, seen: Bools, part: Ints, parts: int) -> Floats:
    """For each part of the rows: observed cells, cells above zero, and the sums of z and z²."""
    sums = np.zeros((4, parts, z.shape[1]))
    for i in range(len(z)):
        row, flags = z[i], seen[i]
        count, above, first, second = sums[0, part[i]], sums[1, part[i]], sums[2, part[i]], sums[3, part[i]]
        for j in range(len(row)):
            count[j] += 1.0 if flags[j] else 0.0
            above[j] += 1.0 if row[j] > 0.0 else 0.0
        for j in range(len(row)):
            first[j] += row[j]
            second[j] += row[j] * row[j]
    return sums


@kernel
def count_ties(values: Floats, limits: Floats, usual: Floats) -> Floats:
    """With limits' rows floor, low, high, ceiling. Rows: cells kept; those at low, at high and at `usual`."""
    width = values.shape[1]
    out = np.zeros((4, width))
    kept, at_low, at_high, at_usual = out[0], out[1], out[2], out[3]
    floor, low, high, ceiling = limits[0], limits[1], limits[2], limits[3]
    for i in range(len(values)):
        row = values[i]
        for j in range(width):
            inside = (row[j] >= floor[j]) & (row[j] <= ceiling[j])
            kept[j] += 1.0 if inside else 0.0
            at_low[j] += 1.0 if inside & (row[j] <= low[j]) else 0.0
            at_high[j] += 1.0 if inside & (row[j] >= high[j]) else 0.0
            at_usual[j] += 1.0 if inside & (row[j] == usual[j]) else 0.0
    return out


@kernel
def count_pairs(seen: Bools) -> Floats:
    """How many rows observe each pair of columns, from 64 rows to a word."""
    width = seen.shape[1]
    words = np.zeros((len(seen) // 64 + 1, width), np.uint64)
    for i in range(len(seen)):
        flags, word, bit = seen[i], words[i // 64], np.uint64(i % 64)
        for j in range(width):
            word[j] |= np.uint64(flags[j]) << bit
    counts, line = np.zeros((width, width)), np.zeros(width, np.uint64)
    for a in range(width):
        line[:] = 0
        for word in words:
            for b in range(a + 1):
                x = word[a] & word[b]  # the compiler knows the next lines for a count of set bits
                x -= (x >> np.uint64(1)) & np.uint64(0x5555555555555555)
                x = (x & np.uint64(0x3333333333333333)) + (
                    (x >> np.uint64(2)) & np.uint64(0x3333333333333333)
                )
                x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
                line[b] += (x * np.uint64(0x0101010101010101)) >> np.uint64(56)
        for b in range(a + 1):
            counts[a, b] = counts[b, a] = line[b]
    return counts


@plain_kernel
def never_above(columns: Floats, found: Bools) -> Bools:
    """In place: of the pairs that are marked, keep those whose first is at most their second in every row."""
    for a in range(len(columns)):
        found[a, a] = False
        for b in range(len(columns)):
            i = 0
            while found[a, b] and i < columns.shape[1]:
                found[a, b] = not columns[a, i] > columns[b, i]
                i += 1
    return found
