"""Filling a table part by part, into any of its outputs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from macomss.arrays import Floats
from macomss.errors import InputError
from macomss.filler import Filler
from macomss.fills import Fills
from macomss.frames import Reading
from macomss.frames.completion import ROW_NUMBER, Completion
from macomss.frames.series import columns_of, frame_of
from macomss.options import MAX_DRAWS, FillOptions
from macomss.parallel import ordered_map
from macomss.table import Cells, chunk_rows
from macomss_site.tables.cluster import cluster_map
from macomss_site.tables.disk import scratch_in
from macomss_site.tables.forms import Form, Piece, join_pieces, write_piece
from macomss_site.tables.spool import read_part

Output = Literal["completed", "mask", "intervals", "draws"]

DRAW_NUMBER = ".imp"


@dataclass(frozen=True)
class Filled:
    pieces: dict[tuple[Output, int], Piece]  # by output and draw
    blank: int
    filled: int


@dataclass(frozen=True)
class Filling:
    """Everything that a thread or a Dask worker needs to fill a part."""

    reading: Reading
    filler: Filler
    options: FillOptions
    form: Form
    draws: int = 0
    untyped: bool = False  # the source held its numbers as text

    def write(
        self,
        parts: Sequence[Path],
        heights: Sequence[int],
        targets: Mapping[Output, Path],
        *,
        scheduler: str | None = None,
    ) -> tuple[int, int]:
        """Write each output, and count blank and filled cells. No target changes until all are whole."""
        self._check(targets)
        with scratch_in(next(iter(targets.values())).parent) as scratch:
            work = _PartWork(self, frozenset(targets), scratch)
            jobs = list(zip(parts, accumulate(heights, initial=1), strict=False))
            done = list(ordered_map(work, jobs) if scheduler is None else cluster_map(scheduler, work, jobs))
            for output in targets:
                draws = range(self.draws + 1 if output == "draws" else 1)
                pieces = [part.pieces[output, draw] for draw in draws for part in done]
                join_pieces(pieces, scratch / output, self.form, decimal=self.reading.decimal)
            for target in targets.values():
                target.parent.mkdir(mode=0o700, exist_ok=True)
            for output, target in targets.items():
                (scratch / output).replace(target)
        return sum(part.blank for part in done), sum(part.filled for part in done)

    @property
    def numeric(self) -> set[str]:
        """The columns whose text is written as numbers, in a form that tells the two apart."""
        roles = ("number", "kept") if self.untyped else ("number",) if self.form == "json" else ()
        return {column.source for column in self.reading.layout if column.role in roles}

    def _check(self, targets: Mapping[Output, Path]) -> None:
        if "draws" not in targets:
            return
        if not 1 <= self.draws <= MAX_DRAWS:
            raise InputError(f"{self.draws} draws were asked for. Ask for 1 to {MAX_DRAWS}.")
        names = {c.source for c in self.reading.layout} | {
            target.column.name for target in self.filler.targets
        }
        if taken := names & {DRAW_NUMBER, ROW_NUMBER}:
            raise InputError(
                f"The draws need the column name '{min(taken)}' for themselves. Rename that column."
            )


@dataclass(frozen=True)
class _PartWork:
    filling: Filling
    outputs: frozenset[Output]
    scratch: Path

    def __call__(self, job: tuple[Path, int]) -> Filled:
        path, first_row = job
        reading, filler, form = self.filling.reading, self.filling.filler, self.filling.form
        frame = read_part(path, (column.source for column in reading.layout))
        values, states = reading.parse(frame)
        keys, size = reading.keys(frame, values), chunk_rows(values.shape[1])
        chunks = [
            Cells(values[row : row + size], keys[row : row + size]) for row in range(0, len(keys), size)
        ]
        completion = Completion(
            reading.layout, frame, states, filler.targets, decimal=reading.decimal, spreadsheet=form == "csv"
        )
        fills = _joined((filler.fill(c, intervals="intervals" in self.outputs) for c in chunks), len(keys))
        numeric = self.filling.numeric
        pieces = {}
        for output, draw, rows in self._frames(completion, fills, chunks, first_row):
            piece = self.scratch / f"{output}-{draw}-{first_row}"
            own = numeric if output != "intervals" else ()
            pieces[output, draw] = write_piece(rows, piece, form, decimal=reading.decimal, numeric=own)
        return Filled(pieces, *completion.count(fills))

    def _frames(
        self, completion: Completion, fills: Fills, chunks: Sequence[Cells], first_row: int
    ) -> Iterator[tuple[Output, int, pl.DataFrame]]:
        options = self.filling.options
        if "completed" in self.outputs:
            yield "completed", 0, completion.table(fills, options)
        if "mask" in self.outputs:
            yield "mask", 0, completion.mask(fills)
        if "intervals" in self.outputs:
            yield "intervals", 0, completion.intervals(fills, first_row=first_row)
        if "draws" in self.outputs:
            yield "draws", 0, _numbered(completion.original(), 0, first_row)
            observed_stay = options.model_copy(update={"denoise": False})
            for draw in range(1, self.filling.draws + 1):
                drawn = _joined((self.filling.filler.draw(c, draw) for c in chunks), len(fills.values))
                yield "draws", draw, _numbered(completion.table(drawn, observed_stay), draw, first_row)


def _joined(chunks: Iterable[Fills], rows: int) -> Fills:
    """In column order, since that is how a table is put together."""
    arrays: dict[str, Floats] = {}
    start = 0
    for chunk in chunks:
        for name, array in vars(chunk).items():
            if array is not None:
                if name not in arrays:
                    arrays[name] = np.empty((rows, array.shape[1]), order="F")
                arrays[name][start : start + len(array)] = array
        start += len(chunk.values)
    return Fills(**arrays)


def _numbered(frame: pl.DataFrame, draw: int, first_row: int) -> pl.DataFrame:
    numbers = [pl.Series(np.full(frame.height, draw)), pl.Series(np.arange(frame.height) + first_row)]
    return frame_of([*numbers, *columns_of(frame)], [DRAW_NUMBER, ROW_NUMBER, *frame.columns])
