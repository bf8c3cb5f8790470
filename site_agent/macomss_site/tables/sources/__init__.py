"""The readers. Each yields a source's rows as frames, with the cells as they were given."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Literal

import polars as pl

from macomss_site.tables.sources import database, delimited, parquet, records, statistical, text, workbook
from macomss_site.tables.sources.context import Context
from macomss_site.tables.sources.urls import database_name, is_url, without_passwords

Source = Path | str

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|json|jsonl|ndjson|parquet|pq|xls[xmb]?|ods|sas7bdat|xpt|dta|z?sav|por))?(\.gz)?$",
    re.IGNORECASE,
)
_JSON = re.compile(rb'\s*(\[\s*[{\]]|\{\s*"[^"]*"\s*:)')
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def table_stem(source: Source) -> str:
    """A file's name less its suffixes, or a database's name."""
    if is_url(source):
        return database_name(str(source))
    name = Path(source).resolve().name if Path(source).name in ("", "..") else Path(source).name
    return _SUFFIXES.sub("", name, count=1) or name


def source_name(source: Source) -> str:
    """For messages. A URL is not shown, since it may hold a password."""
    return f"The database {table_stem(source)}" if is_url(source) else without_passwords(str(source))


def is_parquet(path: Path) -> bool:
    try:
        return path.is_dir() or _magic(path).startswith(b"PAR1")
    except OSError:
        return False


def form_of(path: Path) -> Literal["csv", "parquet", "json"]:
    """The form in which a file's rows come back, unless another is asked for."""
    if is_parquet(path):
        return "parquet"
    return "json" if path.suffix == ".json" or _JSON.match(_magic(path)) else "csv"


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


def read_source(source: Source, context: Context) -> Iterator[pl.DataFrame]:
    """The kind of file is told by its content where it can be, since suffixes are often wrong."""
    if is_url(source):
        return database.read_query(str(source), context)
    path = Path(source)
    try:
        if path.exists() and not path.is_dir() and not path.is_file():
            path = text.copied(path, context)  # a pipe can be read only once
        magic = b"PAR1" if path.is_dir() else _magic(path)
    except FileNotFoundError:
        raise context.error("there is no such file. Check the path.") from None
    except OSError as error:
        raise context.error(
            f"it cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    suffix = PurePath(path.name.lower().removesuffix(".gz")).suffix
    if magic.startswith(b"\x1f\x8b"):
        path = text.unzipped(path, context)
        magic = _magic(path)
    if not magic:
        raise context.error("the file is empty. Check the export that made it.")
    if magic.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return parquet.read_parquet(path, context)
    if magic.startswith(_WORKBOOKS):
        return workbook.read_workbook(path, context)
    if kind := statistical.kind_of(magic, suffix):
        return statistical.read_statistical(path, kind, context)
    if suffix in (".json", ".jsonl", ".ndjson") or _JSON.match(magic):
        return records.read_json(text.as_utf8(path, context), context)
    return delimited.read_delimited(text.as_utf8(path, context), context)
