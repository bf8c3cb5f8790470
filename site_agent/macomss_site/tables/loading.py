"""Reading a source once, into a snapshot."""

import hashlib
import shutil
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from macomss.arrays import Keys
from macomss.errors import InputError
from macomss.frames import Reading, scan
from macomss.frames.column import BLANK, States
from macomss.frames.notices import StateCounts, listed
from macomss.names import match
from macomss.parallel import ordered_map
from macomss.schema import Schema
from macomss.table import Cells
from macomss_site.tables.disk import create, scratch_in
from macomss_site.tables.pivot import pivoted
from macomss_site.tables.snapshot import KEYS, MANIFEST, ROWS, VALUES, Manifest, Snapshot
from macomss_site.tables.sources import Source, is_url, read_source, source_name, table_stem
from macomss_site.tables.sources.context import Context
from macomss_site.tables.spool import Spool, read_part

_IDS_COMPARED = 1 << 22


def open_table(
    source: Source | Sequence[Source],
    schema: Schema,
    *,
    folder: Path,
    scheduler: str | None = None,
    name: str | None = None,
    title: str | None = None,
) -> Snapshot:
    """Read a file, a Parquet folder or a database URL into `folder`. Several sources are read as one table.

    `name` is the site's, which picks its section of the schema; it defaults to the source's stem.
    `title` is what messages call the table, if not by its path.
    """
    sources = [source] if isinstance(source, str | Path) else list(source)
    stem = table_stem(sources[0])
    schema = schema.for_site(name or stem)
    if (folder / MANIFEST).exists():
        raise InputError(
            f"{folder} already holds a table, and a stored table never changes. Use a new folder."
        )
    with scratch_in(folder) as scratch:
        context = Context(title or source_name(sources[0]), schema, scratch)
        spool = Spool(scratch / ROWS, _frames(sources, context))
        if schema.long is not None and spool.parts:
            schema, frames = pivoted(spool, context)
            spool = Spool(scratch / "wide" / ROWS, frames)
        reading = scan(lambda: spool, schema, name=context.name, semicolons=context.semicolons)
        counts, digest, notices = _write_cells(spool, reading, scratch)
        notices = [*context.notices, *reading.notices, *counts.notices(), *notices]
        manifest = Manifest(
            name=name or stem,
            stem=stem,
            suffix=".parquet" if context.parquet else ".csv",
            inputs=tuple(str(Path(source).resolve()) for source in sources if not is_url(source)),
            digest=digest,
            heights=tuple(spool.heights),
            blanks=tuple(counts.counts[BLANK].tolist()),
            reading=reading.model_copy(update={"notices": tuple(dict.fromkeys(notices))}),
        )
        with create(scratch / MANIFEST, durable=True) as file:
            file.write(manifest.model_dump_json().encode())
        shutil.rmtree(folder / ROWS, ignore_errors=True)
        for made in (spool.parts[0].parent, scratch / VALUES, scratch / KEYS, scratch / MANIFEST):
            made.replace(folder / made.name)  # the manifest last, since it says that the rest is whole
    return Snapshot(folder, scheduler=scheduler)


def _frames(sources: Sequence[Source], context: Context) -> Iterator[pl.DataFrame]:
    """A later source's columns take the names of the earlier ones that they match."""
    known: dict[str, None] = {}
    for source in sources:
        earlier = list(known)
        for frame in read_source(source, context):
            places = match(frame.columns, earlier) if earlier else [None] * frame.width
            if earlier and all(place is None for place in places):
                raise InputError(
                    f"{context.name}: the added rows share no column with the table. Check them."
                )
            frame.columns = [
                n if p is None else earlier[p] for n, p in zip(frame.columns, places, strict=True)
            ]
            known |= dict.fromkeys(frame.columns)
            yield frame


def _parse_part(reading: Reading, path: Path) -> tuple[Cells, States, bytes]:
    frame = read_part(path, (column.source for column in reading.layout))
    values, states = reading.parse(frame)
    cells = Cells(values, reading.keys(frame, values))
    digest = hashlib.sha256(values.data if values.size else b"")
    digest.update(cells.keys.data)
    return cells, states, digest.digest()


def _write_cells(spool: Spool, reading: Reading, folder: Path) -> tuple[StateCounts, str, list[str]]:
    counts = StateCounts(reading.layout)
    digest = hashlib.sha256("".join(column.model_dump_json() for column in reading.columns).encode())
    keys: list[Keys] = []
    with (
        create(folder / VALUES, durable=True) as values_file,
        create(folder / KEYS, durable=True) as keys_file,
    ):
        for cells, states, part_digest in ordered_map(partial(_parse_part, reading), spool.parts):
            values_file.write(cells.values.astype("<f8", copy=False).ravel().data)
            keys_file.write(cells.keys.astype("<u8", copy=False).data)
            counts.add(states)
            digest.update(part_digest)
            if sum(map(len, keys)) < _IDS_COMPARED:
                keys.append(cells.keys)
    ids = [column.source for column in reading.layout if column.role == "id"]
    repeats = sum(map(len, keys)) - len(np.unique(np.concatenate(keys))) if ids else 0
    notice = f"{repeats:,} row(s) repeat an earlier row's {listed(ids)}. Each row is filled on its own."
    return counts, digest.hexdigest(), [notice] if repeats else []
