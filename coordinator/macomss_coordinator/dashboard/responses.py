"""Answering a browser. Every address is relative, so a proxy may serve the dashboard under any path."""

from dataclasses import dataclass
from http import HTTPStatus

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from macomss.errors import MacomssError
from macomss.protocol.secure.files import StorageError
from macomss_coordinator.access.tokens import User
from macomss_coordinator.dashboard.rendering import render
from macomss_coordinator.dashboard.visitors import Notice, Visit
from macomss_coordinator.errors import RequestError

_REFRESH_HEADER = "Macomss-Refresh"  # sent by live.js


@dataclass
class Screen:
    request: Request
    user: User | None = None
    visit: Visit | None = None

    @property
    def root(self) -> str:
        """From this page to the overview."""
        return "../" * (self.request.scope["path"].count("/") - 1) or "./"

    @property
    def actor(self) -> str:
        assert self.user is not None
        return self.user.name

    def show(self, template: str, *, error: MacomssError | None = None, **values: object) -> Response:
        notice = None
        if self.visit and _REFRESH_HEADER not in self.request.headers:
            notice, self.visit.notice = self.visit.notice, None
        page = render(
            template,
            root=self.root,
            user=self.user,
            may_act=self.user is not None and self.user.role == "admin",
            csrf=self.visit.csrf if self.visit else "",
            notice=notice,
            error=error,
            **values,
        )
        headers = error.headers if isinstance(error, RequestError) else None
        return HTMLResponse(page, _status(error), headers)

    def refuse(self, error: MacomssError) -> Response:
        return self.show("refusal.html", error=error, heading=HTTPStatus(_status(error)).phrase)

    def go(self, page: str, *, notice: Notice | None = None) -> Response:
        if self.visit and notice:
            self.visit.notice = notice
        return RedirectResponse(self.root + page, HTTPStatus.SEE_OTHER)


def _status(error: MacomssError | None) -> int:
    if isinstance(error, RequestError):
        return error.status
    return 200 if error is None else 503 if isinstance(error, StorageError) else 422
