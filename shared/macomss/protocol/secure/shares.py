"""Secure sums: a site's masked share of a round, and the coordinator's tally of the shares.

A site's part of a total carries two kinds of mask.

- One for each other contributor to that total, which the one adds and the other subtracts. They cancel in
  the total and nowhere else.
- One of its own. The key to that travels in the *seal*, a small secure sum to which the whole roster
  contributes, so the coordinator can take it off only if every site has answered the same request. Every site
  checks what a request says about its own columns; so a request that falsely makes one site the only
  contributor is refused by a peer, and then opens nothing.

All masks are derived from keys made for the run, and from the roster's offers, the round and the request.
"""

import hashlib
import json
import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import safetensors.numpy
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from safetensors import SafetensorError

from macomss.errors import FederationError, FormatError
from macomss.numerics.arrays import Keys, Sums
from macomss.protocol.limits import MAX_ARRAY_BYTES
from macomss.protocol.secure import fixed
from macomss.protocol.secure.streams import KEY_BYTES, Stream

_SEAL = "seal"
_TOTAL = "total:"


class Total(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def sites(self) -> tuple[str, ...]: ...


def new_secret() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def exchange_key(secret: bytes) -> str:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw().hex()


def check_totals(totals: Mapping[str, Total], roster: Sequence[str]) -> None:
    for name, total in totals.items():
        if len(set(total.sites)) < len(total.sites) or not set(total.sites) <= set(roster):
            raise FormatError(f"The total '{name}' lists a site twice, or one that is not in the roster.")
    for site in roster:
        if share_limit(totals, site) > MAX_ARRAY_BYTES:
            raise FormatError(
                f"A share of this round would pass the limit of {MAX_ARRAY_BYTES >> 20} MiB. Use --sketch."
            )


def share_limit(totals: Mapping[str, Total], site: str) -> int:
    """No honest share of this site is longer."""
    own = _own(totals, site)
    return 16384 + sum(16 * math.prod(total.shape) + 6 * len(name) + 512 for name, total in own.items())


def _own(totals: Mapping[str, Total], site: str) -> dict[str, Total]:
    """In the order in which streams are used up."""
    return {name: totals[name] for name in sorted(totals) if site in totals[name].sites}


class Masker:
    """One site's side of one run. `keys` are the exchange keys in roster order; `run` names it for good."""

    def __init__(self, site: str, secret: bytes, keys: Mapping[str, str], *, run: str) -> None:
        private = X25519PrivateKey.from_private_bytes(secret)
        self._site, self._roster, self._run = site, list(keys), run
        self._secrets = {site: secret}
        for peer in keys.keys() - {site}:
            try:
                public = X25519PublicKey.from_public_bytes(bytes.fromhex(keys[peer]))
                self._secrets[peer] = private.exchange(public)
            except ValueError:
                raise FormatError(f"The exchange key of site {peer} is not usable.") from None

    def share(self, sums: Sums, totals: Mapping[str, Total], *, number: int, request: bytes) -> bytes:
        context = json.dumps([self._run, self._roster, number, hashlib.sha256(request).hexdigest()]).encode()
        keys = {
            party: HKDF(SHA256(), KEY_BYTES, salt=b"macomss mask 1", info=context).derive(secret)
            for party, secret in self._secrets.items()
        }
        streams = {party: Stream(key) for party, key in keys.items()}

        # One row for each site's own key, and a last one that stays zero if the masks cancel.
        seal = np.zeros((len(self._roster) + 1, KEY_BYTES), dtype=np.uint8)
        seal[self._roster.index(self._site)] = np.frombuffer(keys[self._site], dtype=np.uint8)
        for peer in streams.keys() - {self._site}:
            seal ^= np.frombuffer(streams[peer].take(seal.size), dtype=np.uint8).reshape(seal.shape)

        tensors: dict[str, np.ndarray] = {_SEAL: seal}
        for name, total in _own(totals, self._site).items():
            values = np.asarray(sums[name], dtype=np.float64)
            if values.shape != tuple(total.shape):
                raise FormatError(f"The sum '{name}' does not have the shape that the request gives it.")
            limbs = fixed.encode(values.ravel(), parties=len(total.sites), name=name)
            for party in total.sites:
                streams[party].apply(fixed.add if self._site <= party else fixed.subtract, limbs)
            tensors[_TOTAL + name] = limbs.reshape(2, *total.shape)
        return safetensors.numpy.save(tensors)


class Tally:
    """The running sum of a round's shares. It is noise until the last share is in, and no share is kept."""

    def __init__(self, totals: Mapping[str, Total], roster: Sequence[str]) -> None:
        self._totals, self._roster = totals, roster
        self._seal = np.zeros((len(roster) + 1, KEY_BYTES), dtype=np.uint8)
        self._limbs: dict[str, Keys] = {
            name: np.zeros((2, math.prod(total.shape)), dtype=np.uint64) for name, total in totals.items()
        }

    def read(self, site: str, share: bytes) -> dict[str, np.ndarray]:
        """Check a share's names, shapes and types."""
        expected = {_SEAL: (self._seal.shape, "uint8")} | {
            _TOTAL + name: ((2, *total.shape), "uint64") for name, total in _own(self._totals, site).items()
        }
        try:
            tensors = safetensors.numpy.load(share)
        except (SafetensorError, KeyError, TypeError, ValueError):
            raise FormatError(f"The share of site {site} is not a safetensors file of integers.") from None
        if {name: (array.shape, array.dtype.name) for name, array in tensors.items()} != expected:
            raise FormatError(f"The share of site {site} does not hold the arrays that the round asks for.")
        return tensors

    def add(self, tensors: Mapping[str, np.ndarray]) -> None:
        for name, array in tensors.items():
            if name == _SEAL:
                self._seal ^= array
            else:
                fixed.add(self._limbs[name.removeprefix(_TOTAL)], array.reshape(2, -1))

    def open(self) -> Sums:
        """The totals. Call it once, after every site's share."""
        if self._seal[-1].any():
            raise FederationError(
                "The masks did not cancel: the sites did not all answer the same request for the same roster."
            )
        for site, key in zip(self._roster, self._seal, strict=False):
            stream = Stream(key.tobytes())
            for name in _own(self._totals, site):
                stream.apply(fixed.subtract, self._limbs[name])
        return {
            name: fixed.decode(self._limbs[name]).reshape(total.shape) for name, total in self._totals.items()
        }
