"""The token check. It stands before every route, so that none can be added without it."""

import base64
import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from macomss_site.api.problems import problem
from macomss_site.store.state import ApiToken

HEALTH = "/v1/health"

# A browser cannot send a bearer token. It resends a password unasked, so only these pages take one.
_FOR_BROWSERS = re.compile(r"/v1/(docs|openapi\.json|studies/[^/]+/report)")


class Guard:
    def __init__(self, app: ASGIApp, *, token: ApiToken) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or scope["path"] == HEALTH or self._token.accepts(_offered(scope)):
            await self._app(scope, receive, send)
            return
        challenge = (
            'Basic realm="Any name, and the token"' if _FOR_BROWSERS.fullmatch(scope["path"]) else "Bearer"
        )
        detail = (
            "The token is missing or wrong. Send 'Authorization: Bearer TOKEN', from the agent's api.token."
        )
        await problem(401, detail, headers={"WWW-Authenticate": challenge})(scope, receive, send)


def _offered(scope: Scope) -> str:
    scheme, _, text = Headers(scope=scope).get("Authorization", "").partition(" ")
    if scheme.lower() == "basic" and _FOR_BROWSERS.fullmatch(scope["path"]):
        try:
            return base64.b64decode(text).decode().partition(":")[2]
        except ValueError:
            return ""
    return text.strip() if scheme.lower() == "bearer" else ""
