"""Small positive definite systems, one in each lane, solved in place.

`a` is size × size × lanes, of which the leading k × k are used. `right` is size × lanes. No lane's result
depends on another's.
"""

from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.jit import step
from macomss.numerics.kernels.lanes import Lanes, larger, load, repeat, sqrt, store


@step
def _dot(a: Floats, r: int, c: int, start: int, stop: int) -> Lanes:
    summed = repeat(0.0)
    for t in range(start, stop):
        summed += load(a, (r, t)) * load(a, (c, t))
    return summed


@step
def solve(a: Floats, right: Floats, k: int) -> None:
    """`right` becomes A⁻¹·right, and the lower triangle L, for A = L·Lᵀ, with reciprocals on the diagonal."""
    for c in range(k):
        diagonal = load(a, (c, c))
        pivot = 1.0 / sqrt(larger(diagonal - _dot(a, c, c, 0, c), 1e-14 * diagonal))
        store(a, (c, c), pivot)
        for r in range(c + 1, k):
            store(a, (r, c), (load(a, (r, c)) - _dot(a, r, c, 0, c)) * pivot)
        left = load(right, (c,))
        for t in range(c):
            left -= load(a, (c, t)) * load(right, (t,))
        store(right, (c,), left * pivot)
    for r in range(k - 1, -1, -1):
        found = load(right, (r,)) * load(a, (r, r))
        store(right, (r,), found)
        for t in range(r):
            store(right, (t,), load(right, (t,)) - load(a, (r, t)) * found)


@step
def invert(a: Floats, k: int) -> None:
    """After `solve`: the upper triangle becomes L⁻ᵀ, which shares the diagonal."""
    for r in range(k):
        pivot = -1.0 * load(a, (r, r))
        for c in range(r):
            store(a, (c, r), _dot(a, r, c, c, r) * pivot)


@step
def square(a: Floats, k: int) -> None:
    """After `invert`: the lower triangle becomes that of A⁻¹."""
    for r in range(k):
        for c in range(r + 1):
            store(a, (r, c), _dot(a, r, c, r, k))
