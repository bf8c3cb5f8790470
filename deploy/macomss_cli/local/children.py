"""`macomss` commands as child processes that cannot outlive their parent."""

import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import forkserver, resource_tracker
from pathlib import Path

from macomss.errors import FederationError, InputError
from macomss.protocol.secure.files import private_folder, read_secret
from macomss_cli.coordinator.connection import URL_FILE
from macomss_cli.platforms import require_posix

_START_SECONDS = 120.0
_INHERITED = ("MACOMSS_THREADS", "MACOMSS_LOG_LEVEL")  # other settings are for the user's own federation
# Elsewhere system libraries do not survive a fork; and the server's socket needs a path of under 108 bytes.
_FORKS = sys.platform == "linux" and len(os.fsencode(tempfile.gettempdir())) < 70


def warm_up() -> None:
    """Start the fork server, if it is not up. It imports the libraries while the caller goes on."""
    require_posix("A federation on this machine")
    if _FORKS:
        forkserver.set_forkserver_preload(["macomss_cli.local.preloaded"])
        resource_tracker.ensure_running()  # first, since it would undo the mask
        # The server inherits the mask, so that a Ctrl-C during its imports prints no traceback.
        earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            forkserver.ensure_running()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


class Child:
    """Its output goes to a log in its state folder. If the parent is killed, it removes `leave_clean`."""

    def __init__(
        self, label: str, folder: Path, arguments: Sequence[object], *, leave_clean: Path | None
    ) -> None:
        self.label, self.folder, self.log = label, folder, folder / "process.log"
        self.arguments = [*map(str, arguments), "--state", str(folder)]
        self._leave_clean = leave_clean
        self.start()

    def start(self) -> None:
        """Again, after `stop` or `kill`."""
        warm_up()
        (self.folder / URL_FILE).unlink(missing_ok=True)
        environment = {
            name: value for name, value in os.environ.items() if name in _INHERITED or "MACOMSS_" not in name
        }
        context = (
            multiprocessing.get_context("forkserver") if _FORKS else multiprocessing.get_context("spawn")
        )
        process = context.Process(
            target=_run, args=(self.arguments, environment, self.log, self._leave_clean), daemon=True
        )
        process.start()
        self.process = process

    def url(self) -> str:
        """Wait until it listens."""
        end = time.monotonic() + _START_SECONDS
        while not (self.folder / URL_FILE).exists():
            self.check()
            if time.monotonic() > end:
                raise FederationError(f"{self.label} did not start within {_START_SECONDS:g} seconds.")
            time.sleep(0.01)
        return read_secret(self.folder / URL_FILE, what="The address")

    def check(self) -> None:
        """If it has exited, say why."""
        if (status := self.process.exitcode) is None:
            return
        if detail := self.local_error():
            raise InputError(f"{self.label}: {detail}")
        lines = self.log.read_text(errors="replace").splitlines() if self.log.exists() else []
        reason = (
            lines[-1].removeprefix("Error: ") if lines and status > 0 else f"Its exit status was {status}."
        )
        with suppress(ValueError, AttributeError):
            reason = json.loads(reason).get("cause", reason)
        raise FederationError(f"{self.label} stopped. {reason}")

    def local_error(self) -> str | None:
        """What an agent keeps out of its log, since it may quote a cell."""
        path = self.folder / "last-error.txt"
        return " ".join(path.read_text(errors="replace").split()) if path.exists() else None

    def stop(self) -> None:
        self.process.terminate()
        self.process.join(10)
        self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.join()


def _run(arguments: list[str], environment: dict[str, str], log: Path, leave_clean: Path | None) -> None:
    os.setsid()  # Ctrl-C is for the parent, which then ends its children
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    os.environ.clear()
    os.environ.update(environment)
    handle = os.open(private_folder(log.parent) / log.name, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    for stream in (1, 2):
        os.dup2(handle, stream)
    threading.Thread(target=_follow_parent, args=(leave_clean,), name="lifeline", daemon=True).start()

    from macomss_cli.servers import run_command, servers_app

    sys.argv[1:] = arguments
    run_command(servers_app())


def _follow_parent(leave_clean: Path | None) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
    if leave_clean:
        # In place of this process, so that none of its threads writes there meanwhile.
        remove = "import shutil, sys; shutil.rmtree(sys.argv[1], ignore_errors=True)"
        os.execv(sys.executable, [sys.executable, "-I", "-c", remove, str(leave_clean)])
    os._exit(1)
