"""The OpenAPI document, and a page made from it that needs nothing from outside."""

import base64
import json
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment
from starlette.concurrency import run_in_threadpool

from macomss_coordinator.api.guards import GuardedRoute, address_of, coordinator_of
from macomss_coordinator.errors import UnknownCallerError

_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>{{ info.title }}</title>
<h1>{{ info.title }} {{ info.version }}</h1>
<p>{{ info.description }} For tools, there is <a href="openapi.json">openapi.json</a>.</p>
<h2>Routes</h2>
{% for path, methods in paths.items() %}{% for method, route in methods.items() %}
<details><summary><code>{{ method.upper() }} {{ path }}</code>: {{ route.summary }}</summary>
<p>{{ route.description }}</p><pre>{{ show(route) }}</pre></details>
{% endfor %}{% endfor %}
<h2>Messages</h2>
{% for name, message in components.schemas.items() %}
<details><summary><code>{{ name }}</code></summary><pre>{{ show(message) }}</pre></details>
{% endfor %}</html>"""


class _ReaderRoute(GuardedRoute):
    """A browser cannot send a bearer token, so here alone the token may be a password."""

    async def identify(self, request: Request) -> str:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        try:
            if scheme.lower() == "basic":
                token = base64.b64decode(token).decode().partition(":")[2]
            if token:
                tokens = coordinator_of(request).tokens
                return (await run_in_threadpool(tokens.log_in, token, address=address_of(request))).name
        except (ValueError, UnknownCallerError):
            pass
        raise UnknownCallerError(
            "This route needs a token, as a bearer token or as the password.",
            headers={"WWW-Authenticate": 'Basic realm="Any name, and your token as the password"'},
        )


router = APIRouter(prefix="/v1", route_class=_ReaderRoute, include_in_schema=False)


@router.get("/openapi.json")
def openapi(request: Request) -> dict[str, Any]:
    document: dict[str, Any] = request.app.openapi()
    return document


@router.get("/docs")
def docs(request: Request) -> HTMLResponse:
    template = Environment(autoescape=True).from_string(_PAGE)
    page = template.render(show=lambda part: json.dumps(part, indent=2), **request.app.openapi())
    return HTMLResponse(page, headers={"Content-Security-Policy": "default-src 'none'"})
