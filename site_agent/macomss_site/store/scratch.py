"""Private folders for work in progress."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from macomss.errors import InputError
from macomss.protocol.secure.files import locked, private_folder
from macomss_site.store.state import State


@contextmanager
def scratch(state: State) -> Iterator[Path]:
    """A private, empty folder on the state's file system, gone afterwards."""
    root = state.folder / "scratch"
    path = root / secrets.token_hex(8)
    try:
        with locked(path.with_suffix(".lock")):
            yield private_folder(path)
    finally:
        shutil.rmtree(path, ignore_errors=True)
        path.with_suffix(".lock").unlink(missing_ok=True)


def clear_scratch(state: State) -> None:
    """Remove what killed processes left behind. A folder in use is locked."""
    for path in (state.folder / "scratch").glob("[0-9a-f]" * 16):
        try:
            with locked(path.with_suffix(".lock"), busy="in use"):
                shutil.rmtree(path, ignore_errors=True)
                path.with_suffix(".lock").unlink(missing_ok=True)
        except InputError:
            continue
