"""A Parquet file, or a folder of them."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from macomss.frames.declared import check_names
from macomss_site.tables.sources.context import Context
from macomss_site.tables.spool import part_rows


def read_parquet(path: Path, context: Context) -> Iterator[pl.DataFrame]:
    context.parquet = True
    if not path.is_dir():
        yield from _read_file(path, {}, "it", context)
        return
    files = sorted((file.relative_to(path) for file in path.rglob("*") if file.is_file()), key=_natural)
    # Spark and Dask leave files such as _SUCCESS and .crc beside the parts.
    files = [file for file in files if not any(step.startswith(("_", ".")) for step in file.parts)]
    files = [file for file in files if file.suffix.lower() in (".parquet", ".pq", ".parq", "")]
    if not files:
        raise context.error("the folder holds no Parquet file. Name a file, or a folder of Parquet parts.")
    for file in files:
        keys = dict(unquote(step).split("=", 1) for step in file.parts[:-1] if "=" in step)
        yield from _read_file(path / file, keys, str(file), context)


def _natural(path: Path) -> list[str]:
    """So that part.10 follows part.9."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(12), step) for step in path.parts]


def _read_file(path: Path, keys: dict[str, str], which: str, context: Context) -> Iterator[pl.DataFrame]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        # Buffered page by page, so that memory does not depend on the size of the file's row groups.
        with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            names = file.schema_arrow.names
            check_names(names, context.name)
            added = {name: value for name, value in keys.items() if name not in names}
            for batch in file.iter_batches(part_rows(len(names)), use_threads=False):
                frame = pl.DataFrame(batch.rename_columns([str(place) for place in range(len(names))]))
                for value in added.values():
                    cell = None if value == "__HIVE_DEFAULT_PARTITION__" else value
                    frame = frame.with_columns(pl.lit(cell, pl.String).alias(str(frame.width)))
                frame.columns = [*names, *added]
                yield frame
    except (pa.ArrowException, OSError, UnicodeError, pl.exceptions.PolarsError):
        raise context.error(f"{which} is not a whole Parquet file. Copy or export it again.") from None
