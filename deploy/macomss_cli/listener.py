"""Listening on a port, for the coordinator and for a site's local API."""

import asyncio
import logging
import signal
import socket
import threading
from collections.abc import Callable
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from macomss.errors import InputError
from macomss.protocol.wire.address import is_loopback
from macomss_cli.tls import ServedCertificate

log = logging.getLogger(__name__)


class Listener:
    """It takes its port at once, so that a port in use is reported first. Port 0 is any free one."""

    def __init__(self, host: str, port: int, *, certificate: Path | None, key: Path | None) -> None:
        if key and not certificate:
            raise InputError("--tls-key needs --tls-cert too.")
        self._tls = ServedCertificate(certificate, key) if certificate else None
        try:
            # asyncio turns Nagle's delay off only on sockets that say that they are TCP.
            family, kind, protocol, _, address = socket.getaddrinfo(
                "127.0.0.1" if host == "localhost" else host, port, proto=socket.IPPROTO_TCP
            )[0]
            self._socket = socket.socket(family, kind, protocol)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind(address)
            self._socket.listen(1024)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {host}, port {port}: {error.strerror}. Choose another host or port."
            ) from None
        shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
        self.url = f"{'https' if certificate else 'http'}://{shown}:{self._socket.getsockname()[1]}"
        if not certificate and not is_loopback(host):
            log.warning("plain HTTP beyond loopback: use a TLS proxy or --tls-cert", extra={"host": host})

    def reload(self) -> None:
        if self._tls:
            self._tls.reload()

    def serve(
        self, app: ASGIApp, stop: threading.Event, *, closing: Callable[[], None] | None = None
    ) -> None:
        """Until `stop` is set. `closing` is called first, to let waiting requests go."""
        tls = self._tls
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            server_header=False,
            ws="none",
            timeout_keep_alive=75,  # longer than the agents keep an idle connection
            timeout_graceful_shutdown=2,
            ssl_context_factory=(lambda *_: tls.context) if tls else None,
        )
        config.load()
        server = uvicorn.Server(config)

        def run() -> None:
            try:
                asyncio.run(server.serve([self._socket]))
            finally:
                stop.set()

        # On a thread of its own, uvicorn leaves the signals to us.
        thread = threading.Thread(target=run, name="http", daemon=True)
        thread.start()
        wait_until(stop)
        server.should_exit = True
        if closing:
            closing()
        thread.join(5)


def wait_until(stop: threading.Event) -> None:
    """In steps: of two signals in a row, one may go to another thread, and that does not wake this one."""
    while not stop.wait(0.25):
        pass


def reload_on_hangup(listener: Listener | None) -> None:
    """Renewal hooks and log rotators send SIGHUP, which would otherwise end the process."""
    reload = listener.reload if listener else None
    signal.signal(signal.SIGHUP, lambda *_: threading.Thread(target=reload).start())


def stop_on_signals() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From another thread, since the handler may interrupt the main one while it holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop
