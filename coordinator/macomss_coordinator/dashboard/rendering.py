"""The templates, and how they write numbers and times."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from macomss import __version__
from macomss.protocol.terms import in_words
from macomss.protocol.wire.exposure import some
from macomss_coordinator.dashboard.spending import room

_HERE = Path(__file__).parent


def render(template: str, /, **values: object) -> str:
    return _environment().get_template(template).render(values)


@cache
def static(*names: str) -> str:
    """These style sheets or scripts, joined."""
    return "\n".join((_HERE / "static" / name).read_text(encoding="utf-8") for name in names)


def number(value: float) -> str:
    return f"{value:,.0f}"


def count(value: int, noun: str) -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}"


def percent(share: float) -> str:
    return f"{share:.0%}"


def ratio(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:.2f}" if value == 0 or 0.095 <= value < 1000 else f"{value:.2g}"


def size(value: float) -> str:
    for unit, factor in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if value >= factor:
            return f"{value / factor:,.1f} {unit}"
    return f"{value:.0f} B"


def duration(seconds: float) -> str:
    for unit, factor, start in (("d", 86400, 172800), ("h", 3600, 3600), ("min", 60, 120), ("s", 1, 1)):
        if seconds >= start:
            return f"{round(seconds / factor, 1):g} {unit}"
    return f"{max(seconds, 0) * 1000:.0f} ms"


def ago(moment: datetime) -> str:
    seconds = (datetime.now(UTC) - moment).total_seconds()
    for unit, factor in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= factor:
            return f"{count(int(seconds // factor), unit)} ago"
    return "just now"


def stamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def shorten(text: str, most: int) -> str:
    """From the middle, since long names tend to differ at their ends."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - (most + 1) // 2 :]}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    for write in (number, count, percent, ratio, size, duration, ago, stamp, shorten, some, room):
        environment.filters[write.__name__] = write
    environment.globals["terms"] = in_words
    environment.globals["release"] = __version__
    return environment
