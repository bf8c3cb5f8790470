"""The public surface as lines of text: Python names and parameters, commands and flags, routes."""

import dataclasses
import inspect

import typer.main

import macomss
import macomss_site
from macomss_cli.main import app


def python_names():
    for package in (macomss, macomss_site):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path
            if dataclasses.is_dataclass(value):
                yield from (f"{path}.{field.name}" for field in dataclasses.fields(value))
            elif inspect.isfunction(value):
                yield from _parameters(path, value)
            elif inspect.isclass(value) and not issubclass(value, Exception):
                yield from _parameters(path, value)
                for method in (
                    method for method in vars(value) if not method.startswith(("_", "set_"))
                ):  # scikit-learn adds setters
                    yield f"{path}.{method}"
                    if callable(getattr(value, method)):
                        yield from _parameters(f"{path}.{method}", getattr(value, method))


def _parameters(path, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{path}({parameter.name}{place}{default})"


def commands(command=None, path="macomss"):
    command = command or typer.main.get_command(app)
    if command.hidden:
        return
    yield path
    for parameter in command.params:
        if parameter.param_type_name == "option" and not parameter.hidden:
            yield from (f"{path} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
            if parameter.envvar:
                yield f"{path} ${parameter.envvar}"
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


def routes(side, api):
    for path, operations in api.openapi()["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{side} {method.upper()} {path}")
            yield from (
                f"{route} ?{p['name']}" for p in operation.get("parameters", ()) if p["in"] == "query"
            )
