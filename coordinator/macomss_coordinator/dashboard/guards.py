"""What every page passes through: the check of its visitor and its form, and the headers of its answer."""

import hmac
from collections.abc import Callable, Coroutine
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool

from macomss.errors import InputError, MacomssError
from macomss.protocol.wire.fields import faults
from macomss_coordinator.api.guards import coordinator_of
from macomss_coordinator.api.traffic import allow_body
from macomss_coordinator.dashboard.responses import Screen
from macomss_coordinator.dashboard.visitors import Visits
from macomss_coordinator.errors import ForbiddenError, NotFoundError

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; connect-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

_OPEN_BODY = 1 << 20


def visits_of(request: Request) -> Visits:
    visits: Visits = request.app.state.visits
    return visits


def cookie_name(request: Request, purpose: str) -> str:
    """Browsers share cookies between ports, and two coordinators may run on one machine."""
    port = request.headers.get("host", "").rpartition(":")[2]
    return f"macomss-{purpose}" + (f"-{port}" if port.isascii() and port.isdecimal() else "")


def cookie(request: Request, purpose: str) -> str:
    return request.cookies.get(cookie_name(request, purpose), "")


def set_cookie(request: Request, response: Response, purpose: str, value: str) -> None:
    # The browser's own word on the scheme holds behind a proxy that does not pass it on.
    secure = request.scope["scheme"] == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(cookie_name(request, purpose), value, secure=secure, httponly=True, samesite="lax")


def check_form(sent: object, expected: str) -> None:
    if not (expected and hmac.compare_digest(str(sent).encode(errors="replace"), expected.encode())):
        raise ForbiddenError("The form is out of date or came from another site. Reload it and try again.")


class OpenRoute(APIRoute):
    """For the log-in page alone."""

    async def admit(self, screen: Screen) -> Response | None:
        """None lets the request through."""
        allow_body(screen.request.scope, _OPEN_BODY)
        return None

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            screen = request.state.screen = Screen(request)
            try:
                response = await self.admit(screen) or await handle(request)
            except MacomssError as error:
                response = screen.refuse(error)
            except RequestValidationError as error:
                invalid = InputError(f"The form is not valid: {faults(error.errors())}.")
                missing = NotFoundError("There is no such page. Check the address.")
                response = screen.refuse(missing if request.method == "GET" else invalid)
            finally:
                await request.close()
            response.headers.update(HEADERS)
            return response

        return guarded


class VisitorRoute(OpenRoute):
    """Needs a log-in whose token still holds. A form must come from one of that visit's own pages."""

    async def admit(self, screen: Screen) -> Response | None:
        request = screen.request
        visit = visits_of(request).find(cookie(request, "visit"))
        holder = coordinator_of(request).tokens.holder
        user = await run_in_threadpool(holder, visit.token_hash) if visit else None
        if visit is None or user is None:
            page = request.scope["path"].lstrip("/") if request.method == "GET" else ""
            return screen.go(f"log-in?next={quote(page)}" if page else "log-in")
        screen.user, screen.visit = user, visit
        if request.method != "GET":
            check_form((await request.form()).get("csrf"), visit.csrf)
        return None


class AdminRoute(VisitorRoute):
    async def admit(self, screen: Screen) -> Response | None:
        refusal = await super().admit(screen)
        if screen.user is not None:
            screen.user.require_admin()
        return refusal


async def _screen(request: Request) -> Screen:
    screen: Screen = request.state.screen
    return screen


Browser = Annotated[Screen, Depends(_screen)]
