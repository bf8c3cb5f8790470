"""The findings of every analysis that the site has taken part in."""

from pathlib import Path

from macomss.protocol.wire.admin import AnalysisView
from macomss_site.store.state import MissingError, State, read_record, study_folder, write_record


class AnalysisStore:
    """It needs no coordinator."""

    def __init__(self, state: State) -> None:
        self._state = state

    def versions(self, study: str) -> list[int]:
        return sorted(int(path.stem) for path in self._folder(study).glob("[0-9]*.json"))

    def open(self, study: str, version: int) -> AnalysisView:
        view = (
            read_record(AnalysisView, self._folder(study) / f"{version}.json")
            if 0 < version < 2**31
            else None
        )
        if view is None:
            raise MissingError(f"Study {study} has no analysis of version {version} at this site.")
        return view

    def store(self, study: str, version: int, view: AnalysisView) -> None:
        write_record(self._folder(study) / f"{version}.json", view)

    def _folder(self, study: str) -> Path:
        return study_folder(self._state, study) / "analyses"
