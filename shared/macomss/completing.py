"""One site's model applied to an array or a frame in memory, chunk by chunk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from macomss.arrays import Floats
from macomss.errors import InputError
from macomss.filler import Filler
from macomss.fills import Fills
from macomss.frames import Reading, reading_for
from macomss.frames.completion import Completion
from macomss.inputs import array_columns
from macomss.kernels.scaling import keep_observed
from macomss.options import FillOptions
from macomss.parallel import ordered_map
from macomss.schema import Schema
from macomss.site_model import SiteModel
from macomss.table import Cells, content_keys, spans


@dataclass(frozen=True)
class Completer:
    """Where a method takes `draw`, 0 asks for the fills, and 1 and up for that multiple imputation."""

    model: SiteModel
    options: FillOptions
    schema: Schema
    like: Reading | None  # how the table that the model saw was read

    def array(self, matrix: Floats, names: Sequence[str], draw: int = 0) -> Floats:
        columns = array_columns(matrix, names)
        filler = self.model.filler(columns, self.options)
        if any(target.column.labels for target in filler.targets):
            raise InputError("The model has text columns, which an array cannot hold. Pass a DataFrame.")
        out = np.empty((len(matrix), len(filler.targets)))

        def complete(span: slice) -> None:
            rows = matrix[span]
            keys = content_keys(columns, rows) if draw else np.zeros(len(rows), np.uint64)
            fills = _fills(filler, Cells(rows, keys), draw)
            keep_observed(rows, np.ascontiguousarray(fills.values), out[span], self.options.denoise)

        list(ordered_map(complete, spans(*out.shape)))
        return out

    def table(self, frame: pl.DataFrame, draw: int = 0) -> pl.DataFrame:
        return self._join(frame, lambda rows, f, cells, _: rows.table(_fills(f, cells, draw), self.options))

    def mask(self, frame: pl.DataFrame) -> pl.DataFrame:
        return self._join(frame, lambda rows, filler, cells, _: rows.mask(filler.fill(cells)))

    def intervals(self, frame: pl.DataFrame) -> pl.DataFrame:
        def describe(rows: Completion, filler: Filler, cells: Cells, start: int) -> pl.DataFrame:
            return rows.intervals(filler.fill(cells, intervals=True), first_row=start + 1)

        return self._join(frame, describe)

    def _join(
        self, frame: pl.DataFrame, make: Callable[[Completion, Filler, Cells, int], pl.DataFrame]
    ) -> pl.DataFrame:
        reading = reading_for(self.model.model.summary.columns, frame, self.schema, like=self.like)
        filler = self.model.filler(reading.columns, self.options)

        def work(span: slice) -> pl.DataFrame:
            rows = frame[span]
            values, states = reading.parse(rows)
            completion = Completion(reading.layout, rows, states, filler.targets)
            return make(completion, filler, Cells(values, reading.keys(rows, values)), span.start)

        return pl.concat(ordered_map(work, spans(frame.height, len(filler.targets))), how="vertical_relaxed")


def _fills(filler: Filler, cells: Cells, draw: int) -> Fills:
    return filler.draw(cells, draw) if draw else filler.fill(cells)
