"""The OpenAPI document, and a page made from it that works on a closed network."""

from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment

_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>{{ info.title }}</title>
<h1>{{ info.title }}</h1>
<p>{{ info.description }} The whole contract: <a href="openapi.json">openapi.json</a>.</p>
{% for path in paths %}{% for verb, route in paths[path].items() %}
<h2><code>{{ verb | upper }} {{ path }}</code></h2><p>{{ route.description }}</p>
<dl>{% for option in route.parameters if option["in"] != "path" %}
<dt><code>{{ option.name }}</code> ({{ option["in"] }})</dt><dd>{{ option.description }}</dd>{% endfor %}</dl>
{% endfor %}{% endfor %}</html>"""

router = APIRouter(prefix="/v1", include_in_schema=False)


@router.get("/openapi.json")
def contract(request: Request) -> dict[str, Any]:
    document: dict[str, Any] = request.app.openapi()
    schemes = {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}}
    return document | {"security": [{"token": []}], "components": document["components"] | schemes}


@router.get("/docs")
def page(request: Request) -> HTMLResponse:
    text = Environment(autoescape=True).from_string(_PAGE).render(contract(request))
    return HTMLResponse(text, headers={"Content-Security-Policy": "default-src 'none'"})
