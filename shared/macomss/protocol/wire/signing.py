"""The signature on each of a site's requests, and on its offers.

A stamp covers the method, the path, the body and the moment. Its nonce works once, and its epoch is drawn
anew whenever the coordinator starts, so a request cannot be replayed even across a restart.
"""

from typing import Annotated

from pydantic import Field

from macomss.errors import FormatError
from macomss.options import Frozen
from macomss.protocol.secure.keys import Identity, is_signed
from macomss.protocol.wire.fields import Hex32, parse
from macomss.protocol.wire.from_site import Declaration, NewKey, SignedOffer
from macomss.protocol.wire.to_site import Peer

STAMP_HEADER = "Macomss-Stamp"
SIGNATURE_HEADER = "Macomss-Signature"
PROTOCOL_HEADER = "Macomss-Protocol"
PIECES_HEADER = "Macomss-Pieces"  # the body went ahead, in pieces
EPOCH_HEADER = "Macomss-Epoch"  # with the next, on a refusal that a fresh stamp would cure
TIME_HEADER = "Macomss-Time"

_Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9.+-]{0,64}$")]
_Seconds = Annotated[float, Field(ge=0, le=1e11)]


class Stamp(Frozen):
    key: Hex32
    body: Hex32 = Field(description="SHA-256 of the body.")
    epoch: _Word
    nonce: _Word
    time: _Seconds = Field(description="The coordinator's time, as well as the site knows it.")
    clock: _Seconds = Field(description="The site's own time, so that skew can be reported.")
    version: _Word


def signed_text(method: str, target: str, stamp: str) -> bytes:
    """`target` starts at /v1/ and includes the query, so that a proxy may add or strip a prefix."""
    return "\n".join((method, target, stamp)).encode()


def present_key(identity: Identity) -> NewKey:
    return NewKey(key=identity.public, proof=identity.sign("key", identity.public.encode()))


def holds_key(message: NewKey) -> bool:
    return is_signed(message.key, "key", message.key.encode(), message.proof)


def sign_offer(identity: Identity, declaration: Declaration) -> SignedOffer:
    text = declaration.model_dump_json()
    return SignedOffer(declaration=text, signature=identity.sign("offer", text.encode()))


def open_offer(signed: SignedOffer, peer: Peer, spec_digest: str) -> Declaration:
    """The declaration, once it is shown to come from this peer and to be about this very run."""
    if not is_signed(peer.key, "offer", signed.declaration.encode(errors="replace"), signed.signature):
        raise FormatError(f"The offer of site {peer.name} does not carry that site's signature.")
    declaration = parse(Declaration, signed.declaration, what=f"The offer of site {peer.name}")
    if (declaration.site, declaration.spec) != (peer.name, spec_digest):
        raise FormatError(f"The offer of site {peer.name} was made for a different run or roster.")
    return declaration
