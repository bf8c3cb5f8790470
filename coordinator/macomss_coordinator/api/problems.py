"""Every error leaves as problem+json."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from macomss.errors import MacomssError
from macomss.protocol.secure.files import StorageError
from macomss.protocol.wire.fields import Problem, faults, plain
from macomss_coordinator.errors import RequestError

log = logging.getLogger(__name__)


def _problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    problem = Problem(title=HTTPStatus(status).phrase, status=status, detail=plain(detail)[:4000])
    return Response(problem.model_dump_json(), status, headers, "application/problem+json")


async def _answer(_: Request, error: Exception) -> Response:
    match error:
        case RequestError():
            return _problem(error.status, str(error), error.headers)
        case StorageError():
            log.error("a request cannot be stored", extra={"cause": str(error)})
            # The driver's words name hosts and accounts, and this caller may not have logged in.
            detail = "The coordinator's database cannot be used: it is down or its disk is full. See its log."
            return _problem(503, detail, {"Retry-After": "1"})
        case RequestValidationError():
            return _problem(422, f"The request is not valid: {faults(error.errors())}.")
        case HTTPException():
            return _problem(error.status_code, str(error.detail), error.headers)
        case ClientDisconnect():
            return _problem(400, "The request was cut short.")
    return _problem(422, str(error))


def install(app: FastAPI) -> None:
    for kind in (MacomssError, RequestValidationError, HTTPException, ClientDisconnect):
        app.add_exception_handler(kind, _answer)
