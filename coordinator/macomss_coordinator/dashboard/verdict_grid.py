"""The grid of sites × columns, cut into blocks that stand side by side or, on a phone, one under another."""

import math
from collections import defaultdict
from dataclasses import dataclass

from macomss.columns.summary import Summary, Trust

_MOST_CELLS = 1500  # beyond this nobody reads a grid, and the table of scores can be searched
_MOST_ROWS = 120
_ROOMY = 5  # sites whose cells have room for a figure


@dataclass(frozen=True)
class Grid:
    blocks: list[dict[str, list[Trust]]]  # column → its score at each site
    roomy: bool
    left_out: int


def grid(summary: Summary) -> Grid:
    """The columns with the most blanks come first, since their fills weigh most."""
    places, sites = {site: at for at, site in enumerate(summary.sites)}, len(summary.sites)
    rows: dict[str, list[Trust]] = defaultdict(list)
    for trust in sorted(summary.trust, key=lambda trust: places[trust.site]):
        rows[trust.column].append(trust)
    names = sorted(rows, key=lambda name: -sum(trust.blank_share for trust in rows[name]))
    shown, abreast = names[: min(_MOST_ROWS, max(_MOST_CELLS // sites, 10))], 3 if sites <= 8 else 2
    height = max(math.ceil(len(shown) / abreast), 5)
    blocks = [{name: rows[name] for name in shown[at : at + height]} for at in range(0, len(shown), height)]
    return Grid(blocks, sites <= _ROOMY, len(names) - len(shown))
