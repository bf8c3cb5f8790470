"""From a site's rows to its completed rows. Files, frames and HTTP bodies all come through here."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl

from macomss.columns.fills import Fills, joined_fills
from macomss.columns.schema import Schema
from macomss.columns.table import Cells, chunk_rows, content_keys, spans
from macomss.columns.visits import MemoryHistories
from macomss.errors import InputError
from macomss.filling.filler import Filler
from macomss.filling.site_model import SiteModel
from macomss.frames import Reading, reading_for
from macomss.frames.inputs.arrays import array_columns
from macomss.frames.inputs.batch import lacking, widened
from macomss.frames.outputs.columns import output_columns
from macomss.frames.outputs.plain import plainly
from macomss.frames.outputs.rows import OutputRows
from macomss.notices import Notice
from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.scaling import keep_observed
from macomss.numerics.parallel import ordered_map
from macomss.options import FillOptions

Output = Literal["completed", "mask", "intervals", "draws"]
Made = Callable[[int], Fills]  # by the number of a draw, where 0 stands for the fills


class Completer:
    """A model made ready for rows that are read in one way. Threads and Dask workers may share it."""

    def __init__(
        self, model: SiteModel, reading: Reading, options: FillOptions, *, added: Sequence[str] = ()
    ) -> None:
        """`added` names the reading's last columns, which the rows do not bring."""
        self.model, self.options, self.added = model, options, tuple(added)
        # A patient's only row must get the same fill whether or not another patient in its batch has two.
        self.reading = reading.model_copy(update={"repeats": True}) if model.over_time else reading
        if options.past_only and self.reading.several_rows and not reading.time:
            raise InputError("To fill from the past only, the rows need a time. Name its column with --time.")
        self.filler = Filler(model, reading.columns, options)
        self.columns = output_columns(reading.layout, self.filler.targets, codes=reading.codes)

    @classmethod
    def for_new_rows(
        cls,
        model: SiteModel,
        rows: pl.DataFrame,
        schema: Schema,
        options: FillOptions,
        *,
        like: Reading | None,
    ) -> Self:
        """`like` is how the site's own table was read. Its columns are filled in the site's own terms."""
        added = lacking(rows.columns, schema, like)
        reading = reading_for(model.model.summary.columns, rows := widened(rows, added), schema, like=like)
        if model.over_time and not like:  # the model knows what is constant better than a batch can show
            found = tuple(each for each in reading.notices if each.code != "patient-constants")
            reading = reading.model_copy(update={"constant": (), "notices": found})
        return cls(model, reading, options, added=added)

    def require_own_column(self) -> None:
        if all(column.source in self.added for column in self.reading.layout if column.modelled):
            raise InputError("The rows have none of the model's columns. Columns are matched by name.")

    def rows(
        self, frame: pl.DataFrame, *, spreadsheet: bool = False, made: Made | None = None
    ) -> "CompletedRows":
        """Unless their fills are `made` already, these must be all the rows of their patients."""
        return CompletedRows(self, widened(frame, self.added), spreadsheet, made)

    def cells(self, frame: pl.DataFrame, start: int) -> Cells:
        """`start` is the place of the frame's first row in its table."""
        frame = widened(frame, self.added)
        return self.reading.cells(frame, self.reading.parse(frame)[0], start)

    def notices(self, *, draws: bool = False) -> tuple[Notice, ...]:
        """What a user of the outputs should know."""
        return (*self.reading.notices, *self.model.notices(self.reading, self.options, draws=draws))


class CompletedRows:
    """Some rows, read once, as each of the outputs."""

    def __init__(
        self, completer: Completer, frame: pl.DataFrame, spreadsheet: bool, made: Made | None
    ) -> None:
        reading, self._filler, self._options = completer.reading, completer.filler, completer.options
        self._reading, self._frame, self._spreadsheet = reading, frame, spreadsheet
        self._values, self.states = reading.parse(frame)
        self._output = OutputRows(
            reading.layout,
            frame,
            self.states,
            self._filler.targets,
            decimal=reading.decimal,
            spreadsheet=spreadsheet,
            codes=reading.codes,
        )
        self._fills: Fills | None = None
        self._made = made

    def table(self) -> pl.DataFrame:
        return self._output.table(self._estimates(), self._options)

    def mask(self) -> pl.DataFrame:
        return self._output.mask(self._estimates())

    def intervals(self, first_row: int) -> pl.DataFrame:
        return self._output.intervals(
            self._estimates(intervals=True), first_row=first_row, valid=self._options.fill == "valid"
        )

    def draw(self, number: int, *, plain: bool = False) -> pl.DataFrame:
        """A multiple imputation, from 1. As in R's mice, 0 is the rows with their blanks.

        A `plain` one is for another program to read, and has one spelling for everything.
        """
        output = self._plain_output if plain else self._output
        if number == 0:
            return output.original()
        drawn = self._made(number) if self._made else self._by_chunk(lambda c: self._filler.draw(c, number))
        return output.table(
            drawn, self._options.model_copy(update={"denoise": False, "fill": "valid"}), drawn=True
        )

    @cached_property
    def _plain_output(self) -> OutputRows:
        layout, frame = plainly(self._reading, self._frame, self._values, self.states)
        return OutputRows(
            layout,
            frame,
            self.states,
            self._filler.targets,
            spreadsheet=self._spreadsheet,
            codes=self._reading.codes,
        )

    def count(self) -> tuple[int, int]:
        """How many cells are blank, and how many of those have a fill."""
        return self._output.count(self._estimates())

    @cached_property
    def _cells(self) -> Cells:
        return self._reading.cells(self._frame, self._values)

    def _estimates(self, *, intervals: bool = False) -> Fills:
        if self._made:
            self._fills = self._fills or self._made(0)
        elif self._fills is None or (intervals and self._fills.se is None):
            self._fills = self._by_chunk(lambda cells: self._filler.fill(cells, intervals=intervals))
        return self._fills

    def _by_chunk(self, work: Callable[[Cells], Fills]) -> Fills:
        """In column order, since that is how a table is put together."""
        whole, size = self._cells, chunk_rows(self._values.shape[1])
        if whole.visits:
            made = MemoryHistories(whole).map(
                lambda own: (own.visits.rows if own.visits else slice(None), work(own))
            )
            return joined_fills(made, len(whole.keys), "F")
        parts = [slice(row, row + size) for row in range(0, max(len(whole.keys), 1), size)]
        return joined_fills(
            ((at, work(Cells(whole.values[at], whole.keys[at]))) for at in parts), len(whole.keys), "F"
        )


def complete_array(
    model: SiteModel, matrix: Floats, names: Sequence[str], options: FillOptions, draw: int = 0
) -> Floats:
    """An array is numbers already, so it needs no reading. `draw` 0 asks for the fills."""
    columns = array_columns(matrix, names)
    filler = Filler(model, columns, options)
    if any(target.column.labels for target in filler.targets):
        raise InputError("The model has text columns, which an array cannot hold. Pass a DataFrame.")
    out = np.empty((len(matrix), len(filler.targets)))

    def complete(span: slice) -> None:
        rows = matrix[span]
        cells = Cells(rows, content_keys(columns, rows) if draw else np.zeros(len(rows), np.uint64))
        fills = filler.draw(cells, draw) if draw else filler.fill(cells)
        keep_observed(rows, np.ascontiguousarray(fills.values), out[span], options.denoise and not draw)

    list(ordered_map(complete, spans(*out.shape)))
    return out
