"""Masks: AES-256 in counter mode, read as fixed-point numbers."""

from collections.abc import Callable

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from macomss.numerics.arrays import Keys

KEY_BYTES = 32

_BLOCK = 8192  # numbers at a time, so that a mask stays in the cache; part of the protocol
_ZEROS = memoryview(bytes(16 * _BLOCK))


class Stream:
    """The masks under one key. A key serves one stream only, which is why the counter can start at zero."""

    def __init__(self, key: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()

    def take(self, count: int) -> bytes:
        return self._cipher.update(bytes(count))

    def apply(self, operation: Callable[[Keys, Keys], None], limbs: Keys) -> None:
        """Add the stream's next masks to `limbs`, or subtract them, in place."""
        for start in range(0, limbs.shape[1], _BLOCK):
            block = limbs[:, start : start + _BLOCK]
            mask = np.frombuffer(self._cipher.update(_ZEROS[: block.nbytes]), dtype="<u8")
            operation(block, mask.reshape(block.shape))
