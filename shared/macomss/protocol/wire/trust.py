"""Whose certificates a client accepts, and what to do when it accepts none."""

import os
import ssl
from pathlib import Path

from macomss.errors import InputError

# What OpenSSL says → the cure. The first that fits is given.
_CURES = {
    "has expired": "Have its certificate renewed, or correct this machine's clock.",
    "not yet valid": "Its certificate is dated in the future. Correct the clock here or there.",
    "mismatch": "Its certificate is for another name. Dial that name, or have one made for this one.",
    "WRONG_VERSION_NUMBER": "It does not speak TLS on that port. Check the port, and how it is served.",
}
_UNKNOWN = (
    "Pass the authority that signed its certificate to --ca-file, or add it to the system's trust store."
)
_NOT_PINNED = (
    "Its certificate is not from the authority that the invitation pins. If a proxy inspects TLS here, "
    "pass that proxy's authority to --ca-file. If not, ask the coordinator's admin before you go on."
)


def trusting_only(*, file: Path | None = None, pem: str | None = None) -> ssl.SSLContext:
    """Not `create_default_context`: from Python 3.13 on, that refuses an authority without a key usage,
    which is what `openssl req -x509` makes. The chain, the dates and the name are checked all the same."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        context.load_verify_locations(cafile=file, cadata=pem)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{file or 'The pinned certificate'} cannot be used as a certificate authority "
            f"({getattr(error, 'strerror', None) or 'it is not PEM'}). Pass a PEM file of certificates."
        ) from None
    return context


def trusting_the_system() -> ssl.SSLContext:
    """Its store, and the public authorities for a machine that has none. OpenSSL's variables replace both."""
    if file := os.environ.get("SSL_CERT_FILE"):
        return trusting_only(file=Path(file))
    if folder := os.environ.get("SSL_CERT_DIR"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(capath=folder)
        return context
    import certifi
    import truststore

    system = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    system.load_verify_locations(certifi.where())
    return system


def cure_for(reason: str, *, pinned: bool) -> str | None:
    """None if TLS is not the trouble."""
    if "CERTIFICATE_VERIFY_FAILED" not in reason and "WRONG_VERSION_NUMBER" not in reason:
        return None
    return next(
        (cure for words, cure in _CURES.items() if words in reason), _NOT_PINNED if pinned else _UNKNOWN
    )
