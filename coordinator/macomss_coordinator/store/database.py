"""Connections and transactions, alike on SQLite and PostgreSQL."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, Engine, make_url, text
from sqlalchemy.exc import (
    ArgumentError,
    DatabaseError,
    IntegrityError,
    InterfaceError,
    InvalidRequestError,
    SQLAlchemyError,
)
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.orm import Session

from macomss.errors import FormatError, InputError, MissingExtraError
from macomss.protocol.secure.files import StorageError, locked
from macomss.protocol.wire.fields import plain
from macomss_coordinator.store import sqlite

if TYPE_CHECKING:  # it needs the postgres extra
    from macomss_coordinator.store.postgres import AdvisoryLock

log = logging.getLogger(__name__)

SCRUB_WAIT_SECONDS = 3.0  # for readers to finish. Every write waits meanwhile
IN_USE = (
    "Another coordinator is serving from this database. Stop it first, or give each a database of its own."
)


def sqlite_url(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


class Database:
    """Opening one shuts out other coordinators, and brings its tables up to date."""

    def __init__(self, url: str, *, on_displaced: Callable[[], None] | None = None) -> None:
        """`on_displaced` is called if another coordinator took the database while it was out of reach."""
        self.engine = _engine(url)
        # One process owns the database, so a lock is all it takes to make read-then-write transactions safe.
        self._writer = threading.Lock()
        self._held, self._on_displaced, self.displaced = ExitStack(), on_displaced, False
        self._advisory_lock: AdvisoryLock | None = None
        self.is_scrubbed = False
        try:
            self._claim()
            with (
                _translated(),
                self.engine.begin() as connection,
                self._upkeep(connection.connection.driver_connection),
            ):
                self._migrated = _migrate(connection)
            self.scrub()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def read(self) -> Iterator[Session]:
        with _translated(), Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction that commits on leaving the block."""
        with self._writer, _translated(), Session(self.engine, expire_on_commit=False) as session:
            self._confirm_claim()
            yield session
            session.commit()

    def scrub(self) -> None:
        """Clear deleted totals from the files. A backup or an outage can leave `is_scrubbed` false."""
        with self._writer:
            try:
                self.is_scrubbed, cause = self._try_scrub(), "an older transaction can still see them"
            except (self.engine.dialect.loaded_dbapi.Error, SQLAlchemyError) as error:
                self.is_scrubbed, cause = False, plain(str(error))[:200]
            if self.is_scrubbed:
                self._migrated = False
            else:
                log.warning("deleted totals cannot be cleared yet", extra={"cause": cause})

    def ping(self) -> None:
        self._confirm_claim()
        with self.read() as session:
            session.execute(text("SELECT version_num FROM alembic_version"))

    def close(self) -> None:
        self.engine.dispose()
        self._held.close()

    def _try_scrub(self) -> bool:
        with closing(self.engine.raw_connection()) as connection:
            driver: Any = connection.driver_connection
            try:
                if self.engine.dialect.name == "sqlite":
                    return sqlite.scrub(driver, wait=SCRUB_WAIT_SECONDS, free_pages=self._migrated)
                from macomss_coordinator.store import postgres

                return postgres.scrub(driver, wait=SCRUB_WAIT_SECONDS)
            finally:
                connection.invalidate()  # its settings have changed

    def _claim(self) -> None:
        if self.engine.dialect.name == "sqlite":
            path = Path(self.engine.url.database or "").resolve()
            self._held.enter_context(locked(path.with_name(f"{path.name}.lock"), busy=IN_USE))
            return
        from macomss_coordinator.store.postgres import AdvisoryLock

        self._advisory_lock = AdvisoryLock(self.engine)
        self._held.callback(self._advisory_lock.release)
        if not self._holds_claim():
            raise InputError(IN_USE)

    def _confirm_claim(self) -> None:
        """Once displaced, always: what this process remembers is no longer what is stored."""
        if self.displaced or not self._holds_claim():
            self.displaced = True
            if self._on_displaced:
                self._on_displaced()
            raise StorageError(IN_USE)

    def _holds_claim(self) -> bool:
        try:
            return self._advisory_lock is None or self._advisory_lock.hold()
        except self.engine.dialect.loaded_dbapi.Error as error:
            raise _unusable(error) from None

    def _upkeep(self, driver: object) -> AbstractContextManager[None]:
        if self._advisory_lock is None:
            return nullcontext()
        from macomss_coordinator.store.postgres import UPKEEP_SECONDS, patience

        return patience(driver, UPKEEP_SECONDS)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except IntegrityError:
        raise
    except (DatabaseError, InterfaceError, PoolTimeoutError) as error:
        raise _unusable(getattr(error, "orig", "no connection is free")) from None
    except InvalidRequestError as error:
        if str(error) != "This connection is closed":  # the pool's words when new ones fail its ping too
            raise
        raise _unusable("it does not answer") from None


def _unusable(cause: object) -> StorageError:
    reason = plain(str(cause).partition("\n")[0])
    return StorageError(
        f"The coordinator's database cannot be used ({reason}). "
        "Check that its server is up and that its disk has room."
    )


def _engine(address: str) -> Engine:
    try:
        url = make_url(address)
    except (ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() in ("postgresql", "postgres"):
        try:
            from macomss_coordinator.store.postgres import postgres_engine
        except ImportError:
            raise MissingExtraError("PostgreSQL", "postgres") from None
        return postgres_engine(url)
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise InputError(
            "The database's URL is not usable. Write sqlite:///FILE or postgresql://USER@HOST/NAME."
        )
    return sqlite.sqlite_engine(url)


def _migrate(connection: Connection) -> bool:
    """Whether an earlier release's database was brought up to date."""
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    current = MigrationContext.configure(connection).get_current_revision()
    if current is not None and current not in known:
        raise FormatError(
            f"The database is at revision {current}, from a newer release of macomss. Upgrade macomss."
        )
    command.upgrade(config, "head")
    return current not in (None, MigrationContext.configure(connection).get_current_revision())
