"""The dashboard as a part of the coordinator's application."""

from fastapi import FastAPI

from macomss_coordinator.dashboard import actions, entrance, pages
from macomss_coordinator.dashboard.visits import Visits


def install(app: FastAPI) -> None:
    app.state.visits = Visits()
    for router in (entrance.outside, entrance.inside, pages.router, actions.router):
        app.include_router(router, include_in_schema=False)
