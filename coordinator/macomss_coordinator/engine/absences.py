"""Going on without a site: the run begins again with the others, or keeps the last model."""

from collections.abc import Mapping

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from macomss.protocol.wire.from_site import Declaration, SignedOffer
from macomss.protocol.wire.to_site import RunSpec
from macomss_coordinator.engine.persistence import active_run
from macomss_coordinator.store.audit import record
from macomss_coordinator.store.tables import ModelRow, ParticipantRow, RoundRow, RunRow


def would_show(session: Session, study: str, site: str) -> bool:
    """Whether exact totals without this site would give away its sums, and it has not agreed to that."""
    offers = (
        select(ParticipantRow.offer)
        .join(RunRow)
        .where(
            RunRow.study == study,
            RunRow.epsilon.is_(None),
            ParticipantRow.site == site,
            ParticipantRow.offer.is_not(None),
        )
        .order_by(RunRow.number.desc())
        .limit(1)
    )
    has_rounds = select(RoundRow.run_id).where(RoundRow.run_id == RunRow.id).exists()
    was_summed = session.scalar(offers.where(has_rounds | RunRow.version.is_not(None)))
    if not (was_summed and (last := session.scalar(offers))):
        return False
    return not Declaration.model_validate_json(SignedOffer.model_validate_json(last).declaration).may_sit_out


def begin_again(session: Session, run: str, reasons: Mapping[str, str]) -> str:
    """Returns the new specification."""
    row = _without(session, run, reasons)
    spec = RunSpec.model_validate_json(row.spec)
    roster = tuple(peer for peer in spec.roster if peer.name not in reasons)
    if roster != spec.roster:  # else an earlier try was committed after all
        changes = {
            "roster": roster,
            "attempt": spec.attempt + 1,
            "sitting_out": (*spec.sitting_out, *reasons),
        }
        row.spec = spec.model_copy(update=changes).model_dump_json()
    for site in row.participants:
        site.offer = site.offered_at = site.hold = None
    session.execute(delete(RoundRow).where(RoundRow.run_id == run))
    row.state, row.round = "offering", 0
    return row.spec


def keep_last_model(session: Session, spec: RunSpec, reasons: Mapping[str, str]) -> bool:
    """Whether there is one."""
    newest = select(ModelRow.version).where(ModelRow.study == spec.study).order_by(ModelRow.version.desc())
    if (version := session.scalar(newest.limit(1))) is None:
        return False
    row = _without(session, spec.run, reasons)
    row.state, row.version, row.model_kept = "delivering", version, True
    return True


def _without(session: Session, run: str, reasons: Mapping[str, str]) -> RunRow:
    row = active_run(session, run)
    for site in row.participants:
        if site.site in reasons and site.left_out is None:
            site.left_out, site.refusal = reasons[site.site][:3000], None
            subject = f"{site.site} of {row.study} run {row.number} ({row.id})"
            record(session, "coordinator", "site left out", subject)
    return row
