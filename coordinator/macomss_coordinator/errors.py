"""The ways in which the coordinator says no. Each has its HTTP status."""

from collections.abc import Mapping

from macomss.errors import MacomssError


class RequestError(MacomssError):
    status = 400

    def __init__(self, message: str, *, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.headers = dict(headers or {})


class UnknownCallerError(RequestError):
    status = 401


class ForbiddenError(RequestError):
    status = 403


class NotFoundError(RequestError):
    status = 404


class ConflictError(RequestError):
    status = 409


class LockedOutError(RequestError):
    status = 429
