"""Who may call what. A route's class checks the caller before any of the body is read."""

from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import APIKeyHeader, HTTPBearer
from fastapi.security.utils import get_authorization_scheme_param
from starlette.concurrency import run_in_threadpool

from macomss.protocol.limits import LONG_POLL_SECONDS, MAX_ARRAY_BYTES, PROTOCOL
from macomss.protocol.secure.keys import digest
from macomss.protocol.wire.fields import RUN_PATTERN, STUDY_PATTERN, Problem
from macomss.protocol.wire.signing import PIECES_HEADER, PROTOCOL_HEADER, SIGNATURE_HEADER, STAMP_HEADER
from macomss_coordinator.access.signatures import protocol_mismatch
from macomss_coordinator.api.traffic import allow_body, check_body
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.errors import RequestError, UnknownCallerError

_SMALL_BODY = 1 << 16  # hashed on the event loop


def coordinator_of(request: Request) -> Coordinator:
    coordinator: Coordinator = request.app.state.coordinator
    return coordinator


def address_of(request: Request) -> str:
    return request.client.host if request.client else "unknown"


def bearer_token(request: Request, what: str) -> str:
    scheme, token = get_authorization_scheme_param(request.headers.get("Authorization"))
    if scheme.lower() != "bearer" or not token:
        raise UnknownCallerError(
            f"This route needs {what}. Send it as 'Authorization: Bearer TOKEN'.",
            headers={"WWW-Authenticate": "Bearer"},
        )
    return token


class GuardedRoute(APIRoute):
    async def identify(self, request: Request) -> str:
        raise NotImplementedError

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            request.state.caller = await self.identify(request)
            return await handle(request)

        return guarded


class UserRoute(GuardedRoute):
    """Any token may read. Only an admin's may change anything."""

    async def identify(self, request: Request) -> str:
        token, tokens = bearer_token(request, "a token"), coordinator_of(request).tokens
        user = await run_in_threadpool(tokens.log_in, token, address=address_of(request))
        if request.method != "GET":
            user.require_admin()
        return user.name


class InviteeRoute(GuardedRoute):
    async def identify(self, request: Request) -> str:
        token, sites = bearer_token(request, "an invitation"), coordinator_of(request).sites
        site = await run_in_threadpool(sites.invitee, token, address=address_of(request))
        if mismatch := protocol_mismatch(request.headers.get(PROTOCOL_HEADER, "none")):
            raise RequestError(mismatch)
        return site


class _SiteRequest(Request):
    """Its body may have come ahead of it, in pieces."""

    assembled: bytes | None = None

    async def body(self) -> bytes:
        return await super().body() if self.assembled is None else self.assembled


class SiteRoute(GuardedRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def adapted(request: Request) -> Response:
            return await handle(_SiteRequest(request.scope, request.receive))

        return adapted

    async def identify(self, request: Request) -> str:
        core, headers = coordinator_of(request), request.headers
        path, query = request.scope["path"], request.scope["query_string"].decode("latin-1")
        site, stamp = core.sites.presence.identify(
            request.method,
            path[path.rindex("/v1/site/") :] + (f"?{query}" if query else ""),
            headers.get(STAMP_HEADER, ""),
            headers.get(SIGNATURE_HEADER, ""),
            protocol=headers.get(PROTOCOL_HEADER, str(PROTOCOL)),
        )
        if core.sites.has_new_release(site):
            await run_in_threadpool(core.sites.save_sightings)
        if self.path.endswith("/share"):
            allow_body(request.scope, MAX_ARRAY_BYTES)
        if PIECES_HEADER in headers and isinstance(request, _SiteRequest):
            request.assembled = await run_in_threadpool(core.uploads.take, site, stamp.body)
            check_body(request.scope, len(request.assembled))
        body = await request.body()
        found = digest(body) if len(body) < _SMALL_BODY else await run_in_threadpool(digest, body)
        if found != stamp.body:
            raise UnknownCallerError("The body is not the one that the site signed.")
        return site


async def _coordinator(request: Request) -> Coordinator:
    return coordinator_of(request)


async def _caller(request: Request) -> str:
    caller: str = request.state.caller
    return caller


Core = Annotated[Coordinator, Depends(_coordinator)]
Caller = Annotated[str, Depends(_caller)]
StudyPath = Annotated[str, Path(pattern=STUDY_PATTERN)]
RunPath = Annotated[str, Path(pattern=RUN_PATTERN)]
NumberPath = Annotated[int, Path(ge=1, lt=2**31)]
Wait = Annotated[float, Query(ge=0, le=LONG_POLL_SECONDS, description="Seconds to wait for a change.")]

BINARY: dict[int | str, dict[str, Any]] = {200: {"content": {"application/octet-stream": {}}}}

# These put the credentials into the OpenAPI document. The route classes above enforce them.
_SCHEMES: dict[type[GuardedRoute], HTTPBearer | APIKeyHeader] = {
    UserRoute: HTTPBearer(scheme_name="token", auto_error=False),
    InviteeRoute: HTTPBearer(scheme_name="invitation", auto_error=False),
    SiteRoute: APIKeyHeader(name=SIGNATURE_HEADER, scheme_name="signature", auto_error=False),
}


def guarded_router(guard: type[GuardedRoute], tag: str, *, prefix: str = "") -> APIRouter:
    return APIRouter(
        prefix="/v1" + prefix,
        tags=[tag],
        route_class=guard,
        dependencies=[Depends(_SCHEMES[guard])],
        responses={"4XX": {"model": Problem, "description": "Refused, with the cause and the cure."}},
    )
