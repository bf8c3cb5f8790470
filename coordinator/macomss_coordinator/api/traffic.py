"""What every request passes through: the limit on its body, and its line in the metrics and the log."""

import logging
import time
from urllib.parse import quote

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from macomss.protocol.limits import MAX_MESSAGE_BYTES
from macomss_coordinator.metrics import Metrics

log = logging.getLogger(__name__)

_LIMIT = "macomss.body_limit"


def allow_body(scope: Scope, size: int) -> None:
    """Set another limit for this request, before its body is read."""
    scope[_LIMIT][0] = size


def check_body(scope: Scope, size: int) -> None:
    if size > (limit := scope[_LIMIT][0]):
        raise HTTPException(413, f"The body is longer than the limit of {limit >> 20} MiB.")


def _without_last_slash(scope: Scope) -> str:
    """Relative, since the router's own address would leave out the prefix that a proxy has stripped."""
    path, query = scope["path"].rstrip("/"), scope["query_string"].decode("latin-1")
    climb = "../" * (len(scope["path"]) - len(path))
    return climb + quote(path.rpartition("/")[2]) + (f"?{query}" if query else "")


class Traffic:
    def __init__(self, app: ASGIApp, *, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        scope[_LIMIT] = [MAX_MESSAGE_BYTES]  # in a list, since routers copy the scope
        length = Headers(scope=scope).get("content-length", "")
        announced = int(length) if length.isdecimal() else 0
        received, started, answered = 0, time.monotonic(), False

        async def limited() -> Message:
            nonlocal received
            check_body(scope, announced)
            message = await receive()
            received += len(message.get("body", b""))
            check_body(scope, received)
            return message

        def count(status: int) -> None:
            # The route's pattern, not the path: a caller must not be able to make up labels.
            route = getattr(scope.get("route"), "path", "other")
            self._metrics.requests.labels(route, status).inc()
            seconds = round(time.monotonic() - started, 4)
            fields = {"method": scope["method"], "route": route, "status": status, "seconds": seconds}
            log.log(logging.INFO if status >= 400 else logging.DEBUG, "request", extra=fields)

        async def counted(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                count(message["status"])
                if message["status"] == 307 and scope["path"].endswith("/"):
                    MutableHeaders(scope=message)["location"] = _without_last_slash(scope)
            await send(message)

        try:
            return await self._app(scope, limited, counted)
        except Exception:
            if not answered:
                count(500)  # which is answered further out
            raise
