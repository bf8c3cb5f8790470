"""What a site keeps for each study: its current table, and every model that it has received."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from macomss.errors import InputError
from macomss.options import Frozen
from macomss.schema import Schema
from macomss.secure.files import locked, private_folder, storing, sync, write_private
from macomss.wire.fields import STUDY_PATTERN, plain
from macomss_site.state import State, read_record, write_record

if TYPE_CHECKING:  # these take seconds to import, which commands that only list things should not pay
    from macomss.site_model import SiteModel
    from macomss_site.tables import Snapshot


class MissingError(InputError):
    """The site has no such study, table, model or run."""


class TableRecord(Frozen):
    folder: str
    digest: str
    rows: int
    loaded_at: datetime
    study_schema: Schema  # as it was when the table was read


class ModelRecord(Frozen):
    version: int
    run: str
    table_digest: str  # of the snapshot that it was fitted on
    stored_at: datetime


def study_folder(state: State, study: str) -> Path:
    if not re.fullmatch(STUDY_PATTERN, study):
        raise MissingError(f"There is no study called '{plain(study)[:100]}'.")
    return state.studies / study


@contextmanager
def scratch(state: State) -> Iterator[Path]:
    """A private, empty folder on the state's file system, gone afterwards."""
    root = state.folder / "scratch"
    path = root / secrets.token_hex(8)
    try:
        with locked(path.with_suffix(".lock")):
            yield private_folder(path)
    finally:
        shutil.rmtree(path, ignore_errors=True)
        path.with_suffix(".lock").unlink(missing_ok=True)


def clear_scratch(state: State) -> None:
    """Remove what killed processes left behind. A folder in use is locked."""
    for path in (state.folder / "scratch").glob("[0-9a-f]" * 16):
        try:
            with locked(path.with_suffix(".lock"), busy="in use"):
                shutil.rmtree(path, ignore_errors=True)
                path.with_suffix(".lock").unlink(missing_ok=True)
        except InputError:
            continue


class TableShelf:
    """Safe across threads and processes. A snapshot's files never change, so a copy is hard links."""

    def __init__(self, state: State, *, scheduler: str | None = None) -> None:
        self._state, self._scheduler = state, scheduler

    def open(self, folder: Path) -> "Snapshot":
        from macomss_site.tables import Snapshot

        return Snapshot(folder, scheduler=self._scheduler)

    def record(self, study: str) -> TableRecord | None:
        return read_record(TableRecord, study_folder(self._state, study) / "table.json")

    def install(self, study: str, folder: Path, study_schema: Schema) -> TableRecord:
        """Move the snapshot in `folder` into place. Until the last step, the earlier table stands."""
        home, table = study_folder(self._state, study), self.open(folder)
        record = TableRecord(
            folder=secrets.token_hex(8),
            digest=table.digest,
            rows=table.rows,
            loaded_at=datetime.now(UTC),
            study_schema=study_schema,
        )
        with storing(home):
            for path in (*folder.rglob("*"), folder):
                sync(path)
            with locked(self._lock(study)):
                folder.rename(private_folder(home / "tables") / record.folder)
                sync(home / "tables")
                write_record(home / "table.json", record)
                _remove_tables(home, but=record.folder)
        return record

    def delete(self, study: str) -> None:
        """A run that has frozen the table keeps its copy until it ends."""
        home = study_folder(self._state, study)
        with locked(self._lock(study)), storing(home):
            (home / "table.json").unlink(missing_ok=True)
            _remove_tables(home, but=None)

    def freeze(self, study: str, target: Path) -> TableRecord | None:
        """Copy the current table to `target`, where later loads do not touch it."""
        with locked(self._lock(study)), storing(target):
            record = self.record(study)
            if record is not None:
                shutil.rmtree(target, ignore_errors=True)
                private_folder(target.parent)
                source = study_folder(self._state, study) / "tables" / record.folder
                shutil.copytree(source, target, copy_function=_link)
            return record

    @contextmanager
    def frozen(self, study: str) -> Iterator["Snapshot"]:
        """The current table, safe from being replaced or deleted while the block lasts."""
        with scratch(self._state) as folder:
            if self.freeze(study, folder / "table") is None:
                raise MissingError(f"Study {study} has no table at this site. Load one first.")
            yield self.open(folder / "table")

    def _lock(self, study: str) -> Path:
        return self._state.lock(f"table-{study_folder(self._state, study).name}")


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy(source, target)


def _remove_tables(home: Path, *, but: str | None) -> None:
    for path in (home / "tables").glob("*"):
        if path.name != but:
            shutil.rmtree(path, ignore_errors=True)


class ModelShelf:
    """It needs no coordinator."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._load = lru_cache(maxsize=8)(_read_model)

    def records(self, study: str) -> list[ModelRecord]:
        """Oldest first."""
        found = (read_record(ModelRecord, path) for path in self._folder(study).glob("*.json"))
        return sorted(filter(None, found), key=lambda record: record.version)

    def record(self, study: str, version: int | None = None) -> ModelRecord:
        """Of the newest model, unless `version` is given."""
        folder = self._folder(study)
        if version is None:
            version = max((int(path.stem) for path in folder.glob("[0-9]*.json")), default=None)
        if version is None:
            raise MissingError(f"Study {study} has no model at this site yet. Start a run first.")
        record = read_record(ModelRecord, folder / f"{version}.json") if 0 < version < 2**31 else None
        if record is None:
            raise MissingError(f"Study {study} has no model of version {version} at this site.")
        return record

    def open(self, study: str, version: int) -> "SiteModel":
        """Cached: a version never changes."""
        return self._load(self.file(study, version))

    def file(self, study: str, version: int) -> Path:
        return self._folder(study) / f"{self.record(study, version).version}.safetensors"

    def store(self, study: str, record: ModelRecord, model: "SiteModel") -> None:
        path = self._folder(study) / f"{record.version}.json"
        write_private(path.with_suffix(".safetensors"), model.to_bytes())
        write_record(path, record)

    def _folder(self, study: str) -> Path:
        return study_folder(self._state, study) / "models"


def _read_model(path: Path) -> "SiteModel":
    from macomss.site_model import SiteModel

    return SiteModel.from_bytes(path.read_bytes())
