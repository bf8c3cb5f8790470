"""Every JSON message that a site can send. Its only other message is a masked share."""

from typing import Literal

from pydantic import Field

from macomss.columns.offer import Name, Offer
from macomss.options import MAX_COLUMNS, FitOptions, Frozen
from macomss.protocol.limits import MAX_MESSAGE_BYTES
from macomss.protocol.wire.fields import Hex32, Hex64, Label, Sentence

HoldReason = Literal["table", "approval"]


class NewKey(Frozen):
    """A site's public key, when it joins or rotates."""

    key: Hex32
    proof: Hex64 = Field(description="The key's signature of itself, which shows that the sender holds it.")


class RunWish(Frozen):
    options: FitOptions | None = Field(default=None, description="Unset: the study's options.")


class Hold(Frozen):
    """The site is there, and waits for its operator."""

    reason: HoldReason


class Declaration(Frozen):
    """A site's terms for one run. Its peers read it too."""

    site: Label
    spec: Hex32 = Field(description="SHA-256 of the run's specification, as the site received it.")
    exchange_key: Hex32 = Field(description="An X25519 public key, made for this run alone.")
    offer: Offer


class SignedOffer(Frozen):
    declaration: str = Field(max_length=MAX_MESSAGE_BYTES, description="A Declaration, as signed JSON text.")
    signature: Hex64


class Refusal(Frozen):
    """The site cannot go on. The text never quotes a cell."""

    cause: Sentence
    cure: Sentence


class Receipt(Frozen):
    """The site has stored the model and written its completed table."""

    shifted: tuple[Name, ...] = Field(
        default=(), max_length=MAX_COLUMNS, description="Columns whose values are far from the other sites'."
    )
