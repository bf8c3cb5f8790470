"""`macomss coordinator serve`."""

import logging
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from macomss.errors import InputError
from macomss_cli.coordinator.connection import (
    DEFAULT_PORT,
    DEFAULT_STATE,
    PINNED_FILE,
    TOKEN_FILE,
    URL_FILE,
    StateFolder,
)
from macomss_cli.platforms import require_posix
from macomss_cli.terminal.logs import LogFormat, LogLevel, start_logging

if TYPE_CHECKING:
    from macomss.protocol.wire.address import Address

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
    address: Annotated[
        str | None,
        typer.Option(
            envvar="MACOMSS_ADDRESS", metavar="URL", help="Where sites reach it. Invitations carry this."
        ),
    ] = None,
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
    self_signed: Annotated[
        bool,
        typer.Option(
            "--self-signed",
            envvar="MACOMSS_SELF_SIGNED",
            help="Serve HTTPS with a certificate of its own making, which invitations pin.",
        ),
    ] = False,
    tls_ca: Annotated[
        Path | None,
        typer.Option(
            envvar="MACOMSS_TLS_CA",
            help="A private authority behind the certificate, for invitations to pin.",
        ),
    ] = None,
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
    from macomss_coordinator.store.database import IN_USE, sqlite_url

    start_logging(log_format, log_level)
    stop = stop_on_signals()
    if database_file is not None:
        database = read_secret(database_file, what="The database's URL")
    token_file = token_file or state / TOKEN_FILE
    with locked(state / "lock", busy=f"Another coordinator is serving from {state}. Stop it first."):
        public = _public_address(address, tls_ca)
        if self_signed:
            if public is None or urlsplit(public.url).scheme != "https" or tls_cert or tls_key or tls_ca:
                raise InputError("--self-signed needs --address https://HOST:PORT, and no --tls-… flag.")
            tls_cert, public = _sign_for(public, host, state)
        listener = Listener(host, port, certificate=tls_cert, key=tls_key)
        reload_on_hangup(listener)
        if self_signed and public:
            _warn_if_unheard(public.url, host, urlsplit(listener.url).port)
        database = database or sqlite_url(state / "coordinator.db")
        with closing(Coordinator(database, address=public, on_displaced=stop.set)) as coordinator:
            if reset_admin_token or not coordinator.tokens.exist():
                if reset_admin_token or not token_file.exists():
                    write_private(token_file, new_token("admin").encode() + b"\n")
                coordinator.tokens.install_first_admin(read_secret(token_file, what="The admin token"))
            app = create_app(coordinator)
            if public and public.pinned:
                write_private(state / PINNED_FILE, public.pinned.encode())
            else:
                (state / PINNED_FILE).unlink(missing_ok=True)
            # For commands on this machine. Another's certificate will hardly name the loopback address.
            url = public.url if public and tls_cert and not self_signed else listener.url
            write_private(state / URL_FILE, url.encode() + b"\n")
            log.info("coordinator ready", extra={"url": url, "token_file": str(token_file)})
            listener.serve(app, stop, closing=coordinator.engine.long_poll.close)
            if coordinator.database.displaced:
                raise InputError(IN_USE)


def _public_address(url: str | None, authority: Path | None) -> "Address | None":
    from macomss.protocol.wire.address import Address
    from macomss.protocol.wire.invitations import read_invitation, write_invitation
    from macomss.protocol.wire.trust import trusting_only

    if url is None:
        if authority is not None:
            raise InputError("--tls-ca needs --address too.")
        return None
    given = Address(url=Address(url=url, allow_http=True).checked())  # each site consents to HTTP for itself
    if authority is not None:
        trusting_only(file=authority)
        given = Address(url=given.url, pinned=authority.read_text(errors="replace"))
    return read_invitation(write_invitation("trial", given))[1]  # it fits, and holds certificates alone


def _warn_if_unheard(url: str, host: str, port: int | None) -> None:
    from macomss.protocol.wire.address import is_loopback

    dialled = urlsplit(url)
    if (dialled.port or 443) != port or (is_loopback(host) and not is_loopback(dialled.hostname or "")):
        log.warning(
            "sites will dial an address that this process does not listen on: unless it is forwarded, "
            "correct --host or --port",
            extra={"address": url, "host": host, "port": port},
        )


def _sign_for(address: "Address", host: str, state: Path) -> tuple[Path, "Address"]:
    from macomss_cli.coordinator.self_signed import self_signed

    hosts = {urlsplit(address.url).hostname or "", host, "localhost", "127.0.0.1", "::1"}
    certificate, authority = self_signed(state, hosts - {"", "0.0.0.0", "::"})
    return certificate, address.model_copy(update={"pinned": authority})
