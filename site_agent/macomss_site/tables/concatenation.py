"""Gathering one or more sources into one table on disk, in the wide form that is modelled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from macomss.columns.names import listed, match
from macomss.columns.schema import Schema
from macomss.frames.series import as_text, cast_whole, columns_of, frame_of
from macomss.frames.spelling import Mark
from macomss_site.tables.measurements import is_long
from macomss_site.tables.pivot import pivoted
from macomss_site.tables.snapshot import Snapshot
from macomss_site.tables.sources import Source, read_source
from macomss_site.tables.sources.context import Context
from macomss_site.tables.spool import Spool


@dataclass(frozen=True)
class Gathered:
    rows: Spool
    schema: Schema  # for `rows`
    long: Spool | None  # what `rows` was pivoted from


def gather(sources: Sequence[Source | Snapshot], context: Context, *, maybe_wide: bool = False) -> Gathered:
    """With `maybe_wide`, rows that do not have a long table's columns are taken to be pivoted already."""
    given, spec = Spool(context.scratch / "given", _frames(sources, context)), context.schema.long
    if spec is None or not given.parts or (maybe_wide and not is_long(spec, list(given.types))):
        return Gathered(given, context.schema, None)
    schema, frames = pivoted(given, context)
    wide = Spool(context.scratch / "wide", frames)
    context.untyped = True
    return Gathered(wide, schema, given)


def _frames(sources: Sequence[Source | Snapshot], context: Context) -> Iterator[pl.DataFrame]:
    known: dict[str, pl.DataType] = {}
    decimal: Mark = "."
    form = None
    for source in sources:
        earlier = dict(known)
        if isinstance(source, Snapshot):
            manifest, decimal = source.manifest, source.reading.decimal
            context.parquet, context.untyped = manifest.suffix == ".parquet", manifest.untyped
            context.semicolons = decimal == ","
        for frame in source.given() if isinstance(source, Snapshot) else read_source(source, context):
            frame = _like(earlier, frame, decimal, context) if earlier else frame
            known |= {name: dtype for name, dtype in frame.schema.items() if name not in known}
            yield frame
        form = form or (context.parquet, context.untyped)
    context.parquet, context.untyped = form or (False, False)  # the first source sets the outputs' form


def _like(
    types: dict[str, pl.DataType], frame: pl.DataFrame, decimal: Mark, context: Context
) -> pl.DataFrame:
    """Later rows under the names of the earlier ones, and in their types where that loses nothing."""
    known = list(types)
    places = match(frame.columns, known)
    if all(place is None for place in places):
        raise context.error(
            "these rows share no column with the table that they would join. Check their header."
        )
    if new := [own for own, place in zip(frame.columns, places, strict=True) if place is None]:
        context.notices.append(f"The added rows bring new columns, blank in the earlier rows: {listed(new)}.")
    if lacking := [name for place, name in enumerate(known) if place not in places]:
        context.notices.append(f"The added rows lack {listed(lacking)}, which are blank in them.")
    names = [own if place is None else known[place] for own, place in zip(frame.columns, places, strict=True)]
    columns = columns_of(frame)
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        dtype = types.get(name, column.dtype)
        if dtype == pl.String:
            columns[place] = as_text(column, decimal)
        elif column.dtype == pl.String and dtype != pl.Null:
            wanted = [dtype, pl.Float64()] if dtype.is_integer() else [] if dtype.is_decimal() else [dtype]
            casts = (cast_whole(column, one) for one in wanted)
            columns[place] = next((cast for cast in casts if cast is not None), column)
    return frame_of(columns, names)
