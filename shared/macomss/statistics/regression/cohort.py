"""A site's rows in the columns of one analysis, with every draw of their blanks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from macomss.formulas.design import Block, Design
from macomss.numerics.arrays import Bools, Floats, Ints, Keys
from macomss.numerics.kernels.hashing import uniforms

_PIECE = 8192  # rows that fit in the processor's cache


class Proposer(Protocol):
    """The model that a cohort's draws come from."""

    @property
    def uninformed(self) -> Floats | None:
        """If it has not seen the outcome: the `moments` of rows that are all its own."""

    def fills(self, blank: Bools, numbers: range) -> list[Floats]:
        """More draws of these cells."""

    def wide_fills(self, blank: Bools, numbers: range) -> tuple[list[Floats], list[Floats]]:
        """Draws that reach further into the tails, and for each cell a weight that undoes that."""

    def where_blanks_depend(self, cohort: "Cohort") -> "Cohort":
        """The cohort drawn anew, for a private analysis which has found that blanks follow the outcome."""

    def moments(self, values: Floats) -> Floats:
        """Of the formula's covariates, where it has them standard normal. See `redrawing/tilt.py`."""

    def ordinary(self, values: Floats) -> Bools:
        """The rows whose numbers it takes as they are, without clipping or ignoring any."""

    def features(self, values: Floats) -> Floats:
        """The forms in which it has the columns, where the formula has them in others."""

    def evidence(self, values: Floats, outside: Bools) -> Floats | None:
        """Its log-likelihood of each row's outcome, if it has a normal model."""


@dataclass(frozen=True)
class Cohort:
    design: Design
    values: Floats  # columns × rows, NaN where there is no value. Levels are the study's
    blank: Bools  # the cells that are filled. A row with any other NaN is left out
    fills: Sequence[Floats]  # for each column, draws × its blank cells
    keys: Keys
    has_ids: bool
    pinned: frozenset[int] = frozenset()  # columns that get the same fills in every draw, and no delta
    proposer: Proposer | None = None  # if the draws may be weighed by the analysis's likelihood

    @cached_property
    def incomplete(self) -> Ints:
        return np.flatnonzero(self.blank.any(axis=0))

    @cached_property
    def complete(self) -> Ints:
        return np.flatnonzero(~self.blank.any(axis=0))

    @cached_property
    def outside(self) -> "Cohort":
        """For the rows outside the subset."""
        return replace(self, design=self.design.outside_subset())

    @property
    def draws(self) -> int:
        return len(self.fills[0])

    def filled(self, draw: int, step: int | None = None, *, shifted: bool = True) -> Floats:
        """The incomplete rows. Draws count from 0."""
        values, blank = self._gaps[0].copy(), self._gaps[1]
        for column, (places, fills) in enumerate(zip(blank, self.fills, strict=True)):
            own = fills[0] if column in self.pinned else fills[draw]
            moves = shifted and column not in self.pinned
            values[column, places] = self.design.shift(column, own, step) if moves else own
        return values

    def mixed(self) -> "Cohort":
        """Each row's draws, begun at a place of its own. A redraw changes few rows of a draw, so sums of the
        same draw before and after it would tell of those rows."""
        starts = (uniforms(self.keys[self.incomplete], np.uint64(4), 1)[:, 0] * self.draws).astype(np.int64)
        order = (np.arange(self.draws)[:, None] + starts) % self.draws
        fills = [
            own if column in self.pinned else np.take_along_axis(own, order[:, places], axis=0)
            for column, (own, places) in enumerate(zip(self.fills, self._gaps[1], strict=True))
        ]
        return replace(self, fills=fills)

    def complete_block(self) -> Block:
        return self.design.block(self.values[:, self.complete], self.blank[:, self.complete], self.complete)

    def drawn_block(self, draw: int, step: int | None = None) -> Block:
        return self.design.block(self.filled(draw, step), self._gaps[2], self.incomplete)

    @cached_property
    def _gaps(self) -> tuple[Floats, list[Ints], Bools]:
        blank = np.take(self.blank, self.incomplete, axis=1)
        return np.take(self.values, self.incomplete, axis=1), [np.flatnonzero(each) for each in blank], blank


def pieces(blocks: Sequence[Block]) -> Iterator[Block]:
    for block in blocks:
        for start in range(0, len(block.y), _PIECE):
            yield block.at(slice(start, start + _PIECE))
