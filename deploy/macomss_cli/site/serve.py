"""`macomss site serve`."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from macomss.errors import InputError
from macomss_cli.coordinator.connection import URL_FILE, AllowHttp, CaFile, Url
from macomss_cli.coordinator.serve import TlsCert, TlsKey
from macomss_cli.flags.outputs import Outputs
from macomss_cli.platforms import require_posix
from macomss_cli.site.setup import (
    DEFAULT_STATE,
    Invitation,
    InvitationFile,
    Patience,
    Scheduler,
    StateFolder,
    await_study,
    enrol,
)
from macomss_cli.terminal.logs import LogFormat, LogLevel, start_logging

if TYPE_CHECKING:
    from starlette.types import ASGIApp

    from macomss_site.site import Site

log = logging.getLogger(__name__)

DEFAULT_API_PORT = 8471

PolicyFile = Annotated[
    Path | None,
    typer.Option("--policy", envvar="MACOMSS_POLICY", help="Default: policy.toml in the site's folder."),
]


def serve(
    *,
    state: StateFolder = DEFAULT_STATE,
    policy: PolicyFile = None,
    out: Annotated[
        Path | None,
        typer.Option(
            envvar="MACOMSS_OUT", help="Completed tables go to OUT/STUDY. Default: STATE/completed."
        ),
    ] = None,
    write: Annotated[
        bool, typer.Option(envvar="MACOMSS_WRITE", help="Write the completed table after each run.")
    ] = True,
    outputs: Outputs,
    load: Annotated[
        str | None, typer.Option(envvar="MACOMSS_LOAD", metavar="STUDY=SOURCE", help="Load this table first.")
    ] = None,
    schema: Annotated[
        Path | None, typer.Option(envvar="MACOMSS_SCHEMA", help="The site's own schema, for --load.")
    ] = None,
    scheduler: Scheduler = None,
    api: Annotated[bool, typer.Option(envvar="MACOMSS_API", help="Serve the local REST API.")] = True,
    host: Annotated[str, typer.Option(envvar="MACOMSS_HOST", help="The API's address.")] = "127.0.0.1",
    port: Annotated[
        int,
        typer.Option(envvar="MACOMSS_PORT", min=0, max=65535, help="The API's port; 0 takes any free one."),
    ] = DEFAULT_API_PORT,
    token_file: Annotated[
        Path | None,
        typer.Option(
            envvar="MACOMSS_API_TOKEN_FILE",
            help="The API's token: read if the file exists, else made. Default: api.token in the folder.",
        ),
    ] = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    coordinator: Url = None,
    invitation: Invitation = None,
    invitation_file: InvitationFile = None,
    ca_file: CaFile = None,
    allow_http: AllowHttp = False,
    wait: Patience = 0,
    log_format: LogFormat = "auto",
    log_level: LogLevel = "info",
) -> None:
    """Run the site's agent and its local API. Given an invitation, it joins first."""
    require_posix("A site's agent")
    from macomss.protocol.secure.files import locked
    from macomss.protocol.secure.keys import fingerprint
    from macomss_cli.listener import Listener, reload_on_hangup, stop_on_signals, wait_until
    from macomss_site.agent import Agent
    from macomss_site.results.delivery import Delivery
    from macomss_site.site import Site

    start_logging(log_format, log_level)
    if invitation or invitation_file:
        enrol(state, coordinator, invitation, invitation_file, ca_file, allow_http, wait=wait)
    site = Site(state, policy_file=policy, scheduler=scheduler)
    site.policy()
    fields = {"site": site.name, "fingerprint": fingerprint(site.state.identity().public)}
    log.info("agent starting", extra=fields)
    with locked(site.state.lock("agent"), busy=f"Another agent is serving from {state}. Stop it first."):
        listener = Listener(host, port, certificate=tls_cert, key=tls_key) if api else None
        reload_on_hangup(listener)
        if load is not None:
            _load(site, load, schema, wait)
        delivery = Delivery(
            (out or state / "completed") if write else None, outputs.options, outputs.draws, outputs.intervals
        )
        stop = stop_on_signals()
        outcome = _in_background(lambda: Agent(site, delivery).work(stop), stop)
        if listener is None:
            wait_until(stop)
        else:
            listener.serve(_api(site, listener.url, token_file), stop)
        if outcome.done():
            outcome.result()


def _load(site: "Site", setting: str, schema: Path | None, wait: float) -> None:
    from macomss.columns.schema import load_schema
    from macomss.errors import MacomssError
    from macomss.frames.declarations import find, passed_through

    study, _, source = setting.partition("=")
    if not source:
        raise InputError("Write --load as STUDY=SOURCE, such as admissions=table.csv.")
    await_study(site, study, wait)
    own = load_schema(schema) if schema else None
    try:
        notices = site.load(study, [source], own=own)
    except MacomssError as error:
        # A server's output is its log, and the reason may quote a cell.
        site.state.keep_error(error)
        raise InputError(f"The table cannot be loaded. {site.state.error_file} says why.") from None
    log.info("table loaded", extra={"study": study})
    if notices:
        log.warning("the table has notes, which `macomss site load` prints", extra={"notes": len(notices)})
    with site.tables.frozen(study) as table:
        names = [column.name for column in table.reading.layout]
        kept = passed_through(site.study(study, refresh=False).table_schema)
        if absent := [name for name in kept if find(name, table.header, names) is None]:
            # The study's own words, so no cell. Under another name, an outcome would be modelled.
            log.warning("columns that the study keeps are not in the table", extra={"columns": absent})


def _api(site: "Site", url: str, token_file: Path | None) -> "ASGIApp":
    from macomss.protocol.secure.files import write_private
    from macomss_site.api import create_app
    from macomss_site.store.state import ApiToken

    token = ApiToken(site.state, token_file=token_file)
    app = create_app(site, token)
    write_private(site.state.folder / URL_FILE, url.encode() + b"\n")
    log.info("API ready", extra={"url": url, "token_file": str(token.file)})
    return app


def _in_background(work: Callable[[], None], stop: threading.Event) -> Future[None]:
    """A daemon thread, since the agent may sit in a long poll when the process is told to stop."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            work()
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)
        stop.set()

    threading.Thread(target=run, name="agent", daemon=True).start()
    return outcome
