"""Which site sent a request, and when each site was last heard from. It never touches the database."""

import logging
import secrets
import threading
import time
from collections import OrderedDict
from dataclasses import dataclass

from pydantic import ConfigDict

from macomss.errors import FormatError
from macomss.protocol.limits import LONG_POLL_SECONDS, PROTOCOL, SIGNATURE_SECONDS
from macomss.protocol.secure.keys import is_signed
from macomss.protocol.wire.fields import parse, plain
from macomss.protocol.wire.signing import EPOCH_HEADER, TIME_HEADER, Stamp, signed_text
from macomss_coordinator.errors import ForbiddenError, RequestError, UnknownCallerError

log = logging.getLogger(__name__)

_NOTABLE_SKEW = 60.0


@dataclass(frozen=True)
class Sighting:
    at: float
    version: str
    clock_skew: float
    mismatch: str | None = None  # why the site was turned away

    @property
    def is_recent(self) -> bool:
        return time.time() - self.at < LONG_POLL_SECONDS + 10

    @property
    def is_online(self) -> bool:
        return self.is_recent and self.mismatch is None


class _ForeignStamp(Stamp):
    """Another protocol's may say more."""

    model_config = ConfigDict(extra="ignore")


def protocol_mismatch(spoken: str) -> str | None:
    if spoken == str(PROTOCOL):
        return None
    return (
        f"The site speaks protocol {plain(spoken[:20])} and the coordinator speaks protocol {PROTOCOL}. "
        "Upgrade macomss on the older side."
    )


class Presence:
    def __init__(self) -> None:
        self.sightings: dict[str, Sighting] = {}
        self._holders: dict[str, tuple[str, bool]] = {}  # key → site, and whether it is revoked
        self._epoch = secrets.token_hex(16)
        self._nonces: OrderedDict[tuple[str, str], float] = OrderedDict()
        self._lock = threading.Lock()

    def is_online(self, site: str) -> bool:
        return site in self.sightings and self.sightings[site].is_online

    def set_key(self, site: str, key: str | None, *, revoked: bool = False) -> None:
        with self._lock:
            holders = {old: holder for old, holder in self._holders.items() if holder[0] != site}
            self._holders = holders if key is None else holders | {key: (site, revoked)}

    def identify(
        self, method: str, target: str, stamp_text: str, signature: str, *, protocol: str
    ) -> tuple[str, Stamp]:
        """The site that signed this request. The caller still has to hold the body against the stamp."""
        mismatch = protocol_mismatch(protocol)
        try:
            stamp = parse(_ForeignStamp if mismatch else Stamp, stamp_text, what="The stamp")
        except FormatError:
            if mismatch:
                raise RequestError(mismatch) from None
            raise UnknownCallerError("This route is for sites, and the request is not signed.") from None
        holder = self._holders.get(stamp.key)
        text = signed_text(method, target, stamp_text)
        if holder is None or not is_signed(stamp.key, "request", text, signature):
            if mismatch:
                raise RequestError(mismatch)
            raise UnknownCallerError(
                "The request is not signed by a site of this coordinator. Ask for an invitation and join."
            )
        site, revoked = holder
        if revoked:
            raise ForbiddenError(
                f"Site {site} was revoked. Ask the coordinator's admin for a new invitation."
            )
        now = time.time()
        self._spend(stamp, now)
        skew, last = round(stamp.clock - now, 1), self.sightings.get(site)
        if abs(skew) > _NOTABLE_SKEW and (last is None or abs(last.clock_skew) <= _NOTABLE_SKEW):
            log.warning("a site's clock is off", extra={"site": site, "seconds": skew})
        self.sightings[site] = Sighting(now, stamp.version, skew, mismatch)
        if mismatch:
            if last is None or last.mismatch != mismatch:
                log.warning("a site is turned away", extra={"site": site, "cause": mismatch})
            raise RequestError(mismatch)
        return site, stamp

    def _spend(self, stamp: Stamp, now: float) -> None:
        if stamp.epoch != self._epoch or abs(stamp.time - now) > SIGNATURE_SECONDS:
            raise UnknownCallerError(
                "The request's stamp is out of date. Sign it again with the epoch and time given here.",
                headers={EPOCH_HEADER: self._epoch, TIME_HEADER: repr(now)},
            )
        with self._lock:
            while self._nonces and next(iter(self._nonces.values())) < now:
                self._nonces.popitem(last=False)
            if (stamp.key, stamp.nonce) in self._nonces:
                raise UnknownCallerError("This request was received before. A signed request works once.")
            self._nonces[stamp.key, stamp.nonce] = now + 2 * SIGNATURE_SECONDS
