"""The only routes that need no credentials."""

from fastapi import APIRouter

from macomss import __version__
from macomss.protocol.limits import PROTOCOL
from macomss.protocol.wire.admin import Health
from macomss_coordinator.api.guards import Core

router = APIRouter(prefix="/v1/health", tags=["health"])

_HEALTH = Health(version=__version__, protocol=PROTOCOL)


@router.get("")
async def health() -> Health:
    """The process is alive, and speaks this protocol."""
    return _HEALTH


@router.get("/ready")
def readiness(core: Core) -> Health:
    """The database answers too. If not, the status is 503."""
    core.database.ping()
    return _HEALTH
