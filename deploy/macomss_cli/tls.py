"""A server's certificate, which can be renewed while it serves."""

import logging
import ssl
from pathlib import Path

from macomss.errors import InputError

log = logging.getLogger(__name__)


class ServedCertificate:
    """Each handshake uses the files as they are then. While they are unusable, the last good pair serves."""

    def __init__(self, certificate: Path, key: Path | None) -> None:
        self._certificate, self._key = certificate, key
        self._seen = self._file_states()
        self.context = self._current = self._load(may_prompt=True)
        self.context.sni_callback = self._choose  # OpenSSL calls it whether or not the client names a host

    def reload(self) -> None:
        self._seen = self._file_states()
        try:
            self._current = self._load(may_prompt=False)
        except InputError as error:
            log.error("the earlier certificate stays in use", extra={"cause": str(error)})
        else:
            log.info("certificate reloaded", extra={"file": str(self._certificate)})

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        if self._file_states() != self._seen:
            self.reload()
        connection.context = self._current

    def _file_states(self) -> list[tuple[int, int, int]]:
        try:
            states = [path.stat() for path in (self._certificate, self._key) if path]
        except OSError:
            return []
        return [(state.st_ino, state.st_ctime_ns, state.st_size) for state in states]

    def _load(self, *, may_prompt: bool) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self._certificate, self._key, None if may_prompt else "")
        except OSError as error:
            raise InputError(
                f"The TLS certificate {self._certificate} or its key cannot be used ({error.strerror}). "
                "Both must be readable PEM files, and belong together."
            ) from None
        return context
