"""A finding and its notices at the terminal."""

from collections.abc import Sequence

from rich.console import Console

from macomss.reporting.headline import Headline
from macomss.reporting.notices import HEADINGS, Notice, by_level
from macomss_cli.terminal.progress import printable

_STYLES = {"check": "bold red", "limit": "bold yellow", "note": "bold"}


def say_finding(headline: Headline) -> None:
    _say(headline.finding, style="bold")
    _say(headline.advice)


def say_notices(notices: Sequence[Notice]) -> None:
    for level, group in by_level(notices).items():
        _say("")
        _say(f"{HEADINGS[level]}:", style=_STYLES[level])
        for notice in group:
            for place, finding in enumerate(notice.findings):
                _say(finding, mark="    " if place else "  - ")
            if notice.cure:
                _say(notice.cure, mark="    ", style="dim")


def _say(text: str, *, mark: str = "", style: str = "") -> None:
    """A terminal's lines are wrapped between words, and a log's are left whole."""
    console = Console(highlight=False)
    if not console.is_terminal:
        return console.print(printable(mark + text), soft_wrap=True)
    lines = printable(text).wrap(console, max(console.width - len(mark), 20))
    for place, line in enumerate(lines):
        line.rstrip()
        console.print(
            (" " * len(mark) if place else mark) + line.plain, style=style, markup=False, emoji=False
        )
    return None
