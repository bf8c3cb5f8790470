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


def must_upgrade(releases: Mapping[str, str]) -> tuple[str, str]:
    """The cause and the cure, for sites whose release is too old for a run."""
    sites = ", ".join(f"{site} (macomss {release})" for site, release in releases.items())
    return (
        "This run needs macomss 0.2 or later at every site, as any private run or analysis does. Too old: "
        f"{sites}.",
        "Have each one's operator upgrade macomss and start its agent again. Exact studies work meanwhile.",
    )
