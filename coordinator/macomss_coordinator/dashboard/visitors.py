"""Who is logged in. Visits live in memory, so a restart of the coordinator logs everybody out."""

import secrets
import threading
import time
from dataclasses import dataclass, field

from macomss.protocol.secure.keys import digest

LIFETIME_SECONDS = 12 * 3600

_MOST_FOR_A_TOKEN = 50


@dataclass(frozen=True)
class Notice:
    """The outcome of an action, shown once on the next page."""

    text: str
    command: str | None = None


@dataclass
class Visit:
    token_hash: str
    csrf: str = field(default_factory=secrets.token_urlsafe)
    opened_at: float = field(default_factory=time.time)
    notice: Notice | None = None


class Visits:
    def __init__(self) -> None:
        self._by_hash: dict[str, Visit] = {}  # of the cookie; oldest first
        self._lock = threading.Lock()

    def open(self, token_hash: str) -> str:
        """Returns the cookie's value."""
        cookie = secrets.token_urlsafe()
        with self._lock:
            own = [key for key, visit in self._by_hash.items() if visit.token_hash == token_hash]
            for key in own[: 1 - _MOST_FOR_A_TOKEN]:
                del self._by_hash[key]
            self._by_hash[_key(cookie)] = Visit(token_hash)
        return cookie

    def find(self, cookie: str) -> Visit | None:
        visit = self._by_hash.get(_key(cookie))
        return visit if visit and time.time() - visit.opened_at < LIFETIME_SECONDS else None

    def close(self, cookie: str) -> None:
        with self._lock:
            self._by_hash.pop(_key(cookie), None)


def _key(cookie: str) -> str:
    return digest(cookie.encode(errors="replace"))
