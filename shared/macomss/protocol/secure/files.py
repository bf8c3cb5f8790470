"""Files that only their owner can read, and that are either written whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from macomss.errors import InputError, MacomssError


class StorageError(MacomssError):
    """A disk or a database would not take a write. What it held before is intact."""

    def __init__(self, message: str, *, reason: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason  # the system's words, without the path


@contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turn the system's refusal of a write into a message."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{path} cannot be written: {error.strerror}. Free some space or correct the permissions.",
            reason=error.strerror,
        ) from None


def private_folder(path: Path) -> Path:
    with storing(path):
        if not path.parent.exists():
            private_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
    return path


def write_private(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Replace the file in one step. Unless `durable`, it outlives the process but perhaps not a power cut."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a plain file. Give the path of a file to write.")
    private_folder(path.parent)
    with storing(path):
        handle, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(handle)
            Path(draft).replace(path)
        finally:
            Path(draft).unlink(missing_ok=True)
        if durable:
            sync(path.parent)


def sync(path: Path) -> None:
    posix = hasattr(os, "O_DIRECTORY")
    if not posix and path.is_dir():
        return  # Windows cannot open a folder
    handle = os.open(path, os.O_RDONLY if posix else os.O_RDWR)  # and flushes only what it may write
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def read_secret(path: Path, *, what: str) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InputError(f"{what} cannot be read from {path}: {error.strerror}.") from None


@contextmanager
def locked(path: Path, *, busy: str | None = None) -> Iterator[None]:
    """Exclude other threads and processes. With `busy`, fail with that message instead of waiting.

    The system drops the lock when its holder dies, so a crash leaves nothing to clean up.
    """
    from filelock import lock_descriptor, unlock_descriptor

    private_folder(path.parent)
    with storing(path):
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        if not lock_descriptor(handle, blocking=busy is None, poll_interval=0.002):
            raise InputError(busy)
        try:
            yield
        finally:
            unlock_descriptor(handle)
    finally:
        os.close(handle)
