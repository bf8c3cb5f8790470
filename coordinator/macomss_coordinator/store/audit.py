"""Who did what. An entry is written in the transaction of the act itself."""

import logging
import time

from sqlalchemy import select
from sqlalchemy.orm import Session

from macomss.protocol.wire.admin import AuditEntry
from macomss_coordinator.store.database import Database
from macomss_coordinator.store.tables import AuditRow
from macomss_coordinator.store.timestamps import moment

log = logging.getLogger(__name__)


def record(session: Session, actor: str, action: str, subject: str) -> None:
    session.add(AuditRow(at=time.time(), actor=actor, action=action, subject=subject))
    log.info(action, extra={"actor": actor, "subject": subject})


class Audit:
    def __init__(self, database: Database) -> None:
        self._database = database

    def record(self, actor: str, action: str, subject: str) -> None:
        with self._database.write() as session:
            record(session, actor, action, subject)

    def entries(self, *, limit: int = 100, before: int | None = None) -> list[AuditEntry]:
        """Newest first."""
        query = select(AuditRow).order_by(AuditRow.number.desc()).limit(limit)
        if before is not None:
            query = query.where(AuditRow.number < before)
        with self._database.read() as session:
            return [
                AuditEntry(
                    number=row.number,
                    at=moment(row.at),
                    actor=row.actor,
                    action=row.action,
                    subject=row.subject,
                )
                for row in session.scalars(query)
            ]
