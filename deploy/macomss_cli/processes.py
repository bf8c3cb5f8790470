"""A whole federation on this machine: a coordinator and agents, each a real `macomss` process."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Self

from macomss.errors import FederationError, InputError
from macomss.secure.files import private_folder, read_secret
from macomss_cli.coordinator_access import TOKEN_FILE, URL_FILE

if TYPE_CHECKING:
    from macomss.wire.admin import RunBrief, RunView

_START_SECONDS = 120.0
_INHERITED = ("MACOMSS_THREADS", "MACOMSS_LOG_LEVEL")  # other settings are for the user's own federation


class Child:
    """A `macomss` command that cannot outlive this process. Its output goes to a log in its folder."""

    def __init__(
        self, label: str, folder: Path, arguments: Sequence[object], *, leave_clean: Path | None
    ) -> None:
        self.label, self.folder, self.log = label, folder, private_folder(folder) / "process.log"
        self.arguments = [*map(str, arguments), "--state", str(folder)]
        self._leave_clean = leave_clean
        self.start()

    def start(self) -> None:
        """Again, after `stop` or `kill`."""
        (self.folder / URL_FILE).unlink(missing_ok=True)
        environment = {
            name: value for name, value in os.environ.items() if name in _INHERITED or "MACOMSS_" not in name
        }
        with os.fdopen(os.open(self.log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(self._leave_clean or ""), *self.arguments],
                stdin=subprocess.PIPE,  # the lifeline: it closes when this process dies, however it dies
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the parent, which then stops its children in order
            )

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
        if (status := self.process.poll()) is None:
            return
        if detail := self.local_error():
            raise InputError(f"{self.label}: {detail}")
        lines = self.log.read_text(errors="replace").splitlines()
        reason = lines[-1] if lines and status > 0 else f"It was ended by signal {-status}."
        with suppress(ValueError, AttributeError):
            reason = json.loads(reason).get("cause", reason)
        raise FederationError(f"{self.label} stopped. {reason}")

    def local_error(self) -> str | None:
        """What an agent keeps out of its log, since it may quote a cell."""
        path = self.folder / "last-error.txt"
        return " ".join(path.read_text(errors="replace").split()) if path.exists() else None

    def stop(self) -> None:
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(10)
        self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()


class LocalFederation:
    """Use it in a `with` block. Everything lives under `folder`, which is removed if `temporary`."""

    def __init__(self, folder: Path, *, temporary: bool = False, serve: Sequence[object] = ()) -> None:
        self.folder, self._temporary, self._serve = folder, temporary, serve
        self.agents: dict[str, Child] = {}
        self._children: list[Child] = []
        self.folders: dict[str, Path] = {}

    def __enter__(self) -> Self:
        try:
            command = ("coordinator", "serve", "--port", 0, *self._serve)
            self.coordinator = self._spawn("The coordinator", self.folder / "coordinator", command)
            from macomss.wire.address import Address  # while the child starts
            from macomss_cli.coordinator_client import Admin

            self.url = self.coordinator.url()
            self.coordinator.arguments += ["--port", self.url.rpartition(":")[2]]  # for a restart
            self.token = read_secret(self.coordinator.folder / TOKEN_FILE, what="The admin token")
            self.address = Address(url=self.url)
            self.admin = Admin(self.address, self.token)
        except BaseException:
            self._close()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._close()
        self.admin.close()

    def add_site(self, name: str) -> Path:
        """Invite a site and join as it. Returns its state folder."""
        from macomss.wire.admin import NewInvitation
        from macomss.wire.fields import build
        from macomss_site.joining import join
        from macomss_site.state import State

        folder = self.folders.setdefault(name, self.folder / f"site-{len(self.folders) + 1}")
        invitation = self.admin.invite(build(NewInvitation, InputError, f"The site name '{name}'", site=name))
        join(State(folder), self.address, invitation.token)
        return folder

    def start_agent(self, name: str, *flags: object, api: bool = False) -> Child:
        """`flags` are those of `macomss site serve`. With `api`, the child's `url()` is its local API's."""
        command = ("site", "serve", *(("--port", 0) if api else ("--no-api",)), *flags)
        self.agents[name] = self._spawn(f"Site {name}", self.folders[name], command)
        return self.agents[name]

    def finish(self, run: str, *, progress: Callable[["RunBrief"], None] | None = None) -> "RunView":
        """Wait for a run to finish. If it fails or a process dies, raise an error that says why."""
        from macomss_cli.coordinator_client import require_finished

        for status in self.admin.follow(run, check=self.check):
            if progress:
                progress(status)
        view = self.admin.run(run)
        for agent in self.agents.values() if view.state == "failed" else ():
            if detail := agent.local_error():
                raise FederationError(f"{agent.label}: {detail}")
        require_finished(view)
        return view

    def check(self) -> None:
        for child in (self.coordinator, *self.agents.values()):
            child.check()

    def _spawn(self, label: str, folder: Path, command: Sequence[object]) -> Child:
        self._children.append(
            Child(label, folder, command, leave_clean=self.folder if self._temporary else None)
        )
        return self._children[-1]

    def _close(self) -> None:
        for child in reversed(self._children):
            child.kill()  # they are built to survive it, and it is the quickest
        if self._temporary:
            shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """Make SIGTERM and a closed terminal unwind the stack, as Ctrl-C does, so that clean-up runs."""
    earlier: Mapping[int, object] = {}
    if threading.current_thread() is threading.main_thread():
        numbers = (signal.SIGTERM, signal.SIGHUP)
        earlier = {number: signal.signal(number, lambda got, _: sys.exit(128 + got)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)  # type: ignore[arg-type]


def _run_as_child() -> None:
    leave_clean = sys.argv.pop(1)

    def follow_parent() -> None:
        while os.read(0, 1024):
            pass
        if leave_clean:
            # In place of this process, so that none of its threads writes there meanwhile.
            remove = "import shutil, sys; shutil.rmtree(sys.argv[1], ignore_errors=True)"
            os.execv(sys.executable, [sys.executable, "-I", "-c", remove, leave_clean])
        os._exit(1)

    threading.Thread(target=follow_parent, name="lifeline", daemon=True).start()
    from macomss_cli.main import main

    main()


if __name__ == "__main__":
    _run_as_child()
