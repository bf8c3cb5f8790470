"""The models that the site has received and still keeps, for each study."""

from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from macomss.options import Frozen, added
from macomss.protocol.secure.files import write_private
from macomss_site.store.state import MissingError, State, read_record, study_folder, write_record

if TYPE_CHECKING:  # slow to import, which commands that only list things should not pay for
    from macomss.filling.site_model import SiteModel


class ModelRecord(Frozen):
    version: int
    run: str
    table_digest: str  # of the snapshot that it was fitted on; empty if the site knows of none
    stored_at: datetime
    rows: int | None = added(None)  # of the site's table then


class ModelStore:
    """It needs no coordinator."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._load = lru_cache(maxsize=8)(_read_model)

    def records(self, study: str) -> list[ModelRecord]:
        """Oldest first."""
        found = (read_record(ModelRecord, path) for path in self._folder(study).glob("*.json"))
        return sorted(filter(None, found), key=lambda record: record.version)

    def newest(self, study: str) -> int:
        """Its version, or 0 if there is none."""
        return max((int(path.stem) for path in self._folder(study).glob("[0-9]*.json")), default=0)

    def record(self, study: str, version: int | None = None) -> ModelRecord:
        """Of the newest model, unless `version` is given."""
        folder = self._folder(study)
        if version is None and not (version := self.newest(study)):
            raise MissingError(f"Study {study} has no model at this site yet. Start a run first.")
        record = read_record(ModelRecord, folder / f"{version}.json") if 0 < version < 2**31 else None
        if record is None:
            raise MissingError(f"Study {study} has no model of version {version} at this site.")
        return record

    def open(self, study: str, version: int) -> "SiteModel":
        """Cached. A version changes only to forget a patient."""
        path = self.file(study, version)
        return self._load(path, path.stat().st_mtime_ns)

    def file(self, study: str, version: int) -> Path:
        return self._folder(study) / f"{self.record(study, version).version}.safetensors"

    def store(self, study: str, record: ModelRecord, model: "SiteModel") -> None:
        path = self._folder(study) / f"{record.version}.json"
        write_private(path.with_suffix(".safetensors"), model.to_bytes())
        write_record(path, record)

    def prune(self, study: str, kept: int) -> None:
        """All but the newest few. 0 keeps all."""
        for record in self.records(study)[:-kept] if kept else ():
            for suffix in (".json", ".safetensors"):
                (self._folder(study) / f"{record.version}{suffix}").unlink(missing_ok=True)

    def _folder(self, study: str) -> Path:
        return study_folder(self._state, study) / "models"


def _read_model(path: Path, _: int) -> "SiteModel":
    from macomss.filling.site_model import SiteModel

    return SiteModel.from_bytes(path.read_bytes())
