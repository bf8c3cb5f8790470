"""Files that only their owner can read, and plain words for a disk that fails."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

from macomss.errors import MacomssError


class DiskError(MacomssError):
    """A file could not be written."""


def make_folder(folder: Path) -> None:
    for step in reversed((folder, *folder.parents)):
        if not step.is_dir():
            step.mkdir(mode=0o700, exist_ok=True)


@contextmanager
def create(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        yield file
        if durable:
            file.flush()
            os.fsync(file.fileno())


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A private folder for work in progress, on the same disk as the result. A disk's failure gets a name."""
    try:
        make_folder(folder)
        with TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch).resolve()
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT) or "No space left" in str(error)
        cause = (
            "the disk is full. Free some space" if full else f"{error.strerror or error}. Check the folder"
        )
        raise DiskError(f"Cannot write in {folder}: {cause}, then try again.") from error
