"""SAS and Stata files. A variable with value labels is read as its codes."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from macomss.errors import MissingExtraError
from macomss.frames.declarations import check_names
from macomss.frames.series import frame_of
from macomss_site.tables.sources.context import Context
from macomss_site.tables.sources.records import series_of
from macomss_site.tables.spool import part_rows

_READERS = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".dta": "read_dta"}
_MAGIC = {
    ".sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    ".xpt": rb"HEADER RECORD\*{7}",
    ".dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
}


def kind_of(head: bytes, suffix: str) -> str | None:
    """The suffix that a statistics file should have, by its first bytes or else by the one that it has."""
    by_content = (kind for kind, magic in _MAGIC.items() if re.match(magic, head))
    return next(by_content, suffix if suffix in _READERS else None)


def read_statistical(path: Path, suffix: str, context: Context) -> Iterator[pl.DataFrame]:
    try:
        import pyreadstat
    except ImportError:
        raise MissingExtraError("Reading a SAS or Stata file", "formats") from None
    library: Any = pyreadstat
    read = getattr(library, _READERS[suffix])
    options = {"encoding": context.schema.reading.encoding, "output_format": "dict"}
    try:
        _, facts = read(str(path), metadataonly=True, **options)
        check_names(facts.column_names, context.name)
        size = part_rows(len(facts.column_names))
        for start in count(0, size):
            cells, _ = read(str(path), row_offset=start, row_limit=size, **options)
            columns = [
                _series(cells[name], facts.readstat_variable_types[name]) for name in facts.column_names
            ]
            frame = frame_of(columns, facts.column_names)
            yield frame
            if frame.height < size:
                return
    except (library.ReadstatError, library.PyreadstatError, UnicodeError):
        raise context.error(
            f"it is not a whole {suffix} file, or its text is in another encoding. Export it again, or name "
            'the encoding in a schema: [reading] encoding = "cp1252".'
        ) from None


def _series(cells: list[object], stored_as: str) -> pl.Series:
    column = series_of([None if cell == "" else cell for cell in cells])
    # Stata's floats are single, and 0.1 would otherwise come back as 0.10000000149.
    return column.cast(pl.Float32) if stored_as == "float" and column.dtype.is_float() else column
