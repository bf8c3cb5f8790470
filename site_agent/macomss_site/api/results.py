"""Routes that give rows. None of them needs the coordinator."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from macomss_site.api import filling
from macomss_site.api.parameters import GIVES_ROWS, TAKES_BATCH, StudyName, Wish, batch_wish

router = APIRouter(prefix="/v1/studies/{study}", tags=["results"], responses=GIVES_ROWS)

Options = Annotated[Wish, Query()]


@router.post("/impute", openapi_extra=TAKES_BATCH)
async def impute_rows(request: Request) -> Response:
    """Fill new rows at once, without loading them. By default they come back in their own form."""
    return await filling.batch(
        request, request.path_params["study"], batch_wish(request.scope["query_string"])
    )


@router.get("/completed")
def completed_table(request: Request, study: StudyName, wish: Options) -> Response:
    """The current table, with its blanks filled and the columns that it lacks appended."""
    return filling.table(request, study, "completed", wish)


@router.get("/mask")
def mask(request: Request, study: StudyName, wish: Options) -> Response:
    """The completed table's shape: 1 where a cell was filled, else 0."""
    return filling.table(request, study, "mask", wish)


@router.get("/intervals")
def intervals(request: Request, study: StudyName, wish: Options) -> Response:
    """A row for each filled number, with its standard error and interval."""
    return filling.table(request, study, "intervals", wish)


@router.get("/draws")
def draws(request: Request, study: StudyName, wish: Options) -> Response:
    """Multiple imputations, in the long form that R's mice reads."""
    return filling.table(request, study, "draws", wish)
