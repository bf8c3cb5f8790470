"""`macomss coordinator serve`."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from macomss.errors import InputError
from macomss_cli.coordinator.connection import DEFAULT_PORT, DEFAULT_STATE, TOKEN_FILE, URL_FILE, StateFolder
from macomss_cli.platforms import require_posix
from macomss_cli.terminal.logs import LogFormat, LogLevel, start_logging

log = logging.getLogger(__name__)

TlsCert = Annotated[
    Path | None, typer.Option(envvar="MACOMSS_TLS_CERT", help="Serve HTTPS with this PEM certificate chain.")
]
TlsKey = Annotated[Path | None, typer.Option(envvar="MACOMSS_TLS_KEY", help="The certificate's private key.")]


def serve(
    *,
    state: StateFolder = DEFAULT_STATE,
    host: Annotated[str, typer.Option(envvar="MACOMSS_HOST", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(envvar="MACOMSS_PORT", min=0, max=65535, help="0 takes any free port.")
    ] = DEFAULT_PORT,
    database: Annotated[
        str | None,
        typer.Option(
            envvar="MACOMSS_DATABASE_URL",
            metavar="URL",
            help="postgresql://… Default: SQLite, in the folder.",
        ),
    ] = None,
    database_file: Annotated[
        Path | None, typer.Option(envvar="MACOMSS_DATABASE_URL_FILE", help="A file that holds that URL.")
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(
            envvar="MACOMSS_TOKEN_FILE",
            help=f"The first admin token: read if the file exists, else made. Default: STATE/{TOKEN_FILE}.",
        ),
    ] = None,
    reset_admin_token: Annotated[
        bool, typer.Option("--reset-admin-token", help="Replace a lost admin token with a new one.")
    ] = False,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    log_format: LogFormat = "auto",
    log_level: LogLevel = "info",
) -> None:
    """Run the coordinator: its API, its dashboard and its runs."""
    require_posix("The coordinator")
    from macomss.protocol.secure.files import locked, read_secret, write_private
    from macomss.protocol.secure.keys import new_token
    from macomss_cli.listener import Listener, reload_on_hangup, stop_on_signals
    from macomss_coordinator.app import create_app
    from macomss_coordinator.coordinator import Coordinator
    from macomss_coordinator.store.database import TAKEN, sqlite_url

    start_logging(log_format, log_level)
    stop = stop_on_signals()
    if database_file is not None:
        database = read_secret(database_file, what="The database's URL")
    token_file = token_file or state / TOKEN_FILE
    with locked(state / "lock", busy=f"Another coordinator is serving from {state}. Stop it first."):
        listener = Listener(host, port, certificate=tls_cert, key=tls_key)
        reload_on_hangup(listener)
        database = database or sqlite_url(state / "coordinator.db")
        with closing(Coordinator(database, on_displaced=stop.set)) as coordinator:
            if reset_admin_token or not coordinator.tokens.exist():
                if reset_admin_token or not token_file.exists():
                    write_private(token_file, new_token("admin").encode() + b"\n")
                coordinator.tokens.install_first_admin(read_secret(token_file, what="The admin token"))
            app = create_app(coordinator)
            write_private(state / URL_FILE, listener.url.encode() + b"\n")
            log.info("coordinator ready", extra={"url": listener.url, "token_file": str(token_file)})
            listener.serve(app, stop, closing=coordinator.engine.long_poll.close)
            if coordinator.database.displaced:
                raise InputError(TAKEN)
