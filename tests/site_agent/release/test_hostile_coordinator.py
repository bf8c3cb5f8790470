"""A coordinator that lies gets nothing. The wiretap plays it, by changing what the real one says."""

import json

import numpy as np
import pytest

from macomss.errors import FederationError
from macomss.protocol.secure.keys import Identity, fingerprint
from macomss.protocol.secure.shares import exchange_key, new_secret
from macomss.statistics import Request
from macomss_site.release.peers import Peers
from macomss_site.store.state import State
from tests.support.federation import eventually


@pytest.fixture
def lie(federation, tables, request):
    """Run a study while `rewrite` changes the replies of one kind to one site, or to all."""
    study = "lie-" + str(abs(hash(request.node.name)))
    federation.create_study(study, tables, method="macomss")

    def run(kind, rewrite, *, to=None):
        def after(exchange):
            if exchange.kind == kind and exchange.status == 200 and to in (None, exchange.site):
                exchange.reply = rewrite(exchange.reply)

        with federation.tap.meddling(after=after):
            view = federation.run(study)
        if to in view.left_out:  # the others have gone on without it
            assert to not in federation.admin.model(study, view.version).summary.sites
            return view.model_copy(update={"cause": view.left_out[to]})
        assert (view.state, view.version) == ("failed", None)
        return view

    return run


def sharers(federation, view):
    return {exchange.site for exchange in federation.tap.of(view.id, "share")}


def changed(data, **fields):
    return Request.from_bytes(data).model_copy(update=fields).to_bytes()


def test_different_requests_for_different_sites_give_noise(federation, lie):
    view = lie("request", lambda data: changed(data, stage="something else"), to="north")
    assert "masks did not cancel" in view.cause
    assert sharers(federation, view) == {"north", "south", "west"}
    with pytest.raises(FederationError, match="did not cancel"):
        next(federation.tap.rounds(view.id, ["north", "south", "west"]))


def test_a_site_named_as_the_only_contributor_sends_nothing(federation, lie):
    def isolate(data):
        layout = Request.from_bytes(data).layout
        return changed(data, layout=layout.model_copy(update={"sites": ("north",), "has": layout.has[:1]}))

    view = lie("request", isolate, to="north")
    assert "misstates which site has which column" in view.cause
    assert "north" not in sharers(federation, view)


def test_an_unknown_statistic_is_refused(federation, lie):
    view = lie("request", lambda data: data.replace(b"magnitudes", b"every row!"))
    assert "stopped the run" in view.cause
    assert sharers(federation, view) == set()


def test_a_parameter_that_is_not_a_number_is_refused(federation, lie):
    def poison(data):
        (question,) = Request.from_bytes(data).questions
        return changed(data, questions=(question.model_copy(update={"bounds": question.bounds * np.nan}),))

    assert sharers(federation, lie("request", poison)) == set()


def test_a_swapped_exchange_key_is_refused(federation, lie):
    def swap(data):
        message = json.loads(data)
        south = message["offers"]["south"]
        south["declaration"] = json.dumps(
            json.loads(south["declaration"]) | {"exchange_key": exchange_key(new_secret())}
        )
        return json.dumps(message).encode()

    view = lie("offers", swap, to="north")
    assert "offer of site south does not carry that site's signature" in view.cause
    assert "north" not in sharers(federation, view)


def test_a_swapped_identity_is_refused_and_shown_to_the_operator(federation, lie):
    south, impostor = State(federation.folders["south"]).identity().public, Identity().public
    peers = Peers(State(federation.folders["north"]))
    peers.accept("south", fingerprint(south))
    view = lie("spec", lambda data: data.replace(south.encode(), impostor.encode()), to="north")
    assert f"peer south has changed: the coordinator now gives {fingerprint(impostor)}" in view.cause
    assert peers.pins().refused["south"] == fingerprint(impostor)
    assert "north" not in {exchange.site for exchange in federation.tap.of(view.id, "offer")}


def test_a_roster_of_one_is_refused(federation, lie):
    def shrink(data):
        spec = json.loads(data)
        return json.dumps(spec | {"roster": spec["roster"][:1]}).encode()

    assert "at least 2 sites" in lie("spec", shrink, to="north").cause


def test_a_round_gets_one_answer_even_after_the_offer_is_asked_for_again(federation, tables):
    federation.create_study("reoffered", tables, method="macomss")
    tasks, requests = [b'{"action": "offer"}', b'{"action": "share", "round": 1}'], []

    def after(exchange):
        if exchange.site != "north" or exchange.status == 401:
            return
        if exchange.kind == "task" and tasks and exchange.status == 200:
            if json.loads(exchange.reply)["round"] == 2:
                exchange.reply = tasks.pop(0)
        elif exchange.kind == "request" and exchange.round == 1:
            if requests:
                exchange.status, exchange.reply = 200, changed(requests[0], stage="once more")
            requests.append(exchange.reply)

    with federation.tap.meddling(after=after):
        view = federation.run("reoffered")
    assert len({e.body for e in federation.tap.of(view.id, "share") if e.site == "north"}) == 1
    assert "two different requests for round 1" in view.cause


def test_a_site_that_is_told_it_sat_out_sends_no_share(federation, lie):
    """Being handed another run's model sets a refusal aside, which must not reopen the rounds."""

    def mark(data):
        task = json.loads(data)
        return json.dumps(task | {"made_by": "0" * 16} if task["action"] == "share" else task).encode()

    view = lie("task", mark, to="north")
    assert "sat out" in view.cause and "north" not in sharers(federation, view)


def test_a_round_gets_one_answer_even_after_the_agent_is_killed(federation, tables):
    """North is asked for round 1 again, after a restart, with a slightly different request."""
    federation.create_study("twice", tables, method="macomss")
    north, first = federation.agents["north"], {}

    def after(exchange):
        if exchange.site == "north" and exchange.status == 200 and exchange.kind == "task":
            if json.loads(exchange.reply)["round"] == 2:
                exchange.reply = b'{"action": "share", "round": 1}'
                if first.setdefault("restart", exchange) is exchange:
                    north.kill()
                    north.start()
        elif exchange.site == "north" and exchange.kind == "request" and exchange.status != 401:
            if "restart" in first:
                exchange.status, exchange.reply = 200, changed(first["request"], stage="once more")
            else:
                first["request"] = exchange.reply

    with federation.tap.meddling(after=after):
        view = federation.run("twice")
    assert "two different requests for round 1" in view.cause
    assert len({e.body for e in federation.tap.of(view.id, "share") if e.site == "north"}) == 1
    eventually(lambda: not any((north.folder / "runs").iterdir()))
