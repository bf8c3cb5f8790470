"""SQLite connections that are durable, and that leave no trace of what they delete."""

import sqlite3
from pathlib import Path

from sqlalchemy import URL, Engine, create_engine, event

from macomss.protocol.secure.files import private_folder, storing

_PRAGMAS = (
    "page_size = 32768",
    "journal_mode = WAL",
    "synchronous = FULL",
    "foreign_keys = ON",
    "secure_delete = ON",
)


def sqlite_engine(url: URL) -> Engine:
    path = Path(url.database or "")
    private_folder(path.parent)
    with storing(path):
        if not path.exists():
            path.touch(mode=0o600)  # SQLite gives its journal the same mode
    engine = create_engine(url, hide_parameters=True, connect_args={"timeout": 30})
    event.listen(engine, "connect", _prepare)
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    return engine


def scrub(connection: sqlite3.Connection, *, wait: float, free_pages: bool) -> bool:
    """Empty the write-ahead log. False if a reader still needs it after `wait` seconds.

    `free_pages` clears those too, which release 0.1 left as they were.
    """
    connection.execute(f"PRAGMA busy_timeout = {round(1000 * wait)}").close()
    if free_pages:
        connection.execute("VACUUM").close()
    ((busy, *_),) = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return not busy


def _prepare(connection: sqlite3.Connection, _: object) -> None:
    # Left to itself, the driver opens no transaction for a SELECT or a migration.
    connection.isolation_level = None
    for pragma in _PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
