"""The dashboard as a part of the coordinator's application."""

from fastapi import FastAPI

from macomss_coordinator.dashboard import actions, analyses, login, pages, study_changes
from macomss_coordinator.dashboard.visitors import Visits


def install(app: FastAPI) -> None:
    app.state.visits = Visits()
    for router in (
        login.outside,
        login.inside,
        pages.router,
        actions.router,
        analyses.pages,
        analyses.actions,
        study_changes.router,
    ):
        app.include_router(router, include_in_schema=False)
