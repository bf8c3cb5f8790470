"""Who may do what at the coordinator."""

import json
import re
import time
from types import SimpleNamespace

import pytest
from fastapi.routing import iter_route_contexts

from macomss.columns.offer import Offer
from macomss.protocol.limits import FAILED_LOG_INS, MAX_MESSAGE_BYTES
from macomss.protocol.secure.keys import Identity, digest
from macomss.protocol.wire.address import RefusedError
from macomss.protocol.wire.admin import NewInvitation, NewStudy, NewToken, Revocation
from macomss.protocol.wire.from_site import Declaration, Receipt, Refusal, RunWish
from macomss.protocol.wire.signing import STAMP_HEADER, present_key, sign_offer
from macomss_site.release import link as link_module
from tests.support.federation import eventually

OPEN = re.compile(r"/v1/health(/ready)?|.*/log-?in")
FILLINGS = {"run": "0" * 16, "number": "1", "version": "1"}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def routes(app):
    for route in iter_route_contexts(app.routes):
        path = re.sub(r"\{(\w+)[^}]*\}", lambda found: FILLINGS.get(found[1], "x"), route.path)
        for method in route.methods or ["GET"]:
            yield method, path


def refused(status, call, *arguments):
    with pytest.raises(RefusedError) as caught:
        call(*arguments)
    assert caught.value.status == status
    return str(caught.value)


def recorded(link):
    """Collects the requests that the link sends."""
    requests = []
    link._client.event_hooks["request"].append(requests.append)
    return requests


def test_every_route_but_health_and_log_in_needs_credentials(served):
    walked = [(method, path) for method, path in routes(served.app) if not OPEN.fullmatch(path)]
    assert len(walked) > 35
    for method, path in walked:
        response = served.http.request(method, path, content=b"{")
        sent_to_log_in = response.is_redirect and OPEN.fullmatch(response.headers["location"].split("?")[0])
        assert response.status_code == 401 or sent_to_log_in, (method, path, response.status_code)
    assert served.http.get("/v1/health/ready").json()["protocol"] == 1


def test_a_token_opens_no_site_route_and_a_read_only_one_changes_nothing(served):
    reader = served.admin.issue_token(NewToken(name="monitor")).token
    for method, path in routes(served.app):
        if path.startswith("/v1/site/") and not path.endswith("/join"):
            assert served.http.request(method, path, headers=bearer(served.token)).status_code == 401, path
        elif path.startswith("/v1/") and not path.endswith("/join"):
            status = served.http.request(method, path, headers=bearer(reader)).status_code
            assert status in ((200, 404) if method == "GET" else (403,)), (method, path)
    served.admin.revoke_token(Revocation(name="monitor"))
    assert served.http.get("/v1/sites", headers=bearer(reader)).status_code == 401
    assert "only admin token" in refused(409, served.admin.revoke_token, Revocation(name="admin"))


def test_wrong_tokens_lock_the_address_out_but_not_its_sites(served):
    north = served.join("north")
    for _ in range(FAILED_LOG_INS):
        assert served.http.get("/v1/sites", headers=bearer("guess")).status_code == 401
    response = served.http.get("/v1/sites", headers=bearer(served.token))
    assert (response.status_code, int(response.headers["retry-after"]) <= 60) == (429, True)
    assert north.studies().studies == ()


def test_an_invitation_works_once_and_expires(served):
    token = served.admin.invite(NewInvitation(site="north")).token
    first, second = served.link(Identity()), served.link(Identity())
    for _ in range(2):  # the same key again is a retry
        assert first.join(token, present_key(first.identity)).site == "north"
    assert "has been used" in refused(401, second.join, token, present_key(second.identity))
    brief = served.admin.invite(NewInvitation(site="south", hours=1e-9)).token
    assert "expired" in refused(401, second.join, brief, present_key(second.identity))
    assert "wrong" in refused(401, second.join, "macomss-invitation-0", present_key(second.identity))


def test_a_site_cannot_read_or_answer_for_another_site_or_study(served):
    north, south, outsider = map(served.join, ("north", "south", "outsider"))
    served.admin.create_study(NewStudy(exact=True, name="theirs", sites=("north", "south")))
    run = served.admin.start("theirs").id
    eventually(lambda: served.admin.status(run).awaited)
    terms = {"spec": digest(north.spec(run)), "exchange_key": "1" * 64, "offer": Offer(rows=20, columns=())}
    norths = sign_offer(north.identity, Declaration(site="north", **terms))

    assert (outsider.studies().studies, outsider.agenda("").runs) == ((), ())
    for call, *arguments in [
        (outsider.start_run, "theirs", RunWish()),
        *(
            (read, run)
            for read in (outsider.status, outsider.task, outsider.spec, outsider.offers, outsider.model)
        ),
        (outsider.request, run, 1),
        (outsider.send_offer, run, norths),
        (outsider.send_share, run, 1, b"x", digest(b"x")),
        (outsider.send_receipt, run, Receipt()),
        (outsider.send_refusal, run, Refusal(cause="no", cure="none")),
    ]:
        refused(404, call, *arguments)
    refused(422, south.send_offer, run, norths)
    refused(422, south.send_offer, run, sign_offer(south.identity, Declaration(site="north", **terms)))
    assert served.admin.status(run).awaited == ("north", "south")
    north.send_offer(run, norths)
    assert served.admin.status(run).awaited == ("south",)


def test_a_revoked_site_is_refused_and_its_run_fails(served):
    north, _ = served.join("north"), served.join("south")
    served.admin.create_study(NewStudy(exact=True, name="study", sites=("north", "south")))
    run = served.admin.start("study").id
    served.admin.revoke(Revocation(name="north"))
    assert "was revoked" in refused(403, north.studies)
    assert served.admin.status(run).cause == "Site north was revoked."
    assert "was revoked" in refused(409, served.admin.start, "study")
    assert [(entry.actor, entry.action) for entry in served.admin.audit(2)] == [
        ("admin", "run failed"),
        ("admin", "site revoked"),
    ]


def test_a_replayed_or_altered_request_is_refused_even_after_a_restart(serve):
    with serve() as served:
        north = served.join("north")
        served.admin.create_study(NewStudy(exact=True, name="study", sites=("north",)))
        requests = recorded(north)
        north.studies()
        headers = dict(requests[-1].headers)
        assert "received before" in served.http.get("/v1/site/studies", headers=headers).json()["detail"]
        assert "not signed by" in served.http.get("/v1/site/runs", headers=headers).json()["detail"]
        stamp = json.loads(headers[STAMP_HEADER.lower()]) | {"nonce": "fresh"}
        renewed = headers | {STAMP_HEADER.lower(): json.dumps(stamp)}
        assert "not signed by" in served.http.get("/v1/site/studies", headers=renewed).json()["detail"]
        assert "not the one" in refused(401, north.send_share, "0" * 16, 1, b"altered", digest(b"signed"))
    with serve() as served:
        assert "out of date" in served.http.get("/v1/site/studies", headers=headers).json()["detail"]


def test_clock_skew_is_tolerated_and_reported(served, monkeypatch):
    north = served.join("north")
    monkeypatch.setattr(link_module, "time", SimpleNamespace(time=lambda: time.time() - 7200))
    north.studies()
    (site,) = served.admin.sites()
    assert site.online
    assert site.clock_skew == pytest.approx(-7200, abs=30)


def test_a_rotated_key_replaces_the_old_one(served):
    north, renewed = served.join("north"), served.link(Identity())
    unproven = present_key(renewed.identity).model_copy(update={"proof": "0" * 128})
    refused(400, north.rotate_key, unproven)
    north.rotate_key(present_key(renewed.identity))
    assert renewed.studies().studies == ()
    refused(401, north.studies)


def test_another_protocol_is_told_to_upgrade(served):
    north = served.join("north")
    north._client.headers["Macomss-Protocol"] = "2"
    assert "Upgrade macomss" in refused(400, north.studies)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_past_the_limit_is_refused(served, chunked):
    body = b" " * (MAX_MESSAGE_BYTES + 1)
    response = served.http.post(
        "/v1/studies", content=iter([body]) if chunked else body, headers=bearer(served.token)
    )
    assert (response.status_code, response.headers["content-type"]) == (413, "application/problem+json")


def test_metrics_count_by_route_and_the_reference_opens_in_a_browser(served):
    served.join("north").studies()
    metrics = served.http.get("/v1/metrics", headers=bearer(served.token)).text
    assert 'macomss_http_requests_total{route="/v1/site/studies",status="200"} 1.0' in metrics
    assert "macomss_sites_online 1.0" in metrics
    assert "POST /v1/sites/invite" in served.http.get("/v1/docs", auth=("anyone", served.token)).text
