"""The part of a site that takes part in runs: its folder, its policy and its link."""

from pathlib import Path
from typing import TYPE_CHECKING

from macomss.columns.schema import Schema
from macomss_site.release.link import Link
from macomss_site.release.policy import Policy, load_policy
from macomss_site.store.analyses import AnalysisStore
from macomss_site.store.models import ModelStore
from macomss_site.store.state import State
from macomss_site.store.tables import TableStore

if TYPE_CHECKING:  # slow to import
    from macomss_site.release.private_releases import PrivateReleases
    from macomss_site.tables import Snapshot


class Participant:
    """Thread-safe. Several processes may open the same folder; one of them may be its agent."""

    def __init__(
        self, folder: Path, *, policy_file: Path | None = None, scheduler: str | None = None
    ) -> None:
        self.state = State(folder)
        membership = self.state.membership()
        self.name, self.scheduler = membership.site, scheduler
        self.tables = TableStore(self.state, scheduler=scheduler)
        self.models = ModelStore(self.state)
        self.analyses = AnalysisStore(self.state)
        self.link = Link(membership.coordinator, self.state.identity)
        self._policy_file = policy_file or self.state.policy_file

    def close(self) -> None:
        self.link.close()

    def policy(self) -> Policy:
        return load_policy(self._policy_file)

    def private_releases(
        self, study: str, table: "Snapshot", schema: Schema, epsilon: float
    ) -> "PrivateReleases":
        from macomss_site.release.private_releases import PrivateReleases

        return PrivateReleases(self.state, study, table, schema, epsilon, self.policy())
