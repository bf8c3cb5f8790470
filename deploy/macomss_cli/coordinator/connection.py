"""How the administrator's commands find the coordinator and their token."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from macomss.errors import InputError
from macomss_cli.flags.groups import Group

if TYPE_CHECKING:
    from macomss_cli.coordinator.client import Admin

DEFAULT_PORT = 8470
DEFAULT_STATE = Path("macomss-coordinator")
TOKEN_FILE = "admin.token"
URL_FILE = "url"
PINNED_FILE = "pinned.pem"  # the authority that invitations pin

_PANEL = "Reaching the coordinator"

StateFolder = Annotated[
    Path, typer.Option("--state", envvar="MACOMSS_COORDINATOR_STATE", help="The coordinator's own folder.")
]
CaFile = Annotated[
    Path | None,
    typer.Option(
        envvar="MACOMSS_CA_FILE",
        help="PEM file of the authority behind its certificate.",
        rich_help_panel=_PANEL,
    ),
]
AllowHttp = Annotated[
    bool,
    typer.Option(
        "--allow-http",
        envvar="MACOMSS_ALLOW_HTTP",
        help="Allow plain HTTP to another machine.",
        rich_help_panel=_PANEL,
    ),
]
Url = Annotated[
    str | None,
    typer.Option(
        "--coordinator",
        envvar="MACOMSS_COORDINATOR_URL",
        help="Its address.",
        metavar="URL",
        rich_help_panel=_PANEL,
    ),
]
_Token = Annotated[
    str | None,
    typer.Option(envvar="MACOMSS_TOKEN", help="An admin or read-only token.", rich_help_panel=_PANEL),
]
_TokenFile = Annotated[
    Path | None,
    typer.Option(envvar="MACOMSS_TOKEN_FILE", help="A file that holds the token.", rich_help_panel=_PANEL),
]


def connect(
    *,
    state: StateFolder = DEFAULT_STATE,
    coordinator: Url = None,
    token: _Token = None,
    token_file: _TokenFile = None,
    ca_file: CaFile = None,
    allow_http: AllowHttp = False,
) -> "closing[Admin]":
    """On the coordinator's own machine, its folder gives the address, the token and whom to trust."""
    from macomss.protocol.secure.files import read_secret
    from macomss.protocol.wire.address import Address
    from macomss_cli.coordinator.client import Admin

    if token is None:
        if token_file is None and not (state / TOKEN_FILE).exists():
            raise InputError(
                f"There is no {TOKEN_FILE} in {state}. Pass --token-file or --token, "
                "or give --state the folder of `macomss coordinator serve`."
            )
        token = read_secret(token_file or state / TOKEN_FILE, what="The token")
    if coordinator is None and (state / URL_FILE).exists():
        coordinator = read_secret(state / URL_FILE, what="The coordinator's address")
        if ca_file is None and (state / PINNED_FILE).exists():
            ca_file = state / PINNED_FILE
    url = coordinator or f"http://127.0.0.1:{DEFAULT_PORT}"
    return closing(Admin(Address(url=url, ca_file=ca_file, allow_http=allow_http), token))


Connection = Annotated["Admin", Group(connect)]
