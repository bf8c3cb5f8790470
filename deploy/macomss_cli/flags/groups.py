"""Several flags as one parameter of a command, so that each is declared once."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Group:
    """In `Annotated[Value, Group(build)]`, the flags are `build`'s parameters and the value is its result.

    A result that is a context manager is entered for as long as the command runs.
    """

    build: Callable[..., object]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each group's flags in the group's place."""
    signature, groups = inspect.signature(command), {}
    parameters: list[inspect.Parameter] = []
    for parameter in signature.parameters.values():
        marks = getattr(parameter.annotation, "__metadata__", ())
        if group := next((mark for mark in marks if isinstance(mark, Group)), None):
            flags = inspect.signature(group.build).parameters
            groups[parameter.name] = group.build, list(flags)
            parameters += flags.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def run(**given: Any) -> None:
        with ExitStack() as stack:
            for name, (build, flags) in groups.items():
                value = build(**{flag: given.pop(flag) for flag in flags})
                given[name] = (
                    stack.enter_context(value) if isinstance(value, AbstractContextManager) else value
                )
            command(**given)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    vars(run)["__signature__"] = signature.replace(parameters=parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
