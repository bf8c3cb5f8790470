"""`macomss site`: one hospital's side of a federation."""

from collections.abc import Callable

import typer

from macomss_cli.flags.groups import with_groups
from macomss_cli.site import results, review, setup
from macomss_cli.site.ledger import ledger
from macomss_cli.site.profile import profile
from macomss_cli.site.serve import serve

app = typer.Typer(no_args_is_help=True, help="Take part as a site: join, load a table, see what is released.")

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Membership": (setup.join, serve, results.status, review.accept_key, setup.rotate_key),
    "Tables": (profile, setup.load, setup.unload, setup.forget, results.run, results.export),
    "Releases": (review.preview, review.approve, review.decline, review.allow, review.release_anew, ledger),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(with_groups(command))
