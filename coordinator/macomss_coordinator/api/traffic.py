"""What every request passes through: the limit on its body, and its line in the metrics and the log."""

import logging
import time

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from macomss.protocol.limits import MAX_MESSAGE_BYTES
from macomss_coordinator.metrics import Metrics

log = logging.getLogger(__name__)

_LIMIT = "macomss.body_limit"


def allow_body(scope: Scope, size: int) -> None:
    """Set another limit for this request, before its body is read."""
    scope[_LIMIT][0] = size


class Traffic:
    def __init__(self, app: ASGIApp, *, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        limit = scope[_LIMIT] = [MAX_MESSAGE_BYTES]  # in a list, since routers copy the scope
        length = Headers(scope=scope).get("content-length", "")
        announced = int(length) if length.isdecimal() else 0
        received, started = 0, time.monotonic()

        def check(size: int) -> None:
            if size > limit[0]:
                raise HTTPException(413, f"The body is longer than the limit of {limit[0] >> 20} MiB.")

        async def limited() -> Message:
            nonlocal received
            check(announced)
            message = await receive()
            received += len(message.get("body", b""))
            check(received)
            return message

        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                # The route's pattern, not the path: a caller must not be able to make up labels.
                route, status = getattr(scope.get("route"), "path", "other"), message["status"]
                self._metrics.requests.labels(route, status).inc()
                seconds = round(time.monotonic() - started, 4)
                fields = {"method": scope["method"], "route": route, "status": status, "seconds": seconds}
                log.log(logging.INFO if status >= 400 else logging.DEBUG, "request", extra=fields)
            await send(message)

        return await self._app(scope, limited, counted)
