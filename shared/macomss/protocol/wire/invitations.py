"""An invitation that says where the coordinator is, and whose certificate to trust there.

It reads TOKEN-v1-ADDRESS[-AUTHORITY...]-CHECK, with the address and each authority's DER in base 32.
Those are letters that release 0.1 accepts in a plain token. It sends the whole, and the coordinator finds
the token in it.
"""

import base64
import re
import ssl

from macomss.errors import FormatError, InputError
from macomss.protocol.secure.keys import digest
from macomss.protocol.wire.address import Address

VERSION = 1
MOST_LETTERS = 7000  # release 0.1 sends it in a header, and nginx takes 8 kB

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.S)


def write_invitation(token: str, address: Address | None) -> str:
    if address is None:
        return token
    parts = [address.url.encode(), *map(ssl.PEM_cert_to_DER_cert, _PEM.findall(address.pinned or ""))]
    text = "-".join([token, f"v{VERSION}", *(base64.b32encode(part).decode().rstrip("=") for part in parts)])
    if len(text) > MOST_LETTERS:
        raise InputError(
            "The authorities do not fit into an invitation. Give --tls-ca only the one that signed the "
            "coordinator's certificate."
        )
    return f"{text}-{_check(text)}"


def token_of(invitation: str) -> str:
    return invitation.partition("-v")[0]


def read_invitation(text: str) -> tuple[str, Address | None]:
    """The token, and the address if it carries one. Mail may have broken it into lines."""
    text = "".join(text.split())
    if len(text) > 2 * MOST_LETTERS or not re.fullmatch(r"[A-Za-z0-9-]+", text):
        raise InputError("That is not an invitation. Pass the one that the coordinator's admin gave you.")
    if (token := token_of(text)) == text:
        return token, None
    version, *parts = text.removeprefix(f"{token}-v").split("-")
    if version.isdecimal() and len(version) < 5 and int(version) > VERSION:
        raise FormatError("The invitation comes from a newer release of macomss. Upgrade macomss.")
    try:
        if text.rpartition("-")[2] != _check(text.rpartition("-")[0]):
            raise ValueError
        url, *authorities = (base64.b32decode(part + "=" * (-len(part) % 8)) for part in parts[:-1])
        pinned = "".join(map(ssl.DER_cert_to_PEM_cert, authorities))
        return token, Address(url=url.decode(), pinned=pinned or None)
    except ValueError:
        raise InputError("The invitation is cut short or mistyped. Copy it again, whole.") from None


def _check(text: str) -> str:
    """Against slips in copying. Only the way by which an invitation travels makes it trustworthy."""
    return digest(text.encode())[:8]
