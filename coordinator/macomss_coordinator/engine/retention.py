"""A study's `models_kept`: older models go, with their runs' details. Runs and the audit log stay."""

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from macomss.protocol.wire.admin import NewStudy
from macomss_coordinator.store.tables import ModelRow, ParticipantRow, RoundRow, RunRow, StudyRow


def forget_old_models(session: Session, study: str) -> None:
    kept = NewStudy.model_validate_json(session.get_one(StudyRow, study).definition).models_kept
    if kept is None:
        return
    newest = select(ModelRow.run_id).where(ModelRow.study == study).order_by(ModelRow.version.desc())
    old = session.scalars(newest.offset(kept)).all()
    session.execute(delete(ModelRow).where(ModelRow.run_id.in_(old)))
    session.execute(delete(RoundRow).where(RoundRow.run_id.in_(old)))
    session.execute(update(RunRow).where(RunRow.id.in_(old)).values(version=None))
    # A site's last offer is its consent to sit out, and its proof of what it has spent.
    for site in session.scalars(
        select(ParticipantRow.site).where(ParticipantRow.run_id.in_(old)).distinct()
    ).all():
        offered = (
            select(ParticipantRow.offered_at)
            .join(RunRow)
            .where(RunRow.study == study, ParticipantRow.site == site, ParticipantRow.offer.is_not(None))
        )
        last = session.scalar(offered.order_by(ParticipantRow.offered_at.desc()).limit(1)) or 0.0
        session.execute(
            update(ParticipantRow)
            .where(
                ParticipantRow.run_id.in_(old), ParticipantRow.site == site, ParticipantRow.offered_at < last
            )
            .values(offer=None)
        )
