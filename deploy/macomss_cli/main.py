"""The `macomss` command. Its modules import heavy libraries only once a command runs, so help is quick."""

import sys
from typing import Annotated

import typer

from macomss import __version__
from macomss.errors import MacomssError
from macomss_cli import coordinator, site
from macomss_cli.demo import demo
from macomss_cli.impute import impute
from macomss_cli.simulate import simulate

app = typer.Typer(
    help="Fill the gaps in hospital tables without a patient record leaving its hospital.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks can print local variables, which hold cells
)
app.command()(demo)
app.command()(simulate)
app.command()(impute)
app.add_typer(coordinator.app, name="coordinator")
app.add_typer(site.app, name="site")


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
    try:
        app(prog_name="macomss")
    except MacomssError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}.")
    except MemoryError:
        _fail("The machine ran out of memory. Use fewer columns, or --sketch.")


def _fail(message: str) -> None:
    line = "".join(letter if letter.isprintable() else " " for letter in message)
    sys.exit(f"Error: {line}")
