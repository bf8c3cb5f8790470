"""Sites, as administrators see them."""

from macomss.protocol.wire.admin import Invitation, NewInvitation, Revocation, SiteView
from macomss_coordinator.api.guards import Caller, Core, UserRoute, guarded_router

router = guarded_router(UserRoute, "sites", prefix="/sites")


@router.get("")
def list_sites(core: Core) -> list[SiteView]:
    return core.sites.all()


@router.post("/invite", status_code=201)
def invite_site(core: Core, caller: Caller, wish: NewInvitation) -> Invitation:
    """The invitation works once, and takes the place of an unused one."""
    return core.sites.invite(wish, actor=caller)


@router.post("/revoke")
def revoke_site(core: Core, caller: Caller, revocation: Revocation) -> SiteView:
    """Its key stops working, and the runs that it is in fail."""
    return core.sites.revoke(revocation.name, actor=caller)
