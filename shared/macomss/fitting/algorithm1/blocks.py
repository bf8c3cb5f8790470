"""Any pattern of absent columns, as one or more of the paper's problems with a single missing block."""

from dataclasses import dataclass

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Block:
    anchors: tuple[int, ...]  # patterns that have S and T
    partial: tuple[int, ...]  # patterns that have S and lack T; none if there is no missing block
    shared: tuple[int, ...]  # S
    rest: tuple[int, ...]  # T

    @property
    def places(self) -> Ints:
        return np.array(self.shared + self.rest, np.int64)


def plan_blocks(patterns: Bools, rows: Floats) -> dict[Block, dict[int, Ints]]:
    """Each problem, and for each pattern the places that it takes from that problem's estimate."""
    blocks = [block for pattern in range(len(patterns)) for block in _missing_blocks(patterns, rows, pattern)]
    uses: dict[Block, dict[int, Ints]] = {block: {} for block in blocks}
    for pattern, has in enumerate(patterns):
        pending = np.ones(patterns.shape[1], np.bool_)
        involved = [block for block in blocks if pattern in block.anchors + block.partial]
        # A site's own columns come from the problem in which it shows the most of them.
        involved.sort(key=lambda block: -has[block.places].sum())
        covering = tuple(np.flatnonzero(patterns[:, has].all(axis=1)).tolist())
        for block in [*involved, Block(covering, (), tuple(np.flatnonzero(has).tolist()), ())]:
            if len(taken := block.places[pending[block.places]]):
                uses.setdefault(block, {})[pattern] = taken
                pending[taken] = False
    return uses


def _missing_blocks(patterns: Bools, rows: Floats, pattern: int) -> list[Block]:
    """Group the absent columns by donor, the most generous first. A donor must share some column."""
    own, blocks = patterns[pattern], []
    lacking, bridged = ~own, (patterns & own).any(axis=1)
    while (gifts := (patterns & lacking).sum(axis=1) * bridged).any():
        overlap = (patterns & own).sum(axis=1)
        donor = max(range(len(patterns)), key=lambda other: (gifts[other], overlap[other], rows[other]))
        group, bridge = patterns[donor] & lacking, patterns[donor] & own
        anchors = patterns[:, group].all(axis=1)
        if 2 * (own & patterns[anchors].all(axis=0)).sum() <= bridge.sum():
            anchors &= patterns[:, bridge].all(axis=1)  # more rows are not worth half of the shared columns
        shared = own & patterns[anchors].all(axis=0)
        held, common, rest = (tuple(np.flatnonzero(flags).tolist()) for flags in (anchors, shared, group))
        blocks.append(Block(held, (pattern,), common, rest))
        lacking = lacking & ~group
    return blocks
