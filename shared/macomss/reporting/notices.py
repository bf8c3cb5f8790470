"""Warnings and notices, grouped and put in order.

They are stored as sentences, by earlier releases too, so a sentence's own words say how much it matters.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from macomss.columns.names import joined

Level = Literal["check", "limit", "note"]

HEADINGS: dict[Level, str] = {
    "check": "Check before you use the fills",
    "limit": "Limits of these fills",
    "note": "For your information",
}
# Worst first. None stands for every sentence that has none of these phrases.
RANKING: dict[str | None, Level] = {
    "far from the other sites": "check",
    "They were not merged": "check",
    "were taken as different columns": "check",
    "look like abbreviations": "check",
    "lie far outside the": "check",
    "suspected sentinel": "check",
    "no better than the column mean": "check",
    "so the fills there are column means": "check",
    "The cells carry a unit": "check",
    "stray cell": "check",
    "never observed": "check",
    "often differ from what": "check",
    "The formulas for": "check",
    "its applies_when is false": "check",
    "Named to be kept or renamed": "check",
    "Denoising replaces": "check",
    "look like entry errors": "check",
    "were taken as ordered": "check",
    "The table has changed": "check",
    None: "limit",
    "under its policy": "note",
    "passed through unmodelled": "note",
    "count as blanks in the numeric columns": "note",
    "Both decimal points and decimal commas": "note",
    "They were converted": "note",
    "Cells that are not applicable": "note",
    "Every value is the same": "note",
    "Its scores still hold": "note",
}

_QUOTED = re.compile(r"(?<!\w)'.*?'(?!\w)")


@dataclass(frozen=True)
class Notice:
    level: Level
    findings: tuple[str, ...]  # each begins with its sites, if it has any
    cure: str  # what follows from them, and what to do


def grouped(general: Iterable[str], by_site: Mapping[str, Iterable[str]] | None = None) -> list[Notice]:
    """Sentences that end alike become one notice, and a finding that several sites share is said once."""
    by_site = by_site or {}
    said = [(None, text) for text in general] + [
        (site, _without_site(text, site)) for site, texts in by_site.items() for text in texts
    ]
    groups: dict[tuple[int, str], dict[str, dict[str, None]]] = defaultdict(dict)
    cures, phrases = {}, list(RANKING)
    for site, text in said:
        bare = _QUOTED.sub(lambda name: "_" * len(name[0]), text)  # a column's name says nothing of the kind
        rank = phrases.index(next((phrase for phrase in phrases if phrase and phrase in bare), None))
        end = found.start() + 1 if (found := re.search(r"\. [A-Z]", bare)) else len(text)
        finding, cure = text[:end], text[end:].strip()
        cures[key := (rank, cure or finding)] = cure
        groups[key].setdefault(finding, {}).update({} if site is None else {site: None})
    return [
        Notice(
            RANKING[phrases[key[0]]],
            tuple(_with_sites(finding, list(sites), len(by_site)) for finding, sites in groups[key].items()),
            cures[key],
        )
        for key in sorted(groups, key=lambda key: key[0])
    ]


def by_level(notices: Iterable[Notice]) -> dict[Level, list[Notice]]:
    levels: dict[Level, list[Notice]] = defaultdict(list)
    for notice in notices:
        levels[notice.level].append(notice)
    return dict(levels)


def _without_site(text: str, site: str) -> str:
    if text.startswith(opening := f"At {site}, "):
        rest = text.removeprefix(opening)
        return rest[:1].upper() + rest[1:]
    return f"The table{text.removeprefix(site)}" if text.startswith(f"{site} has ") else text


def _with_sites(finding: str, sites: list[str], of: int) -> str:
    if not sites or of == 1:
        return finding
    return f"{'Every site' if len(sites) == of else joined(sites, 8)}: {finding}"
