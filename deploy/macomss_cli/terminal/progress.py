"""What a user sees while a run goes on."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

if TYPE_CHECKING:
    from macomss.protocol.wire.to_site import RunStatus

_QUIET_SECONDS = 2.0


def printable(text: str) -> Text:
    """Names come from users' files: they are neither markup nor terminal control codes."""
    return Text("".join(letter if letter.isprintable() else " " for letter in text))


@contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal; elsewhere, a line every few seconds."""
    console = Console(stderr=True, soft_wrap=True)
    if console.is_terminal:
        with console.status("Starting") as status:
            yield lambda text: status.update(printable(text))
        return
    last, said = time.monotonic(), ""

    def say(text: str) -> None:
        nonlocal last, said
        if text != said and time.monotonic() - last > _QUIET_SECONDS:
            last, said = time.monotonic(), text
            console.print(printable(text))

    yield say


def progress_line(status: "RunStatus") -> str:
    from macomss.protocol.wire.exposure import some
    from macomss.protocol.wire.fields import plain

    step = {
        "offering": "Collecting offers",
        "delivering": f"Delivering the {'findings' if status.analysis_version else 'model'}",
    }
    line = step.get(status.state, f"Round {max(status.round, 1)}")
    if status.awaited:
        line += f": waiting for {some(status.awaited)}"
    return plain(" ".join(filter(None, (f"{line}.", status.cause, status.cure))))
