"""Invitations that carry the coordinator's address and pin its certificate."""

import json
import os
import shutil
import signal
import ssl
from contextlib import closing, contextmanager

import httpx
import pytest

from macomss.errors import FormatError, InputError
from macomss.protocol.wire.address import Address, UnreachableError
from macomss.protocol.wire.admin import NewInvitation, Revocation
from macomss.protocol.wire.invitations import read_invitation, write_invitation
from macomss_cli.coordinator.client import Admin
from macomss_cli.coordinator.invitations import invite_missing
from macomss_cli.coordinator.self_signed import AUTHORITY_FILE, self_signed
from macomss_cli.local.children import Child
from macomss_cli.site.setup import enrol
from macomss_site.site import Site
from macomss_site.store.state import State
from tests.support.federation import eventually, macomss, patients, write_csv
from tests.support.networks import free_port, write_certificates
from tests.support.paths import ROOT
from tests.support.released import Release

SAMPLE = (ROOT / "tests/formats/samples/invitation-v1.txt").read_text().strip()


@contextmanager
def serving(state, *flags, host="127.0.0.1"):
    """An admin of a new coordinator, who has only its folder to go by."""
    port = free_port()
    url = f"https://{host}:{port}"
    child = Child(
        "The coordinator",
        state,
        ("coordinator", "serve", "--port", port, "--address", url, *flags),
        leave_clean=None,
    )
    try:
        address = Address(url=child.url(), ca_file=state / "pinned.pem")
        with closing(Admin(address, (state / "admin.token").read_text().strip())) as admin:
            admin.url, admin.state = url, state
            yield admin
    finally:
        child.kill()


@pytest.fixture(autouse=True)
def direct(monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost")


@pytest.fixture(scope="module")
def admin(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("hub"), "--self-signed") as admin:
        yield admin


def invite(admin, site):
    return admin.invite(NewInvitation(site=site)).token


def join(folder, invitation, url=None, ca_file=None):
    return enrol(folder, url, invitation, None, ca_file, False, wait=0)


def is_member(folder):
    with closing(Site(folder)) as site:
        return site.link.studies().studies == ()


def test_the_sample_opens_even_when_mail_has_wrapped_it():
    token, address = read_invitation("\r\n ".join(SAMPLE[at : at + 70] for at in range(0, len(SAMPLE), 70)))
    assert (token, address.url) == ("macomss-invitation-" + "0" * 64, "https://coordinator.example.org:8470")
    assert address.trust().cert_store_stats()["x509_ca"] == 1
    assert write_invitation(token, address) == SAMPLE


def test_the_sample_of_a_site_that_joined_by_it_opens(tmp_path):
    shutil.copy(ROOT / "tests/formats/samples/site-pinned-v1.json", tmp_path / "site.json")
    assert State(tmp_path).membership().coordinator == read_invitation(SAMPLE)[1]


def test_a_damaged_or_newer_invitation_is_named(tmp_path):
    for text in (SAMPLE[:100], SAMPLE[:-9], SAMPLE[:300] + SAMPLE[308:]):
        with pytest.raises(InputError, match="cut short"):
            join(tmp_path, text)
    with pytest.raises(FormatError, match="newer release"):
        join(tmp_path, SAMPLE.replace("-v1-", "-v2-"))
    with pytest.raises(InputError, match="--coordinator URL"):
        join(tmp_path, read_invitation(SAMPLE)[0])
    with pytest.raises(InputError, match="--allow-http"):  # refused on its text, before any dialling
        join(tmp_path, write_invitation("token", Address(url="http://coordinator.invalid")))
    assert list(tmp_path.iterdir()) == []


def test_only_the_pinned_authority_is_trusted(admin, tmp_path, monkeypatch):
    token, address = read_invitation(invite(admin, "pinning"))
    other = write_invitation(token, Address(url=address.url, pinned=read_invitation(SAMPLE)[1].pinned))
    monkeypatch.setenv("SSL_CERT_FILE", str(admin.state / "pinned.pem"))
    with pytest.raises(UnreachableError, match="not from the authority that the invitation pins"):
        join(tmp_path, other)
    assert join(tmp_path, other, ca_file=admin.state / "pinned.pem").site == "pinning"


def test_the_certificate_passes_strict_checks_and_its_keys_stay_private(admin):
    context = ssl.create_default_context(cafile=admin.state / "pinned.pem")
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    assert httpx.get(f"{admin.url}/v1/health", verify=context, trust_env=False).status_code == 200
    assert {file.stat().st_mode & 0o777 for file in admin.state.glob("*.key")} == {0o600}
    assert "PRIVATE" not in (admin.state / "pinned.pem").read_text()


def test_a_certificate_lasts_until_its_names_change_and_a_damaged_authority_is_not_replaced(tmp_path):
    made = [(file.read_text(), pin) for file, pin in (self_signed(tmp_path, [host]) for host in "aab")]
    assert made[0] == made[1] != made[2] and made[0][1] == made[2][1]
    (tmp_path / AUTHORITY_FILE).write_text("damaged")
    with pytest.raises(FormatError, match="Restore it"):
        self_signed(tmp_path, ["b"])


def test_a_pin_outlives_a_move_and_the_old_invitation_does_not_undo_the_move(tmp_path):
    with serving(tmp_path / "hub", "--self-signed") as admin:
        join(tmp_path / "site", invitation := invite(admin, "north"))
    with serving(tmp_path / "hub", "--self-signed", host="localhost") as admin:
        join(tmp_path / "site", invitation, url=admin.url)
        assert join(tmp_path / "site", invitation).coordinator.url == admin.url
        assert is_member(tmp_path / "site")


def test_an_address_that_nothing_listens_on_is_warned_of(tmp_path):
    with serving(tmp_path, "--self-signed", host="coordinator.invalid"):  # which is never dialled
        assert "correct --host or --port" in (tmp_path / "process.log").read_text()


def test_a_private_authority_is_pinned_and_its_certificates_can_be_renewed(tmp_path):
    write_certificates(tmp_path)
    flags = (
        "--tls-cert",
        tmp_path / "cert.pem",
        "--tls-key",
        tmp_path / "key.pem",
        "--tls-ca",
        tmp_path / "ca.pem",
    )
    with serving(tmp_path / "hub", *flags, host="localhost") as admin:
        join(tmp_path / "site", invite(admin, "north"))
        write_certificates(tmp_path)
        assert is_member(tmp_path / "site")


def test_release_0_1_joins_with_it_and_goes_on_after_an_upgrade(admin, tmp_path):
    (file := tmp_path / "invitation").write_text(invite(admin, "old"))
    flags = ("--coordinator", admin.url, "--ca-file", admin.state / "pinned.pem", "--invitation-file", file)
    release = Release(tmp_path / "release")
    release.environment["no_proxy"] = "127.0.0.1"
    release.python("-m", "macomss_cli", "site", "join", "--state", tmp_path / "site", *flags)
    assert join(tmp_path / "site", file.read_text()).site == "old" and is_member(tmp_path / "site")


def test_a_study_invites_only_the_sites_that_need_it(admin, tmp_path):
    for name in ("sent", "revoked"):
        invite(admin, name)
    admin.invite(NewInvitation(site="expired", hours=1e-9))
    admin.revoke(Revocation(name="revoked"))
    invite_missing(admin, ["sent", "revoked", "expired", "../St Anne"], tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        "..%2FSt%20Anne.invitation",
        "expired.invitation",
    ]
    assert join(tmp_path / "site", (tmp_path / "expired.invitation").read_text()).site == "expired"
    with pytest.raises(InputError, match="too alike"):
        invite_missing(admin, ["twin", "Twin"], tmp_path)


def test_an_outcome_that_could_be_modelled_is_warned_of_at_both_ends(admin, tmp_path):
    at = ("--state", admin.state)
    made = macomss("coordinator", "create-study", "s", "--site", "north", "--invitations", tmp_path, *at)
    assert "No column is kept" in made.stdout, made.stderr
    assert macomss("coordinator", "change-study", "s", "--keep", "died", *at).returncode == 0
    table = write_csv(tmp_path / "table.csv", patients(30, seed=1))
    flags = ("--no-api", "--invitation-file", tmp_path / "north.invitation", "--load", f"s={table}")
    agent = Child(
        "The site", tmp_path / "site", ("site", "serve", *flags, "--log-level", "info"), leave_clean=None
    )
    try:
        eventually(lambda: agent.check() or (agent.log.exists() and "connected" in agent.log.read_text()))
        os.kill(agent.process.pid, signal.SIGHUP)
        agent.process.terminate()
        agent.process.join(60)
        assert agent.process.exitcode == 0  # SIGHUP did not end it
    finally:
        agent.kill()
    assert ["died"] in [json.loads(line).get("columns") for line in agent.log.read_text().splitlines()]
