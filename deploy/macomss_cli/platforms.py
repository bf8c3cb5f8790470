"""What the servers need of the operating system. The other commands run wherever Python does."""

import os
import signal

from macomss.errors import InputError


def require_posix(what: str) -> None:
    if not (hasattr(os, "setsid") and hasattr(signal, "SIGHUP")):
        raise InputError(
            f"{what} needs Linux or macOS, for their signals and file permissions. On Windows, run it in WSL "
            "or Docker. `macomss impute`, `analyse` and `site profile` work here as they are."
        )
