"""A site's life: invited, joined, perhaps with a new key, perhaps revoked."""

import logging
import time

from sqlalchemy import select
from sqlalchemy.orm import Session

from macomss.protocol.secure.files import StorageError
from macomss.protocol.secure.keys import digest, fingerprint, new_token
from macomss.protocol.wire.address import Address
from macomss.protocol.wire.admin import Invitation, NewInvitation, SiteView
from macomss.protocol.wire.from_site import NewKey
from macomss.protocol.wire.invitations import token_of, write_invitation
from macomss.protocol.wire.signing import holds_key
from macomss.protocol.wire.to_site import Welcome
from macomss_coordinator.access.lockout import Lockout
from macomss_coordinator.access.signatures import Presence
from macomss_coordinator.engine.engine import Engine
from macomss_coordinator.engine.live_run import Ending
from macomss_coordinator.errors import ConflictError, NotFoundError, RequestError, UnknownCallerError
from macomss_coordinator.store.audit import record
from macomss_coordinator.store.database import Database
from macomss_coordinator.store.tables import SiteRow
from macomss_coordinator.store.timestamps import moment

log = logging.getLogger(__name__)


class Sites:
    def __init__(self, database: Database, engine: Engine, address: Address | None) -> None:
        """`address` is the one that invitations carry."""
        self.address = address
        self._database, self._engine = database, engine
        self._lockout = Lockout()
        self.presence = Presence()
        self._releases: dict[str, str | None] = {}  # as stored
        with database.read() as session:
            for row in session.scalars(select(SiteRow)):
                self.presence.set_key(row.name, row.key, revoked=row.state == "revoked")
                self._releases[row.name] = row.version

    def invite(self, wish: NewInvitation, *, actor: str) -> Invitation:
        """A new invitation takes the place of an unused one, and lets a revoked site come back."""
        token, expires_at = new_token("invitation"), time.time() + 3600 * wish.hours
        with self._database.write() as session:
            row = session.get(SiteRow, wish.site) or SiteRow(name=wish.site)
            if row.state == "joined":
                raise ConflictError(f"Site {wish.site} has joined already. Revoke it to invite it afresh.")
            row.state, row.key = "invited", None
            row.invitation_hash, row.invitation_expires_at = digest(token.encode()), expires_at
            session.add(row)
            record(session, actor, "site invited", wish.site)
        self.presence.set_key(wish.site, None)
        return Invitation(
            site=wish.site, token=write_invitation(token, self.address), expires_at=moment(expires_at)
        )

    def invitee(self, token: str, *, address: str) -> str:
        self._lockout.check(address)
        hashed = digest(token_of(token).encode(errors="replace"))
        with self._database.read() as session:
            name = session.scalar(select(SiteRow.name).where(SiteRow.invitation_hash == hashed))
        if name is None:
            self._lockout.count_failure(address)
            raise UnknownCallerError("The invitation is wrong or was withdrawn. Ask for a new one.")
        return name

    def join(self, name: str, message: NewKey) -> Welcome:
        """Repeating a join with the same key changes nothing, so a lost reply does no harm."""
        with self._database.write() as session:
            row = session.get_one(SiteRow, name)
            if (row.state, row.key) != ("joined", message.key):
                if row.state != "invited":
                    raise UnknownCallerError(
                        "The invitation has been used. Each works once; ask for a new one."
                    )
                if (row.invitation_expires_at or 0) < time.time():
                    raise UnknownCallerError("The invitation has expired. Ask for a new one.")
                row.state, row.invitation_expires_at = "joined", None
                _take_key(session, row, message, "site joined")
        self.presence.set_key(name, message.key)
        return Welcome(site=name)

    def rotate(self, name: str, message: NewKey) -> None:
        with self._database.write() as session:
            row = session.get_one(SiteRow, name)
            if row.state != "joined" or self._engine.runs_of(name):
                raise ConflictError(f"Site {name} is in a run. Rotate its key when the run has ended.")
            _take_key(session, row, message, "key rotated")
        self.presence.set_key(name, message.key)

    def revoke(self, name: str, *, actor: str) -> SiteView:
        """Its key and any invitation stop working, and the runs that it is in fail."""
        with self._database.write() as session:
            row = session.get(SiteRow, name)
            if row is None:
                raise NotFoundError(f"There is no site called '{name}'.")
            row.state, row.invitation_hash, row.invitation_expires_at = "revoked", None, None
            record(session, actor, "site revoked", name)
        self.presence.set_key(name, row.key, revoked=True)
        ending = Ending(
            "failed", f"Site {name} was revoked.", "Take it out of the study or invite it again, then rerun."
        )
        for live in self._engine.runs_of(name):
            self._engine.end(live, ending, actor=actor)
        return self._view(row)

    def all(self) -> list[SiteView]:
        with self._database.read() as session:
            return sorted(map(self._view, session.scalars(select(SiteRow))), key=lambda site: site.name)

    def has_new_release(self, name: str) -> bool:
        """True once for each change, which must be saved at once: a run's protocol depends on it."""
        known, self._releases[name] = self._releases.get(name), self.presence.sightings[name].version
        return known != self._releases[name]

    def save_sightings(self) -> None:
        """So that "last seen" and each site's release outlive a restart."""
        try:
            with self._database.write() as session:
                for name, seen in list(self.presence.sightings.items()):
                    row = session.get_one(SiteRow, name)
                    row.last_seen, row.version, row.clock_skew = seen.at, seen.version, seen.clock_skew
        except StorageError as error:
            log.error("sightings cannot be stored", extra={"cause": str(error)})

    def _view(self, row: SiteRow) -> SiteView:
        seen = self.presence.sightings.get(row.name)
        return SiteView.model_validate(
            {
                "name": row.name,
                "state": row.state,
                "online": row.state == "joined" and seen is not None and seen.is_online,
                "incompatible": seen.mismatch if seen and seen.is_recent and row.state == "joined" else None,
                "last_seen": moment(seen.at if seen else row.last_seen),
                "version": seen.version if seen else row.version,
                "fingerprint": row.key and fingerprint(row.key),
                "clock_skew": seen.clock_skew if seen else row.clock_skew,
                "invitation_expires_at": moment(row.invitation_expires_at),
            }
        )


def _take_key(session: Session, row: SiteRow, message: NewKey, action: str) -> None:
    if not holds_key(message):
        raise RequestError("The proof is not a signature by the key that it comes with.")
    if session.scalar(select(SiteRow.name).where(SiteRow.key == message.key, SiteRow.name != row.name)):
        raise ConflictError("Another site has this key. Give each site a state folder of its own.")
    row.key = message.key
    record(session, f"site {row.name}", action, f"{row.name} ({fingerprint(message.key)})")
