"""Bodies that sites send in pieces, because a proxy refuses them whole. They are kept in memory only."""

import threading
import time
from dataclasses import dataclass, field

from macomss.protocol.limits import MAX_ARRAY_BYTES
from macomss_coordinator.errors import ConflictError, RequestError

IDLE_SECONDS = 600.0
MOST_AT_ONCE = 64  # from one site


@dataclass
class _Upload:
    data: bytearray = field(default_factory=bytearray)
    touched: float = 0.0


class Uploads:
    def __init__(self) -> None:
        self._of_site: dict[str, dict[str, _Upload]] = {}  # by the whole body's digest, the stalest first
        self._lock = threading.Lock()

    def add(self, site: str, digest: str, offset: int, piece: bytes) -> None:
        """A piece takes the place of whatever lay at or after its offset, so a site can start again."""
        if offset + len(piece) > MAX_ARRAY_BYTES:
            raise RequestError(f"The body is longer than the limit of {MAX_ARRAY_BYTES >> 20} MiB.")
        with self._lock:
            uploads = self._of_site.setdefault(site, {})
            upload = uploads.pop(digest, None) or _Upload()
            if offset > len(upload.data):
                raise _lost()
            upload.data[offset:], upload.touched = piece, time.monotonic()
            uploads[digest] = upload
            while len(uploads) > MOST_AT_ONCE or sum(len(u.data) for u in uploads.values()) > MAX_ARRAY_BYTES:
                del uploads[next(iter(uploads))]

    def take(self, site: str, digest: str) -> bytes:
        """The caller still has to hold it against the digest."""
        with self._lock:
            upload = self._of_site.get(site, {}).pop(digest, None)
        if upload is None:
            raise _lost()
        return bytes(upload.data)

    def drop_abandoned(self) -> None:
        with self._lock:
            oldest = time.monotonic() - IDLE_SECONDS
            for site, uploads in self._of_site.items():
                self._of_site[site] = {key: u for key, u in uploads.items() if u.touched > oldest}


def _lost() -> ConflictError:
    return ConflictError("The earlier pieces of this body are not here. Send it again from its start.")
