"""SplitMix64 mixing, to sort rows into folds and seed their draws. It protects nothing."""

import numpy as np

from macomss.numerics.arrays import Floats, Keys
from macomss.numerics.kernels.jit import kernel, step


@step
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def hash_rows(values: Floats, salts: Keys) -> Keys:
    """A hash of each row's observed cells, whatever their order."""
    bits = values.view(np.uint64)
    keys = np.zeros(len(values), np.uint64)
    for i in range(len(values)):
        key = np.uint64(0)
        for j in range(len(salts)):
            # The last bits of a double depend on the parser that read it, so they are rounded off.
            rounded = (bits[i, j] + np.uint64(1 << 19)) >> np.uint64(20)
            key += _mix(rounded ^ salts[j]) * np.uint64(values[i, j] == values[i, j])
        keys[i] = _mix(key)
    return keys


@kernel
def uniforms(keys: Keys, salt: np.uint64, width: int) -> Floats:
    """`width` numbers in (0, 1) for each key, which depend on that key and the salt alone."""
    out = np.empty((len(keys), width))
    for i in range(len(keys)):
        state = _mix(keys[i] ^ _mix(salt))
        for j in range(width):
            state += np.uint64(0x9E3779B97F4A7C15)
            out[i, j] = ((_mix(state) >> np.uint64(12)) + 0.5) / 2.0**52
    return out
