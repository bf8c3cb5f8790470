"""New rows, filled with a stored model and never kept."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from macomss.frames import Reading, reading_for
from macomss.frames.batch import lacking
from macomss.frames.notices import StateCounts
from macomss.frames.series import columns_of, frame_of
from macomss.options import FillOptions
from macomss.schema import Schema
from macomss.site_model import SiteModel
from macomss_site.tables.disk import scratch_in
from macomss_site.tables.filling import Filling, Output
from macomss_site.tables.forms import Form
from macomss_site.tables.gathering import gather
from macomss_site.tables.sources.context import Context
from macomss_site.tables.spool import Spool


def fill_batch(
    source: Path,
    target: Path,
    model: SiteModel,
    schema: Schema,
    options: FillOptions,
    *,
    like: Reading | None,
    output: Output,
    form: Form,
    draws: int,
) -> list[str]:
    """Write one output for the rows in `source`, and return the notices."""
    with scratch_in(target.parent) as scratch:
        context = Context("The batch", schema, scratch)
        gathered = gather([source], context, maybe_wide=True)
        rows = gathered.rows
        if not rows.parts:
            raise context.error("it has no rows. Send at least one.")
        if added := lacking(list(rows.types), gathered.schema, like):
            rows = Spool(scratch / "widened", (_widened(frame, added) for frame in gathered.rows))
        reading = reading_for(model.model.summary.columns, next(iter(rows)), gathered.schema, like=like)
        if all(column.source in added for column in reading.layout if column.modelled):
            raise context.error("it has none of the model's columns. Columns are matched by name.")
        counts = StateCounts(reading.layout)
        for frame in rows:
            counts.add(reading.parse(frame)[1])
        filling = Filling(
            reading, model.filler(reading.columns, options), options, form, draws, context.untyped
        )
        filling.write(rows.parts, rows.heights, {output: target})
    return [*context.notices, *reading.notices, *counts.notices()]


def _widened(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    return frame_of(
        [*columns_of(frame), *[pl.Series([None] * frame.height)] * len(names)], [*frame.columns, *names]
    )
