"""The `macomss` command. Its modules import heavy libraries only once a command runs, so help is quick."""

from typing import Annotated

import typer

from macomss import __version__
from macomss_cli.demo.command import demo
from macomss_cli.flags.groups import with_groups
from macomss_cli.local.analyse import analyse
from macomss_cli.local.impute import impute
from macomss_cli.local.simulate import simulate
from macomss_cli.servers import run_command, servers_app

app = servers_app("Fill the gaps in hospital tables without a patient record leaving its hospital.")
for command in (demo, simulate, impute, analyse):
    app.command()(with_groups(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"macomss {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    run_command(app)
