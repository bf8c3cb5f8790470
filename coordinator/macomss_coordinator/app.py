"""The coordinator as a web application."""

from fastapi import FastAPI

from macomss import __version__
from macomss_coordinator.api import (
    agents,
    analyses,
    health,
    oversight,
    pieces,
    problems,
    reference,
    runs,
    sites,
    studies,
)
from macomss_coordinator.api.traffic import Traffic
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.dashboard import routes as dashboard


def create_app(coordinator: Coordinator) -> FastAPI:
    """The caller opens and closes `coordinator`. Routes find it at `app.state.coordinator`."""
    app = FastAPI(
        title="macomss coordinator",
        version=__version__,
        description="People and scripts send a bearer token. Site agents sign their requests.",
        openapi_url=None,
    )
    app.state.coordinator = coordinator
    app.add_middleware(Traffic, metrics=coordinator.metrics)
    problems.install(app)
    app.include_router(agents.joining)
    for resource in (agents, pieces, health, sites, studies, runs, analyses, oversight, reference):
        app.include_router(resource.router)
    dashboard.install(app)
    return app
