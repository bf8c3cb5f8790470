"""One run from start to end: offers, rounds, delivery. After a restart it picks up from what is stored."""

import logging
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
import safetensors.numpy
from sqlalchemy.orm import Session

from macomss.analysis.plan import federated_plan
from macomss.columns.offer import Offer
from macomss.errors import FormatError, InputError, MacomssError
from macomss.fitting.plan import plan
from macomss.fitting.private.plan import private_plan
from macomss.model.model import Model
from macomss.numerics.arrays import Sums
from macomss.protocol.limits import MAX_ARRAY_BYTES
from macomss.protocol.secure.keys import digest
from macomss.protocol.secure.shares import check_totals
from macomss.protocol.wire.findings import Findings
from macomss.protocol.wire.from_site import Refusal
from macomss.protocol.wire.to_site import Task
from macomss.statistics.requests import AnyRequest
from macomss_coordinator.engine import persistence
from macomss_coordinator.engine.live_run import Ending, LiveRun, Round, refused
from macomss_coordinator.metrics import Metrics
from macomss_coordinator.store.database import Database
from macomss_coordinator.store.tables import ParticipantRow

Result = TypeVar("Result")

log = logging.getLogger(__name__)

_HOLDS = {"table": "had no table loaded", "approval": "had not approved the run"}


class _FailedError(Exception):
    def __init__(self, cause: str, cure: str) -> None:
        self.ending = Ending("failed", cause, cure)


class Runner:
    def __init__(self, live: LiveRun, database: Database, metrics: Metrics) -> None:
        self._live, self._database, self._metrics = live, database, metrics
        self._unsaved: tuple[Round, bytes] | None = None

    def run(self) -> Ending:
        try:
            if self._read(partial(persistence.result_version, run=self._live.id)) is None:
                self._gather_offers()
                self._fit()
            return self._deliver()
        except _FailedError as failure:
            return failure.ending
        except InputError as error:
            what = "analysis" if self._live.spec.analysis else "study"
            return Ending("failed", str(error), f"Correct the {what} or the sites' tables, then rerun.")
        except MacomssError as error:
            return Ending("failed", str(error), "Repeat the run. If it fails again, read the sites' logs.")

    def _gather_offers(self) -> None:
        self._live.ask(Task(action="offer"), [row.site for row in self._sites() if row.offered_at is None])
        self._await("the offers")

        def begin(session: Session) -> None:
            persistence.active_run(session, self._live.id).state = "fitting"

        self._write(begin)

    def _fit(self) -> None:
        live = self._live
        offers = self._read(partial(persistence.offers, run=live.id))
        steps = self._plan(offers)
        number, replaying = 0, True
        try:
            request = next(steps)
            while True:
                number += 1
                total = self._replay(number, request) if replaying else None
                replaying = total is not None
                request = steps.send(self._collect(number, request) if total is None else total)
        except StopIteration as done:
            result: Model | Findings = done.value
        self._save_round()
        if isinstance(result, Findings):
            return self._write(partial(persistence.save_findings, run=live.id, findings=result))
        return self._write(
            partial(persistence.save_model, run=live.id, summary=result.summary, data=result.to_bytes())
        )

    def _plan(self, offers: Mapping[str, Offer]) -> Generator[AnyRequest, Sums, Model | Findings]:
        spec = self._live.spec
        if spec.analysis:
            model = Model.from_bytes(
                self._read(partial(persistence.model, study=spec.study, version=spec.analysis.model))
            )
            return federated_plan(
                spec.analysis.spec,
                model,
                spec.table_schema,
                offers,
                options=spec.options,
                epsilon=spec.epsilon,
            )
        if spec.epsilon is None:
            return plan(offers, spec.table_schema, spec.options, protocol=spec.protocol)
        return private_plan(offers, spec.table_schema, spec.options, spec.epsilon, self._earlier_model())

    def _earlier_model(self) -> Model | None:
        spec = self._live.spec
        data = self._read(partial(persistence.last_model, study=spec.study))
        model = None if data is None else Model.from_bytes(data)
        return model if model and model.summary.options.raw_scale == spec.options.raw_scale else None

    def _replay(self, number: int, request: AnyRequest) -> Sums | None:
        stored = self._read(partial(persistence.stored_total, run=self._live.id, number=number))
        if stored is None:
            return None
        if stored[0] != digest(request.to_bytes()):
            raise _FailedError(
                f"After a restart, round {number} did not come out as it was stored: the coordinator's "
                "software or machine changed during the run.",
                "Repeat the run.",
            )
        total = safetensors.numpy.load(stored[1])
        return {name: np.array(total[name]) for name in request.totals()}

    def _collect(self, number: int, request: AnyRequest) -> Sums:
        live, totals, data = self._live, request.totals(), request.to_bytes()
        check_totals(totals, live.roster)
        if len(data) > MAX_ARRAY_BYTES:
            raise FormatError(
                f"The request would pass the limit of {MAX_ARRAY_BYTES >> 20} MiB. Use --sketch."
            )
        round_ = Round(number, request.stage, request.statistics, request.change, data, totals, live.roster)
        live.rounds[number] = round_
        live.ask(Task(action="share", round=number), live.roster)
        self._save_round()  # the one before, while the sites work
        self._await(f"round {number}")
        total = round_.tally.open()
        seconds = round_.answers[-1].seconds
        self._metrics.round_seconds.observe(seconds)
        log.info("round summed", extra={"run": live.id, "round": number, "seconds": seconds})
        self._unsaved = round_, safetensors.numpy.save(total)
        return total

    def _save_round(self) -> None:
        if self._unsaved is not None:
            (round_, total), self._unsaved = self._unsaved, None
            self._write(partial(persistence.save_round, run=self._live.id, round_=round_, total=total))
            del self._live.rounds[round_.number]

    def _deliver(self) -> Ending:
        version = self._read(partial(persistence.result_version, run=self._live.id))
        waiting = [row.site for row in self._sites() if row.receipt is None and row.refusal is None]
        self._live.ask(Task(action="collect", version=version or 0), waiting)
        self._await(f"the delivery of the {'findings' if self._live.spec.analysis else 'model'}")
        for row in self._sites():
            if row.refusal is not None:
                return refused(row.site, Refusal.model_validate_json(row.refusal))
        return Ending("finished")

    def _await(self, step: str) -> None:
        late = self._live.wait()
        if late:
            holds = {row.site: row.hold or "" for row in self._sites()}
            reasons = [f"site {site} {_HOLDS.get(holds[site], 'did not answer')}" for site in late]
            raise _FailedError(
                f"After {self._live.deadline:g} seconds of waiting for {step}, {', '.join(reasons)}.",
                "See that each site's agent is up, has its table and has approved, then repeat the run. "
                "A longer --deadline gives them more time.",
            )

    def _sites(self) -> list[ParticipantRow]:
        return self._read(lambda session: list(persistence.active_run(session, self._live.id).participants))

    def _read(self, query: Callable[[Session], Result]) -> Result:
        def attempt() -> Result:
            with self._database.read() as session:
                return query(session)

        return self._live.patiently(attempt)

    def _write(self, change: Callable[[Session], None]) -> None:
        def attempt() -> None:
            with self._database.write() as session:
                change(session)

        self._live.patiently(attempt)
