"""A site's state folder: its layout, its version, and who the site is."""

import hmac
import json
import re
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from macomss.errors import FormatError, InputError
from macomss.options import Frozen
from macomss.protocol.secure.files import read_secret, write_private
from macomss.protocol.secure.keys import Identity, digest, new_token
from macomss.protocol.wire.address import Address
from macomss.protocol.wire.fields import STUDY_PATTERN, parse, plain

Record = TypeVar("Record", bound=BaseModel)

FORMAT = 1  # of the whole folder


class MissingError(InputError):
    """The site has no such study, table, model or run."""


class Membership(Frozen):
    format: int = FORMAT
    site: str
    coordinator: Address
    invitation: str  # its hash, by which a repeated join is recognised


def read_record(kind: type[Record], path: Path) -> Record | None:
    try:
        return parse(kind, path.read_bytes(), what=str(path))
    except FileNotFoundError:
        return None


def write_record(path: Path, record: BaseModel, *, durable: bool = True) -> None:
    write_private(path, record.model_dump_json(indent=1).encode() + b"\n", durable=durable)


class State:
    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()
        self.membership_file = folder / "site.json"
        self.key_file = folder / "identity.key"
        self.next_key_file = folder / "identity.next.key"  # while a join or a rotation is under way
        self.policy_file = folder / "policy.toml"
        self.token_file = folder / "api.token"
        self.error_file = folder / "last-error.txt"
        self.studies = folder / "studies"
        self.runs = folder / "runs"

    def lock(self, name: str) -> Path:
        return self.folder / "locks" / name

    def membership(self) -> Membership:
        try:
            data = self.membership_file.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"No site has joined from {self.folder}. Run `macomss site join` first, or pass --state."
            ) from None
        except OSError as error:
            raise InputError(f"{self.membership_file} cannot be read: {error.strerror}.") from None
        try:
            newer = json.loads(data)["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            newer = False
        if newer:
            raise FormatError(f"{self.folder} was written by a newer release of macomss. Upgrade macomss.")
        return parse(Membership, data, what=str(self.membership_file))

    def identity(self, path: Path | None = None) -> Identity:
        """Read anew each time, so that a running agent follows a rotation."""
        path = path or self.key_file
        return Identity.from_pem(read_secret(path, what="The site's key").encode(), what=str(path))

    def keep_error(self, error: BaseException) -> str:
        """An error that may quote a cell goes to a private file, not to a log. Returns where to look."""
        write_private(self.error_file, f"{error}\n".encode(errors="replace"))
        return (
            f"The site's operator finds the details in {self.error_file.name}, in the agent's state folder."
        )


def study_folder(state: State, study: str) -> Path:
    if not re.fullmatch(STUDY_PATTERN, study):
        raise MissingError(f"There is no study called '{plain(study)[:100]}'.")
    return state.studies / study


class ApiToken:
    """The token of the site's local API. The operator may move its file away: the hash is what is checked."""

    def __init__(self, state: State, *, token_file: Path | None = None) -> None:
        self.file = token_file or state.token_file
        hash_file = state.folder / "api-token.sha256"
        if not self.file.exists() and (token_file or not hash_file.exists()):
            write_private(self.file, new_token("site-api").encode() + b"\n")
        if self.file.exists():
            token = read_secret(self.file, what="The API's token")
            if len(token) < 32:
                raise InputError(f"The token in {self.file} is too short. Use 32 or more random characters.")
            write_private(hash_file, digest(token.encode()).encode() + b"\n")
        self._hash = read_secret(hash_file, what="The hash of the API's token")

    def accepts(self, token: str) -> bool:
        return hmac.compare_digest(digest(token.encode(errors="replace")), self._hash)
