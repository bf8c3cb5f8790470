"""The route for a patient who withdraws."""

from fastapi import APIRouter, Request

from macomss_site.api.parameters import site_of
from macomss_site.messages import Forgotten, Withdrawal

router = APIRouter(prefix="/v1", tags=["tables"])


@router.post("/forget")
def forget_patients(request: Request, withdrawal: Withdrawal) -> Forgotten:
    """Remove these patients from every study at the site. Their ids go in the body, which no proxy logs."""
    return Forgotten(found=site_of(request).forget([str(each) for each in withdrawal.ids]))
