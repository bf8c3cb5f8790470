"""What the coordinator tells a site."""

from typing import Literal, Self

from pydantic import Field, model_validator

from macomss.columns.schema import Schema
from macomss.options import MAX_SITES, Epsilon, FitOptions, added
from macomss.protocol.limits import MAX_ROUNDS
from macomss.protocol.wire.analysis import AnalysisSpec
from macomss.protocol.wire.fields import Hex32, Label, Reply, RunId, Sentence, StudyName
from macomss.protocol.wire.from_site import SignedOffer

RunState = Literal["offering", "fitting", "delivering", "finished", "failed", "cancelled"]

ACTIVE: tuple[RunState, ...] = ("offering", "fitting", "delivering")


class Welcome(Reply):
    site: Label


class Study(Reply):
    name: StudyName
    sites: tuple[Label, ...]
    table_schema: Schema
    options: FitOptions
    epsilon: Epsilon | None = added(None, description="Unset: the study is exact.")


class Studies(Reply):
    studies: tuple[Study, ...]


class Agenda(Reply):
    """The runs in progress that include the site."""

    runs: tuple[RunId, ...] = Field(max_length=1000)
    cursor: Hex32 = Field(description="Send it back to wait until the list changes.")


class Peer(Reply):
    name: Label
    key: Hex32


class RunAnalysis(Reply):
    spec: AnalysisSpec
    model: int = Field(ge=1, lt=2**31, description="The version of the model that it draws from.")
    model_run: RunId = Field(description="The run that made that model.")


class RunSpec(Reply):
    """What a run is. It never changes, and every site signs its digest."""

    run: RunId
    study: StudyName
    roster: tuple[Peer, ...] = Field(min_length=1, max_length=MAX_SITES)
    table_schema: Schema
    options: FitOptions
    epsilon: Epsilon | None = added(None, description="Unset: the run is exact.")
    protocol: int = added(1, ge=1)
    analysis: RunAnalysis | None = added(None, description="Unset: the run is a fit.")

    @model_validator(mode="after")
    def _sites_are_distinct(self) -> Self:
        if min(len(set(self.sites)), len({peer.key for peer in self.roster})) < len(self.roster):
            raise ValueError("a site or a key is in the roster twice")
        return self

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(peer.name for peer in self.roster)


class Offers(Reply):
    """The offers that have come in so far."""

    offers: dict[Label, SignedOffer] = Field(max_length=MAX_SITES)


class LastOffer(Reply):
    """The site's own latest private offer. A site that was restored from a backup has forgotten it."""

    offer: SignedOffer | None


class Task(Reply):
    """What the run needs next from the site."""

    action: Literal["wait", "offer", "share", "collect", "stop"]
    round: int = Field(default=0, ge=0, le=MAX_ROUNDS, description="The round to answer, for `share`.")
    version: int = Field(default=0, ge=0, lt=2**31, description="Of the model or analysis, for `collect`.")


class RunStatus(Reply):
    id: RunId
    study: StudyName
    state: RunState
    round: int = Field(description="Rounds opened so far.")
    awaited: tuple[Label, ...]
    version: int | None = Field(description="The model's version, once there is one.")
    cause: Sentence | None = Field(description="Why the run failed, or what holds it up.")
    cure: Sentence | None
    analysis_version: int | None = added(None, description="An analysis's, once it has findings.")

    @property
    def ended(self) -> bool:
        return self.state not in ACTIVE
