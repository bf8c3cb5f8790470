"""What real agents put on the wire, and what their policy keeps off it."""

import json
import struct
from collections import Counter

import numpy as np
import pytest
import safetensors.numpy
from scipy import stats
from typer.testing import CliRunner

from macomss.columns.census import make_offer, take_census
from macomss.numerics.symmetric import from_packed
from macomss.protocol.secure.keys import digest
from macomss.statistics import Responder
from macomss_cli.site.app import app
from macomss_site.release.ledger import Ledger
from macomss_site.store.state import State
from tests.support.federation import eventually, macomss, modes_in, patients


def site_command(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def finished(view):
    assert view.state == "finished", view.cause
    return view


def test_shares_look_uniform_and_their_totals_are_the_unmasked_sums(federation, tables):
    federation.create_study("uniform", tables, method="gaussian")
    run = finished(federation.run("uniform")).id

    for name in tables:
        shares = [safetensors.numpy.load(e.body) for e in federation.tap.of(run, "share") if e.site == name]
        octets = np.concatenate(
            [array.ravel().view(np.uint8) for share in shares for array in share.values()]
        )
        assert len(octets) > 5000
        assert stats.chisquare(np.bincount(octets, minlength=256)).pvalue > 1e-9

    plain = {}
    for name in tables:
        with federation.site(name) as site, site.tables.frozen("uniform") as table:
            offer = make_offer(table.columns, take_census(table, smallest_cell=10), smallest_cell=10)
            responder = Responder(name, table, offer)
            plain[name] = [
                responder.answer(request) for request, _ in federation.tap.rounds(run, list(tables))
            ]
    for index, (_, totals) in enumerate(federation.tap.rounds(run, list(tables))):
        for key, total in totals.items():
            np.testing.assert_allclose(
                total, sum(sums[index].get(key, 0) for sums in plain.values()), atol=1e-9
            )


def _outline(value):
    """A JSON message with its values taken out."""
    if isinstance(value, str) and value.startswith("{"):
        return _outline(json.loads(value))
    if isinstance(value, dict):
        return {key: _outline(item) for key, item in value.items()}
    return [_outline(item) for item in value] if isinstance(value, list) else type(value).__name__


def test_no_message_changes_shape_when_a_site_has_ten_times_the_rows(federation, tables):
    def shapes(study):
        run = finished(federation.run(study)).id
        sent = [e for e in federation.tap.exchanges if run in e.target and e.body and e.status != 401]
        assert {e.kind for e in sent} == {"offer", "share", "receipt"}
        return {
            (e.site, e.kind, e.round): (
                (len(e.body), {name: array.shape for name, array in safetensors.numpy.load(e.body).items()})
                if e.kind == "share"
                else _outline(json.loads(e.body))
            )
            for e in sent
        }

    federation.create_study("shapes", tables, method="macomss")
    finished(federation.run("shapes"))  # so that both offers name a model that the site holds
    small = shapes("shapes")
    federation.load("north", "shapes", patients(10 * len(tables["north"]), seed=7))
    assert shapes("shapes") == small


def _patient_from_the_totals(federation, run, record):
    """Whether some Gram row is the patient's record, once the known column weights are taken off."""
    wanted = np.array(record) / record[0]
    for request, totals in federation.tap.rounds(run, list(federation.agents)):
        names = request.layout.names
        for index, question in enumerate(request.questions):
            if question.statistic == "gram" and len(places := question.reweighting.places) >= len(record):
                order = np.argsort(places)
                gram = from_packed(totals[f"{index}/gram/sums"]) / question.reweighting.weights.sum(axis=0)
                for row in gram[order][:, order][:, [names.index(name) for name in names[: len(record)]]]:
                    if row[0] and np.allclose(row / row[0], wanted, rtol=1e-6):
                        return True
    return False


@pytest.mark.parametrize(
    ("policy", "readable"), [("smallest_cell = 1", True), ("", False)], ids=["off", "on"]
)
def test_a_patient_with_a_rare_code_can_be_read_only_with_the_policy_off(federation, readable, policy):
    record, seed = [61.5, 43.25, 55.125, 38.75, 49.5, 58.375], 20 + 3 * readable
    tables = {
        name: [row | {"rare": 0} for row in patients(150, seed=seed + at, blank=0)]
        for at, name in enumerate(federation.agents)
    }
    tables["north"][0] = dict(zip(tables["north"][0], ["planted", *record, 1], strict=True))
    for name in tables:
        federation.set_policy(name, policy)
    study = f"planted-{readable}"
    federation.create_study(study, tables, method="macomss", raw_scale=True)
    view = finished(federation.run(study))
    assert _patient_from_the_totals(federation, view.id, record) is readable
    assert any("north withheld rare" in warning for warning in view.warnings) is not readable


def test_a_withheld_column_is_reported_filled_and_returned(federation, tables):
    federation.set_policy("north", 'never_release = ["pulse"]')
    federation.create_study("withheld", tables, method="gaussian")
    view = finished(federation.run("withheld"))
    trust = federation.admin.model("withheld", view.version).summary.trust
    presence = {(item.site, item.column): item.presence for item in trust}
    assert (presence["north", "pulse"], presence["west", "sodium"]) == ("withheld", "absent")
    for given, done in zip(tables["north"], federation.completed("north", "withheld"), strict=True):
        assert done["pulse"] == given["pulse"] if given["pulse"] else float(done["pulse"]) > 0


def test_one_changed_row_is_held_back_but_a_rerun_and_a_nightly_load_go_through(federation, tables):
    federation.create_study("nightly", tables, method="macomss")
    finished(federation.run("nightly"))
    finished(federation.run("nightly"))
    edited = [tables["south"][0] | {"age": "77.7"}, *tables["south"][1:]]
    federation.load("south", "nightly", edited)
    view = finished(federation.run("nightly"))
    assert [site.site for site in view.participants if site.resent] == ["south"]
    assert federation.admin.model_file("nightly", 3) == federation.admin.model_file("nightly", 2)
    federation.load("south", "nightly", edited + patients(40, seed=8))
    assert finished(federation.run("nightly")).version == 4
    assert federation.admin.model_file("nightly", 4) != federation.admin.model_file("nightly", 3)


def test_a_manual_site_previews_approves_and_runs_on_the_frozen_table(federation, tables):
    federation.set_policy("south", 'approval = "manual"')
    federation.create_study("manual", tables, method="macomss")
    state, run = federation.folders["south"], federation.admin.start("manual").id
    eventually(lambda: (now := federation.admin.status(run)).cause and now.awaited == ("south",))
    assert federation.admin.status(run).cause == "Site south has not approved the run."

    preview = site_command("preview", "manual", "--state", state)
    assert "about 200 rows" in preview
    assert "Only sites north and south contribute to the columns sodium, lactate" in preview
    assert not [e for e in federation.tap.of(run, "offer") if e.site == "south"]

    federation.load("south", "manual", tables["south"] + patients(90, seed=9))
    site_command("approve", run, "--state", state)
    finished(federation.outcome(run))
    assert len(federation.completed("south", "manual")) == 200

    run = federation.admin.start("manual").id
    eventually(lambda: federation.admin.status(run).cause)
    site_command("decline", "manual", "--state", state)
    assert "declined" in federation.outcome(run).left_out["south"]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("most_rounds = 1", "passed 1 rounds"),
        ("fewest_sites = 4", "at least 4 sites"),
        ("fewest_contributors = 2", "Fewer than 2 sites contribute to the totals"),
        ("most_rounds = nonsense", "error of its own"),
    ],
)
def test_the_policy_keeps_a_site_out_and_says_which_rule(federation, tables, policy, cause):
    federation.set_policy("west", policy)
    study = "rule-" + digest(policy.encode())[:8]
    federation.create_study(study, tables, method="macomss")
    view = federation.run(study)
    if view.state == "failed":  # some totals were made with it, and the rest would show its own
        assert view.cause.startswith("Site west") and cause in view.cause and "may_sit_out" in view.cause
    else:
        assert cause in view.left_out["west"]
        assert not [e for e in federation.tap.of(view.id, "share") if e.site == "west"]


def test_the_ledger_holds_every_message_and_says_which_totals_hide_little(federation, tables):
    federation.create_study("ledger", tables, method="macomss")
    view = finished(federation.run("ledger"))
    state = federation.folders["west"]
    entered = [entry.release for entry in Ledger(State(state)).entries() if entry.release.run == view.id]
    sent = [e for e in federation.tap.exchanges if view.id in e.target and e.site == "west" and e.body]
    assert Counter(release.digest for release in entered) == Counter({digest(e.body) for e in sent})
    assert {total.contributors for release in entered for total in release.totals} == {1, 3}
    assert [(group.sites, group.names) for group in view.exposed_columns] == [
        (("north", "south"), ("sodium", "lactate"))
    ]
    assert any(line.startswith("Only site west contributes to the totals") for line in view.disclosures)
    assert view.participants[2].bytes_sent == sum(release.bytes for release in entered[:-1])

    shown = site_command("ledger", "--run", view.id, "--state", state)
    assert "alone" in shown and "The ledger is intact" in shown
    original = (path := state / "ledger.jsonl").read_bytes()
    path.write_bytes(original.replace(b'"contributors":1', b'"contributors":3', 1))
    shown = macomss("site", "ledger", "--state", state)
    path.write_bytes(original)
    assert shown.returncode == 1 and "has been altered" in shown.stderr


def test_no_id_or_cell_reaches_the_wire_the_coordinator_or_a_log(federation):
    tables = {
        name: patients(120, seed=30 + at, prefix="MRN-SECRET") for at, name in enumerate(federation.agents)
    }
    for rows in tables.values():
        for at, row in enumerate(rows):
            row["ward"] = "AB"[at % 2]
    tables["north"][0] |= {"age": "987.654321", "ward": "Leprosarium"}
    tables["north"][1] |= {"pulse": "haemolysed"}
    federation.create_study("secrets", tables)
    finished(federation.run("secrets"))

    wire = [
        part
        for e in federation.tap.exchanges
        for part in (f"{e.target}{e.headers}".encode(), e.body, e.reply)
    ]
    files = [path for path in federation.coordinator.folder.iterdir() if path.is_file()]
    files += [agent.log for agent in federation.agents.values()]
    assert b"share sent" in files[-1].read_bytes()
    for content in wire + [path.read_bytes() for path in files]:
        for secret in (
            b"MRN-SECRET",
            b"987.654321",
            struct.pack("<d", 987.654321),
            b"Leprosarium",
            b"haemolysed",
        ):
            assert secret not in content
    assert federation.completed("north", "secrets")[0]["age"] == "987.654321"
    for child in (federation.coordinator, *federation.agents.values()):
        assert all(
            {"time", "level", "event"} <= json.loads(line).keys()
            for line in child.log.read_text().splitlines()
        )


def test_keys_and_data_are_readable_by_their_owner_only_and_runs_leave_nothing_behind(federation, tables):
    federation.create_study("modes", tables, method="macomss")
    finished(federation.run("modes"))
    north = federation.folders["north"]
    eventually(lambda: not any((north / "runs").iterdir()))
    modes = modes_in(north) | modes_in(federation.coordinator.folder)
    assert {"identity.key", "values.f64", "coordinator.db", "admin.token"} <= {path.name for path in modes}
    assert [path for path, mode in modes.items() if mode & 0o077] == []
