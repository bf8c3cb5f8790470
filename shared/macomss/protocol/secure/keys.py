"""A site's lasting identity, and the tokens that people hold."""

import hashlib
import secrets
from typing import Literal, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from macomss.errors import FormatError

# The purpose is signed too, so that a signature made for one cannot pass for another.
Purpose = Literal["request", "offer", "key"]


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def new_token(kind: str) -> str:
    """256 random bits. A fast hash is enough to store so strong a secret."""
    return f"macomss-{kind}-{secrets.token_hex(32)}"


def fingerprint(public_key: str) -> str:
    """128 bits of the key's hash, in groups that two people can read to each other."""
    text = digest(bytes.fromhex(public_key))[:32]
    return "-".join(text[start : start + 4] for start in range(0, len(text), 4))


def _framed(purpose: Purpose, data: bytes) -> bytes:
    return b"macomss " + purpose.encode() + b"\0" + data


def is_signed(public_key: str, purpose: Purpose, data: bytes, signature: str) -> bool:
    try:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key))
        key.verify(bytes.fromhex(signature), _framed(purpose, data))
    except (InvalidSignature, ValueError):
        return False
    return True


class Identity:
    """An Ed25519 key pair."""

    def __init__(self, key: Ed25519PrivateKey | None = None) -> None:
        self._key = key or Ed25519PrivateKey.generate()
        self.public = self._key.public_key().public_bytes_raw().hex()

    @classmethod
    def from_pem(cls, data: bytes, *, what: str) -> Self:
        try:
            key = serialization.load_pem_private_key(data, password=None)
        except (ValueError, TypeError):
            key = None
        if not isinstance(key, Ed25519PrivateKey):
            raise FormatError(f"{what} is not an Ed25519 private key. Restore it from a backup.")
        return cls(key)

    def to_pem(self) -> bytes:
        return self._key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )

    def sign(self, purpose: Purpose, data: bytes) -> str:
        return self._key.sign(_framed(purpose, data)).hex()
