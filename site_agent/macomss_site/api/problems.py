"""Every error leaves as problem+json, with the row and column where they are known."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from macomss.errors import FederationError, MacomssError
from macomss.frames.errors import CellError
from macomss.protocol.secure.files import StorageError
from macomss.protocol.wire.address import RefusedError
from macomss.protocol.wire.fields import faults
from macomss_site.messages import TableProblem
from macomss_site.store.state import MissingError
from macomss_site.tables.cluster import ClusterError
from macomss_site.tables.disk import DiskError

_MEDIA_TYPE = "application/problem+json"

DOCUMENTED: dict[int | str, dict[str, Any]] = {
    status: {"description": words, "content": {_MEDIA_TYPE: {"schema": TableProblem.model_json_schema()}}}
    for status, words in (
        ("4XX", "The request cannot be met as it is. Nothing has changed."),
        ("5XX", "The coordinator or the cluster is away (503), or the disk is full (507). Try again."),
    )
}


def problem(
    status: int,
    detail: str,
    *,
    row: int | None = None,
    column: str | None = None,
    headers: Mapping[str, str] | None = None,
) -> Response:
    body = TableProblem(
        title=HTTPStatus(status).phrase,
        status=status,
        detail=_clean(detail)[:4000],
        row=row,
        column=column and _clean(column),
    )
    return Response(body.model_dump_json(exclude_none=True), status, headers, _MEDIA_TYPE)


def _clean(text: str) -> str:
    return text.encode(errors="replace").decode()


async def _answer(_: Request, error: Exception) -> Response:
    match error:
        case CellError():
            return problem(422, str(error), row=error.row, column=error.column)
        case RequestValidationError():
            return problem(422, f"The request is not valid: {faults(error.errors())}.")
        case HTTPException():
            return problem(error.status_code, error.detail, headers=error.headers)
        case ClientDisconnect():
            return problem(400, "The request was cut short, so nothing has changed. Send it again.")
        case MissingError():
            return problem(404, str(error))
        case DiskError() | StorageError():
            return problem(507, str(error))
        case RefusedError() if error.status < 500:
            return problem(409, f"The coordinator refused: {error}")
        case FederationError() | ClusterError():
            return problem(503, str(error), headers={"Retry-After": "5"})
        case MacomssError():
            return problem(422, str(error))
    return problem(500, "The agent met a fault of its own. Its log says where.")


def install(app: FastAPI) -> None:
    for kind in (MacomssError, RequestValidationError, HTTPException, ClientDisconnect, Exception):
        app.add_exception_handler(kind, _answer)
