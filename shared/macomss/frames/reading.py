"""How a whole table is read: from its cells to numbers, and from fills back to its cells."""

from functools import cached_property

import numpy as np
import polars as pl
from pydantic import Field

from macomss.columns.table import LocalColumn, content_keys, text_key
from macomss.errors import InputError
from macomss.frames.column import ColumnReading, States
from macomss.frames.series import as_text, columns_of
from macomss.frames.spelling import TYPED, Mark
from macomss.numerics.arrays import Floats, Keys
from macomss.options import Frozen


class Reading(Frozen):
    layout: tuple[ColumnReading, ...] = Field(description="Every column of the table, in its order.")
    rows: int
    decimal: Mark = Field(default=".", description="The mark for numbers in columns that are added.")
    notices: tuple[str, ...] = Field(default=(), description="For the site's own people. Never sent.")

    @cached_property
    def places(self) -> tuple[int, ...]:
        """Where the modelled columns stand in the table."""
        return tuple(place for place, column in enumerate(self.layout) if column.modelled)

    @cached_property
    def columns(self) -> tuple[LocalColumn, ...]:
        modelled = (self.layout[place] for place in self.places)
        return tuple(LocalColumn(name=column.name, labels=column.labels or None) for column in modelled)

    @property
    def has_ids(self) -> bool:
        return any(column.role == "id" for column in self.layout)

    def parse(self, frame: pl.DataFrame) -> tuple[Floats, States]:
        """The value and the state of each cell in the modelled columns, as rows × columns."""
        if frame.columns != [column.source for column in self.layout]:
            raise InputError("These rows have other columns than the table that was read. Read them afresh.")
        columns = columns_of(frame)
        values = np.empty((len(self.places), frame.height))
        states = np.empty(values.shape, np.uint8)
        for index, place in enumerate(self.places):
            values[index], states[index] = self.layout[place].read(columns[place])
        return np.ascontiguousarray(values.T), states.T

    def keys(self, frame: pl.DataFrame, values: Floats) -> Keys:
        place = next((place for place, column in enumerate(self.layout) if column.role == "id"), None)
        if place is None:
            return content_keys(self.columns, values)
        # An id is hashed as text, so that 17, 17.0 and "17" agree whichever kind of file held them.
        ids = as_text(frame.to_series(place).alias("cell")).fill_null("").to_list()
        ids = [text.removeprefix(TYPED).strip().removesuffix(".0") for text in ids]
        keys = np.fromiter(map(text_key, ids), np.uint64, len(ids))
        if unnamed := [row for row, text in enumerate(ids) if not text]:
            keys[unnamed] = content_keys(self.columns, values[unnamed])
        return keys
