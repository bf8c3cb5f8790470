"""Runs survive kills, lost messages and full disks, and give the same model.

MACOMSS_TEST_KILLS sets how many random kills follow the planned ones; 100 takes several minutes.
"""

import os
import random
import resource
import threading
from collections import defaultdict

import pytest

from macomss.protocol.wire.admin import NewRun
from macomss_site.release.ledger import Ledger
from macomss_site.store.state import State
from tests.federation.kills import Kills
from tests.support.federation import COLUMNS, eventually, patients
from tests.support.postgres import postgres_server, postgres_url  # noqa: F401
from tests.support.wiretap import Lost, TappedFederation

TABLES = {"north": patients(200, seed=1), "west": patients(150, seed=2, columns=COLUMNS[:4])}
KILLS = int(os.environ.get("MACOMSS_TEST_KILLS", "3"))


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    with TappedFederation(tmp_path_factory.mktemp("faults")) as federation:
        federation.add_sites(*TABLES)
        for name in TABLES:
            federation.set_policy(name, "most_runs_per_day = 1000")
        federation.create_study("study", TABLES)
        yield federation


@pytest.fixture(scope="module")
def undisturbed(federation):
    view = federation.run("study")
    return view, result_of(federation, view)


def result_of(federation, view):
    assert view.state == "finished", view.cause
    shares = defaultdict(set)
    for exchange in federation.tap.of(view.id, "share"):
        shares[exchange.site, exchange.round].add(exchange.body)
    assert all(len(bodies) == 1 for bodies in shares.values()), "two different shares under one mask"
    for name in TABLES:
        Ledger(State(federation.folders[name])).verify()
    tables = [federation.completed(name, view.study) for name in TABLES]
    return federation.admin.model_file(view.study, view.version), tables


def restart(child):
    child.kill()
    child.start()


def test_each_party_is_killed_in_each_kind_of_round(federation, undisturbed):
    """Before or after the site's message reaches the coordinator, as the seed has it."""
    view, expected = undisturbed
    first_of_stage = {round_.stage: round_.number for round_ in reversed(view.rounds)}
    steps = [("offer", None), *(("share", number) for number in first_of_stage.values()), ("receipt", None)]
    assert len(steps) >= 5
    choice = random.Random(6).choice
    kills = Kills(federation, [(*step, choice(list(TABLES)), choice(["before", "after"])) for step in steps])

    def strike(moment):
        def hook(exchange):
            step = (exchange.kind, exchange.round, exchange.site, moment)
            victims = federation.coordinator, federation.agents.get(exchange.site)
            if exchange.status != 401 and kills.strike(step, *victims):
                raise Lost

        return hook

    with federation.tap.meddling(before=strike("before"), after=strike("after")):
        view = kills.outcome(lambda: federation.admin.start("study"))
    assert result_of(federation, view) == expected


def test_random_kills_lose_no_run_and_change_no_result(federation, undisturbed):
    """One party at a time, at a random message of the run and up to 20 ms after it."""
    chance, left = random.Random(7), KILLS
    children = [federation.coordinator, *federation.agents.values()]
    messages = threading.Semaphore(0)
    with federation.tap.meddling(after=lambda exchange: exchange.status < 400 and messages.release()):
        while left:
            run = federation.admin.start("study").id
            while left and not federation.admin.status(run).ended:
                while messages.acquire(blocking=False):
                    pass
                if all(messages.acquire(timeout=5) for _ in range(chance.randint(1, 40))):
                    threading.Event().wait(chance.uniform(0, 0.02))
                    if not federation.admin.status(run).ended:
                        restart(chance.choice(children))
                        federation.coordinator.url()
                        left -= 1
            assert result_of(federation, federation.outcome(run)) == undisturbed[1]


def test_lost_repeated_and_late_messages_change_nothing(federation, undisturbed):
    chance, tap, delayed = random.Random(8), federation.tap, []
    undelayed = set(TABLES)  # threads draw in any order, so chance alone might spare every share

    def before(exchange):
        first_share = exchange.kind == "share" and exchange.site in undelayed
        if first_share:
            undelayed.remove(exchange.site)
        if first_share or (exchange.body and chance.random() < 0.2):
            delayed.append(exchange)
            raise Lost

    def after(exchange):
        if exchange.body and delayed and (exchange.round == 2 or chance.random() < 0.5):
            tap.forward(delayed.pop(0))  # validly signed, and overtaken by its own retry
        if chance.random() < 0.15:
            raise Lost

    with tap.meddling(before=before, after=after):
        view = federation.run("study")
    assert len(tap.of(view.id, "share")) > 2 * len(view.rounds)
    assert result_of(federation, view) == undisturbed[1]


def test_an_absent_site_is_named_and_blocks_neither_another_study_nor_a_later_run(federation, undisturbed):
    federation.create_study("other", TABLES, method="macomss")

    def silence(exchange):
        if exchange.site == "west" and exchange.target.endswith(f"{stuck}/rounds/2/share"):
            raise Lost

    stuck = "not yet"
    with federation.tap.meddling(before=silence):
        stuck = federation.admin.start("study", NewRun(deadline=10)).id
        eventually(lambda: ((now := federation.admin.status(stuck)).round, now.awaited) == (2, ("west",)))
        other = federation.admin.start("other").id
        view = federation.outcome(stuck)
    assert (view.state, view.rounds[-1].awaited) == ("failed", ("west",))
    assert "waiting for round 2, site west did not answer" in view.cause
    assert federation.outcome(other).state == "finished"
    assert result_of(federation, federation.run("study")) == undisturbed[1]


def test_a_run_waits_for_a_table_and_can_be_cancelled(federation):
    federation.create_study("unloaded", TABLES | {"west": None}, method="macomss")
    run = federation.admin.start("unloaded").id
    assert eventually(lambda: federation.admin.status(run).cause) == "Site west has no table loaded."
    assert federation.admin.cancel(run).state == "cancelled"
    run = federation.admin.start("unloaded").id
    federation.load("west", "unloaded", TABLES["west"])
    assert federation.outcome(run).state == "finished"


def limit_files(child, size):
    """The system then refuses the child's writes, as on a full disk."""
    resource.prlimit(child.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


needs_limits = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")


@needs_limits
@pytest.mark.parametrize("party", ["coordinator", "west"])
def test_a_full_disk_is_reported_and_corrupts_nothing(federation, undisturbed, party):
    child = federation.agents.get(party, federation.coordinator)

    def fill(exchange):
        if (exchange.site, exchange.kind, exchange.round) == ("west", "request", 2):
            limit_files(child, 100)

    with federation.tap.meddling(before=fill):
        run = federation.admin.start("study").id
        if party == "coordinator":
            assert "database cannot be used" in eventually(lambda: federation.admin.status(run).cause)
        else:  # the refusal cannot enter the ledger, so the site asks for its task again and sends nothing
            eventually(
                lambda: any(e.site == party and e.round == 2 for e in federation.tap.of(run, "request"))
            )
            asked = len(federation.tap.of(run, "task"))
            eventually(lambda: len(federation.tap.of(run, "task")) > asked + 6)
            assert federation.tap.of(run, "refusal") == []
    limit_files(child, resource.RLIM_INFINITY)
    if party != "coordinator":
        assert federation.outcome(run).left_out["west"].startswith("It cannot use its disk")
        run = federation.admin.start("study").id
    assert result_of(federation, federation.outcome(run)) == undisturbed[1]


def test_a_run_on_postgresql_survives_a_kill_and_gives_the_same_model(tmp_path, postgres_url, undisturbed):  # noqa: F811
    with TappedFederation(tmp_path, serve=("--database", postgres_url)) as federation:
        federation.add_sites(*TABLES)
        federation.create_study("study", TABLES)
        kills = Kills(federation, [("west", 4)])

        def strike(exchange):
            kills.strike((exchange.site, exchange.round), federation.coordinator)

        with federation.tap.meddling(before=strike):
            view = kills.outcome(lambda: federation.admin.start("study"))
        assert not (federation.coordinator.folder / "coordinator.db").exists()
        assert result_of(federation, view) == undisturbed[1]
