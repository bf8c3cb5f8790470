"""Who may see and do what, and what a mistake in a form gets."""

import html
import re
import threading
from contextlib import closing

import httpx
import pytest

from macomss.protocol.limits import FAILED_LOG_INS
from macomss.protocol.secure.keys import new_token
from macomss.protocol.wire.admin import NewInvitation, NewStudy, NewToken
from macomss_cli.listener import Listener
from macomss_coordinator.app import create_app
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.dashboard import actions, visitors
from macomss_coordinator.store.database import sqlite_url

TOKEN = new_token("admin")
ACTIONS = [route.path.format(study="trial", run="0" * 16) for route in actions.router.routes]
ACTIONS.append("/studies/trial/change")


@pytest.fixture
def core(tmp_path):
    with closing(Coordinator(sqlite_url(tmp_path / "coordinator.db"))) as core:
        core.tokens.install_first_admin(TOKEN)
        core.sites.invite(NewInvitation(site="north"), actor="test")
        core.studies.create(NewStudy(name="trial", sites=("north",)), actor="test")
        yield core


@pytest.fixture
def client(core):
    listener, stop = Listener("127.0.0.1", 0, certificate=None, key=None), threading.Event()
    server = threading.Thread(target=listener.serve, args=(create_app(core), stop))
    server.start()
    with httpx.Client(base_url=listener.url, trust_env=False) as client:
        yield client
    stop.set()
    server.join()


def hidden(response, name):
    return re.search(f'name="{name}" value="([^"]*)"', response.text)[1]


def log_in(client, token=TOKEN, *, headers=None, **fields):
    seal = hidden(client.get("/log-in"), "seal")
    return client.post("/log-in", data={"token": token, "seal": seal} | fields, headers=headers)


def act(client, path, *, files=None, **fields):
    return client.post(path, data={"csrf": hidden(client.get("/"), "csrf")} | fields, files=files)


def test_the_cookie_is_out_of_reach_and_is_not_the_token(client):
    cookie = log_in(client).headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie
    assert TOKEN not in cookie and "Secure" not in cookie
    assert client.get("/v1/sites").status_code == 401
    assert "Secure" in log_in(client, headers={"Origin": "https://127.0.0.1"}).headers["set-cookie"]


def test_every_answer_carries_the_strict_policy(client):
    answers = [client.get("/log-in"), client.get("/"), log_in(client), client.get("/")]
    for answer in (*answers, client.get("/runs/none"), client.post("/sites")):
        policy = answer.headers["content-security-policy"]
        assert policy.startswith("default-src 'none'") and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy and answer.headers["cache-control"] == "no-store"


def test_a_wrong_token_is_refused_and_counts_toward_the_limit(client):
    for _ in range(FAILED_LOG_INS):
        refusal = log_in(client, "a guess")
        assert (refusal.status_code, "The token is wrong" in refusal.text) == (401, True)
    assert log_in(client).status_code == 429
    assert client.get("/").headers["location"] == "./log-in"


def test_the_log_in_form_must_be_the_coordinators_own(client):
    assert client.post("/log-in", data={"token": TOKEN}).status_code == 403
    assert log_in(client, seal="0" * 32).status_code == 403
    assert client.post("/log-in", data={"token": "x" * (2 << 20)}).status_code == 413
    assert client.get("/").is_redirect


def test_logging_in_leads_back_only_to_a_page_of_the_dashboard(client):
    assert client.get("/studies/trial").headers["location"] == "../log-in?next=studies/trial"
    assert log_in(client, next="studies/trial").headers["location"] == "./studies/trial"
    for elsewhere in ("//elsewhere.invalid", "https://elsewhere.invalid", "runs/../..", "runs\r\nX: 1"):
        assert log_in(client, next=elsewhere).headers["location"] == "./"


def test_no_action_works_without_the_visits_own_seal(client, core):
    log_in(client)
    earlier = hidden(client.get("/"), "csrf")
    log_in(client)
    before = core.audit.entries()
    assert len(ACTIONS) == 7
    for path in (*ACTIONS, "/log-out"):
        for seal in ({}, {"csrf": ""}, {"csrf": "é"}, {"csrf": earlier}):
            assert client.post(path, data={"site": "north", "method": "auto"} | seal).status_code == 403
    assert core.audit.entries() == before


def test_a_read_only_token_looks_but_cannot_act(client, core):
    log_in(client, core.tokens.issue(NewToken(name="reader"), actor="test").token)
    before = core.audit.entries()
    assert client.get("/studies/trial").status_code == 200
    for path in ACTIONS:
        refusal = act(client, path, site="north", name="other", method="auto")
        assert (refusal.status_code, "is read-only" in refusal.text) == (403, True)
    assert core.audit.entries() == before
    assert act(client, "/log-out").headers["location"] == "./log-in"


@pytest.mark.parametrize("ending", ["log-out", "revocation", "age"])
def test_a_kept_cookie_is_useless_once_its_visit_has_ended(client, core, monkeypatch, ending):
    log_in(client, core.tokens.issue(NewToken(name="second", role="admin"), actor="test").token)
    kept = {"Cookie": "; ".join(f"{name}={value}" for name, value in client.cookies.items())}
    assert client.get("/", headers=kept).status_code == 200
    if ending == "log-out":
        act(client, "/log-out")
    elif ending == "revocation":
        core.tokens.revoke("second", actor="test")
    else:
        monkeypatch.setattr(visitors, "LIFETIME_SECONDS", 0)
    assert client.get("/", headers=kept).headers["location"] == "./log-in"


@pytest.mark.parametrize(
    ("fields", "schema", "status", "cause"),
    [
        ({"name": "two words"}, None, 422, "cannot name a study"),
        ({"site": []}, None, 422, "Tick those that take part"),
        ({"site": "nobody"}, None, 422, "no site called 'nobody'"),
        ({"seed": "seven"}, None, 422, "options.seed"),
        ({"deadline": "nan"}, None, 422, "deadline"),
        ({"name": "trial"}, None, 409, "a different study called 'trial'"),
        ({}, b"id = ", 422, "The schema mine.toml is not valid TOML"),
        ({}, b"colums = {}", 422, "colums: there is no such setting"),
    ],
)
def test_a_mistake_in_a_study_is_named_and_the_form_kept(client, core, fields, schema, status, cause):
    log_in(client)
    typed = {"name": "other", "site": "north", "id": '"><b>'} | fields
    refusal = act(client, "/studies", files=schema and {"declarations": ("mine.toml", schema)}, **typed)
    assert (refusal.status_code, cause in html.unescape(refusal.text)) == (status, True)
    assert html.unescape(hidden(refusal, "id")) == '"><b>'
    assert [study.name for study in core.studies.all()] == ["trial"]


def test_other_mistakes_get_a_page_that_names_the_cause(client):
    log_in(client)
    for answer, status, cause in (
        (act(client, "/sites", site="  "), 422, "The invitation is not valid"),
        (act(client, "/sites/revoke", site="nobody"), 404, "no site called"),
        (act(client, "/studies/trial/runs", method="auto"), 409, "north has not joined yet"),
        (act(client, "/studies/trial/runs", method="magic"), 422, "method"),
        (act(client, f"/runs/{'0' * 16}/cancel"), 404, "There is no run"),
        (client.get("/studies/trial?version=3"), 404, "no model of version 3"),
        (client.get("/studies/trial?version=x"), 404, "no such page"),
    ):
        assert (answer.status_code, cause in answer.text) == (status, True), answer.text
        assert answer.headers["content-type"].startswith("text/html")


def test_a_refreshing_tab_does_not_use_up_an_invitation_that_is_shown_once(client):
    log_in(client)
    act(client, "/sites", site="south")
    assert "--invitation" not in client.get("/sites", headers={"Macomss-Refresh": "1"}).text
    assert ["--invitation" in client.get("/sites").text for _ in range(2)] == [True, False]
