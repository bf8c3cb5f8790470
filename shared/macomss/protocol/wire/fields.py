"""Field types that messages share, and the one way in which a message is parsed."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from macomss.errors import FormatError, InputError, MacomssError

Message = TypeVar("Message", bound=BaseModel)

STUDY_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
RUN_PATTERN = r"^[0-9a-f]{16}$"


def _one_line(text: str) -> str:
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise ValueError("must be one line, without control characters")
    return text


def plain(text: str) -> str:
    """Another party's text, made safe for a terminal or a log."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


Label = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_one_line)]
Sentence = Annotated[str, Field(max_length=4000), AfterValidator(plain)]
StudyName = Annotated[str, Field(pattern=STUDY_PATTERN, description="Letters, digits, '.', '_' and '-'.")]
RunId = Annotated[str, Field(pattern=RUN_PATTERN)]
Hex32 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", description="32 bytes in hexadecimal.")]
Hex64 = Annotated[str, Field(pattern=r"^[0-9a-f]{128}$", description="64 bytes in hexadecimal.")]


def check_name(name: str, kind: Literal["study", "run"]) -> str:
    """For a name that goes into a path."""
    pattern, rule = {
        "study": (STUDY_PATTERN, "Use up to 64 letters, digits, '.', '_' and '-'."),
        "run": (RUN_PATTERN, "A run's id has 16 hexadecimal digits."),
    }[kind]
    if not re.fullmatch(pattern, name):
        raise InputError(f"'{plain(name)[:100]}' cannot name a {kind}. {rule}")
    return name


class Reply(BaseModel):
    """What the coordinator says. Unknown fields are ignored, so that it can be upgraded before its sites."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Problem(Reply):
    """An error, in the form of RFC 9457."""

    title: Sentence
    status: int
    detail: Sentence


def faults(errors: Iterable[Mapping[str, Any]]) -> str:
    """Pydantic's findings in one line. The offending input is left out, since it may be a secret."""
    found = [
        ".".join(str(step)[:80] for step in error["loc"]) + ": " * bool(error["loc"]) + error["msg"]
        for error in errors
    ]
    return plain("; ".join(found[:3]))[:1000]


def parse(kind: type[Message], data: bytes | str, *, what: str) -> Message:
    try:
        return kind.model_validate_json(data)
    except ValidationError as error:
        raise FormatError(
            f"{what} is damaged or comes from a newer release of macomss ({faults(error.errors())})."
        ) from None


def build(kind: type[Message], error: type[MacomssError], what: str, /, **values: object) -> Message:
    """A message from a person's input, with one line in place of pydantic's report."""
    try:
        return kind.model_validate(values)
    except ValidationError as found:
        raise error(f"{what} is not valid: {faults(found.errors())}.") from None
