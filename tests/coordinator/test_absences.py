"""Starting a run when a site is away."""

import pytest

from macomss import __version__
from macomss.columns.offer import Offer
from macomss.protocol.secure.keys import digest
from macomss.protocol.wire.address import RefusedError
from macomss.protocol.wire.admin import NewInvitation, NewStudy, Revocation
from macomss.protocol.wire.from_site import Declaration
from macomss.protocol.wire.signing import sign_offer
from macomss_coordinator.store.tables import RoundRow, SiteRow


def invited_again_after_a_round(served, *, may_sit_out):
    north, _ = served.join("north"), served.join("south")
    served.admin.create_study(NewStudy(exact=True, name="s", sites=("north", "south"), offline="leave-out"))
    run = served.admin.start("s").id
    assert north.task(run).action == "offer"
    terms = {"spec": digest(north.spec(run)), "exchange_key": "1" * 64, "offer": Offer(rows=20, columns=())}
    north.send_offer(
        run, sign_offer(north.identity, Declaration(site="north", may_sit_out=may_sit_out, **terms))
    )
    served.admin.revoke(Revocation(name="north"))
    with served.core.database.write() as session:
        session.add(RoundRow(run_id=run, number=1, request_digest="", view=""))
    served.admin.invite(NewInvitation(site="north"))


def test_exact_totals_wait_for_a_site_that_has_not_agreed_to_sit_out(served):
    invited_again_after_a_round(served, may_sit_out=False)
    with pytest.raises(RefusedError, match=r"north has not joined.*may_sit_out"):
        served.admin.start("s")


def test_a_site_that_has_agreed_sits_out(served):
    invited_again_after_a_round(served, may_sit_out=True)
    assert list(served.admin.start("s").left_out) == ["north"]


def test_a_sites_release_is_stored_at_once_so_that_a_crash_cannot_lower_a_runs_protocol(served):
    served.join("north").studies()
    with served.core.database.read() as session:
        assert session.get_one(SiteRow, "north").version == __version__
