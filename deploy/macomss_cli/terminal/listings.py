"""Tables and lines for the terminal. Names come from other parties, so they are never read as markup."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import typer


def say(text: str = "") -> None:
    typer.echo("".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text))


def listing(headings: Sequence[str], rows: Iterable[Sequence[object]], *, empty: str) -> None:
    lines = [[_cell(value) for value in row] for row in rows]
    if not lines:
        return say(empty)
    widths = [max(map(len, column)) for column in zip(headings, *lines, strict=True)]
    for line in (headings, *lines):
        say("  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip())
    return None


def size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone().strftime("%Y-%m-%d %H:%M:%S")
    return "-" if value is None or value == "" else str(value).replace("\n", " ")
