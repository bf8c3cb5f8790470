"""A finding and its notices at the terminal."""

from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from macomss.reporting.headline import Headline
from macomss.reporting.notices import HEADINGS, Notice, by_level
from macomss_cli.terminal.listings import wrapped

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
    console = Console(highlight=False)
    for place, line in enumerate(wrapped(text, indent=len(mark))):
        console.print(Text((" " * len(mark) if place else mark) + line, style), soft_wrap=True)
