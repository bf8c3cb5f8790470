"""The result of a SQL query, through SQLAlchemy."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from macomss.errors import MissingExtraError
from macomss.frames.declarations import check_names
from macomss.frames.series import frame_of
from macomss_site.tables.sources.context import Context
from macomss_site.tables.sources.records import series_of
from macomss_site.tables.spool import part_rows

if TYPE_CHECKING:
    from sqlalchemy import Engine

_CONNECT_SECONDS = 10
_READ_ONLY = {"sqlite": "PRAGMA query_only = ON", "postgresql": "SET TRANSACTION READ ONLY"}


def read_query(url: str, context: Context) -> Iterator[pl.DataFrame]:
    from sqlalchemy.exc import DBAPIError, SQLAlchemyError

    query = context.schema.reading.query
    if not query:
        raise context.error('a database needs a query. Give it in a schema: [reading] query = "SELECT …".')
    engine = _engine(url, context)
    try:
        with engine.connect() as connection:  # never committed
            if engine.name in _READ_ONLY:
                connection.exec_driver_sql(_READ_ONLY[engine.name])
            # The query goes to the driver as it is, so that a colon or a percent sign in it stays text.
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            with streaming.exec_driver_sql(query) as result:
                names = list(result.keys())
                check_names(names, context.name)
                for rows in result.partitions(part_rows(len(names)) // 8):
                    yield frame_of([series_of(cells) for cells in zip(*rows, strict=True)], names)
    except SQLAlchemyError as error:
        cause = str(error.orig if isinstance(error, DBAPIError) else error).partition("\n")[0]
        raise context.error(f"the query failed ({cause}). Check the URL and the query.") from None
    finally:
        engine.dispose()


def _engine(text: str, context: Context) -> "Engine":
    from sqlalchemy import create_engine, make_url
    from sqlalchemy.exc import ArgumentError

    try:
        url = make_url(text)
        if url.drivername in ("postgres", "postgresql"):
            url = url.set(drivername="postgresql+psycopg")
        backend = url.get_backend_name()
        if backend == "postgresql" and "connect_timeout" not in url.query:
            url = url.update_query_dict({"connect_timeout": str(_CONNECT_SECONDS)})
        engine = create_engine(url)
    except (ArgumentError, ValueError):
        raise context.error("that is no database URL. Write one like postgresql://user@host/name.") from None
    except ImportError as error:
        if error.name == "psycopg":
            raise MissingExtraError("Reading from PostgreSQL", "postgres") from None
        raise context.error(f"its driver, {error.name}, is not installed. Install it with pip.") from None
    if backend == "sqlite" and "uri" not in url.query and not Path(url.database or "").is_file():
        raise context.error("there is no such SQLite file. Check the path.")  # connecting would create one
    return engine
