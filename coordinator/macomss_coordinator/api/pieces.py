"""The route by which an agent gets a large body past a proxy's limit."""

from typing import Annotated

from fastapi import Path, Query, Request
from starlette.concurrency import run_in_threadpool

from macomss.protocol.limits import MAX_ARRAY_BYTES
from macomss_coordinator.api.guards import Caller, Core, SiteRoute, guarded_router

router = guarded_router(SiteRoute, "agents", prefix="/site")


@router.put("/pieces/{digest}", status_code=204)
async def send_piece(
    core: Core,
    site: Caller,
    digest: Annotated[str, Path(pattern=r"^[0-9a-f]{64}$", description="SHA-256 of the whole body.")],
    offset: Annotated[int, Query(ge=0, le=MAX_ARRAY_BYTES)],
    request: Request,
) -> None:
    """After the last piece, the request itself follows, with the header `Macomss-Pieces` and no body."""
    await run_in_threadpool(core.uploads.add, site, digest, offset, await request.body())
