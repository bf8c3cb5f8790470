"""Releases that the budget has forgotten, because its file was lost or restored from a backup."""

import logging

from macomss.protocol.secure.keys import is_signed
from macomss.protocol.wire.fields import parse
from macomss.protocol.wire.from_site import Declaration
from macomss_site.release.budget import Budget
from macomss_site.release.ledger import Ledger
from macomss_site.release.participant import Participant

log = logging.getLogger(__name__)


def charge_forgotten(site: Participant) -> None:
    """The ledger may know of more, and so may the site's last signed offer, which the coordinator keeps."""
    total, offers, signed = Ledger(site.state).spent(), 0, site.link.last_offer().offer
    budget, key = Budget(site.state), site.state.identity().public
    with budget.opened() as account:
        if signed and is_signed(key, "offer", signed.declaration.encode(errors="replace"), signed.signature):
            spending = parse(Declaration, signed.declaration, what="The site's last offer").spending
            if spending and spending.offers > account.offers:
                total, offers = max(total, spending.spent), spending.offers
        if total > account.total or offers:
            budget.write(account.at_least(total).model_copy(update={"offers": max(offers, account.offers)}))
        if total > account.total:
            log.warning("releases that the budget had forgotten are charged to every patient")
