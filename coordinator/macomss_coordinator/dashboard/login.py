"""Logging in and out. The log-in page and its own two files are all that needs no credentials."""

import re
import secrets
from typing import Annotated

from fastapi import APIRouter, Form, Response

from macomss.errors import MacomssError
from macomss_coordinator.api.guards import Core, address_of
from macomss_coordinator.dashboard import guards as access
from macomss_coordinator.dashboard.guards import Browser, OpenRoute, VisitorRoute
from macomss_coordinator.dashboard.rendering import static
from macomss_coordinator.dashboard.responses import Screen

outside = APIRouter(route_class=OpenRoute)
inside = APIRouter(route_class=VisitorRoute)

Field = Annotated[str, Form()]

_OWN_PAGE = re.compile(r"(sites|studies|runs|audit)(/[A-Za-z0-9][A-Za-z0-9._-]*)?")


@outside.get("/log-in")
def log_in_page(screen: Browser, next: str = "") -> Response:
    return _form(screen, next)


@outside.post("/log-in")
def log_in(core: Core, screen: Browser, token: Field = "", seal: Field = "", next: Field = "") -> Response:
    request = screen.request
    try:
        access.check_form(seal, access.cookie(request, "seal"))
        user = core.tokens.log_in(token, address=address_of(request))
    except MacomssError as error:
        return _form(screen, next, error)
    core.audit.record(user.name, "logged in", "dashboard")
    response = screen.go(next if _OWN_PAGE.fullmatch(next) else "")
    access.set_cookie(request, response, "visit", access.visits_of(request).open(user.token_hash))
    return response


@inside.post("/log-out")
def log_out(screen: Browser) -> Response:
    access.visits_of(screen.request).close(access.cookie(screen.request, "visit"))
    response = screen.go("log-in")
    response.delete_cookie(access.cookie_name(screen.request, "visit"))
    return response


@outside.get("/style/log-in")
def log_in_style() -> Response:
    return Response(static("base.css"), media_type="text/css")


@outside.get("/script/log-in")
def log_in_script() -> Response:
    return Response(static("log-in.js"), media_type="text/javascript")


@inside.get("/static/dashboard.css")
def style() -> Response:
    return Response(static("base.css", "findings.css", "dashboard.css"), media_type="text/css")


@inside.get("/static/dashboard.js")
def script() -> Response:
    return Response(static("trust.js", "live.js", "controls.js"), media_type="text/javascript")


def _form(screen: Screen, next: str, error: MacomssError | None = None) -> Response:
    """There is no visit yet to tie the form to, so it is tied to a cookie that another site cannot read."""
    seal = access.cookie(screen.request, "seal")
    if not re.fullmatch(r"[0-9a-f]{32}", seal):
        seal = secrets.token_hex(16)
    response = screen.show("log_in.html", error=error, seal=seal, next=next)
    access.set_cookie(screen.request, response, "seal", seal)
    return response
