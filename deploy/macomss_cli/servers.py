"""`macomss coordinator` and `macomss site` as a program: all that a simulation's child process needs."""

import io
import sys
from typing import Any

import typer
from typer.core import TyperGroup

from macomss.errors import MacomssError
from macomss.protocol.wire.fields import plain
from macomss_cli.coordinator.app import app as coordinator
from macomss_cli.site.app import app as site


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """A usage error repeats what was typed, which may be a database's URL."""
        try:
            return super().invoke(ctx)
        except Exception as error:
            if isinstance(message := vars(error).get("message"), str):
                vars(error)["message"] = _discreet(message)
            raise


def servers_app(help: str | None = None) -> typer.Typer:
    app = typer.Typer(
        cls=_Commands,
        help=help,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,  # its tracebacks can print local variables, which hold cells
    )
    app.add_typer(coordinator, name="coordinator")
    app.add_typer(site, name="site")
    return app


def run_command(app: typer.Typer) -> None:
    """A failure that a user can mend ends in one line, without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Redirected on Windows, it is in a legacy code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="macomss")
    except MacomssError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}.")
    except MemoryError:
        _fail("The machine ran out of memory. Use fewer columns, or --sketch.")


def _fail(message: str) -> None:
    sys.exit(f"Error: {_discreet(plain(message))}")


def _discreet(message: str) -> str:
    if "@" not in message and "=" not in message:
        return message  # without the wait for the readers' libraries
    from macomss_site.tables.sources.urls import without_passwords

    return without_passwords(message)
