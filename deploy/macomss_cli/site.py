"""`macomss site`: one hospital's side of a federation."""

from collections.abc import Callable

import typer

from macomss_cli import site_results as results
from macomss_cli import site_review as review
from macomss_cli import site_setup as setup
from macomss_cli.profile import profile
from macomss_cli.site_serve import serve

app = typer.Typer(no_args_is_help=True, help="Take part as a site: join, load a table, see what is released.")

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Membership": (setup.join, serve, results.status, review.accept_key, setup.rotate_key),
    "Tables": (profile, setup.load, setup.unload, results.run, results.export),
    "Releases": (review.preview, review.approve, review.decline, review.ledger),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
