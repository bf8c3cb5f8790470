"""Bodies that come in pieces."""

import re
import socket
from contextlib import closing

import pytest

from macomss.protocol.limits import MAX_MESSAGE_BYTES
from macomss.protocol.secure.keys import Identity, digest
from macomss.protocol.wire.address import Address, RefusedError, UnreachableError
from macomss.protocol.wire.admin import NewInvitation, NewStudy
from macomss.protocol.wire.from_site import RunWish
from macomss.protocol.wire.signing import PIECES_HEADER, present_key
from macomss_cli.coordinator.client import Admin
from macomss_coordinator.errors import ConflictError, RequestError
from macomss_coordinator.resources import uploads
from macomss_site.release.link import Link
from tests.support.federation import eventually
from tests.support.networks import Relay, relay
from tests.support.released import Release

BODY = b'{"options": null}'


def send(link, piece, offset, whole=BODY):
    link._call("PUT", f"pieces/{digest(whole)}?offset={offset}", piece)


def finish(link, whole=BODY):
    headers = {PIECES_HEADER: "1", "Content-Type": "application/json"}
    return link._signed("POST", "studies/study/runs", b"", digest(whole), headers, MAX_MESSAGE_BYTES)


def status(call, *arguments):
    with pytest.raises(RefusedError) as caught:
        call(*arguments)
    return caught.value.status


def test_pieces_count_only_when_whole_signed_and_the_sites_own(served):
    north, south = served.join("north"), served.join("south")
    served.admin.create_study(NewStudy(name="study", sites=("north", "south")))
    assert status(send, north, BODY[5:], 5) == 409  # as after a restart of the coordinator
    send(north, BODY[:5], 0)
    assert status(finish, north) == 401
    send(north, long := bytes(MAX_MESSAGE_BYTES), 0, long + b" ")
    send(north, b" ", len(long), long + b" ")
    assert status(finish, north, long + b" ") == 413
    for offset in (0, 0, 9, 9):
        send(north, BODY[offset : offset + 9], offset)
    assert status(finish, south) == 409
    assert served.admin.runs() == []
    finish(north)
    assert [run.started_by for run in served.admin.runs()] == ["site north"]


class HangsUpOnLargeBodies(Relay):
    def greet(self):
        length = re.search(rb"Content-Length: (\d+)", self.connection.recv(4096, socket.MSG_PEEK))
        if length and int(length[1]) > 1 << 20:
            raise ConnectionAbortedError


def test_after_a_proxy_hangs_up_the_next_attempt_is_in_pieces(served):
    identity, padded = served.join("north").identity, BODY + b" " * (2 << 20)
    served.admin.create_study(NewStudy(name="study", sites=("north",)))
    with (
        relay(HangsUpOnLargeBodies, int(served.url.rpartition(":")[2])) as proxy,
        closing(Link(Address(url=f"http://127.0.0.1:{proxy.port}"), lambda: identity)) as link,
    ):
        with pytest.raises(UnreachableError):
            link._call("POST", "studies/study/runs", padded)
        link._call("POST", "studies/study/runs", padded)
    assert len(served.admin.runs()) == 1


def test_a_coordinator_of_release_0_1_gets_the_body_whole(tmp_path):
    state, identity = tmp_path / "hub", Identity()
    with Release(tmp_path / "release").start("coordinator", "serve", "--port", 0, "--state", state) as old:
        try:
            eventually((state / "url").exists)
            address = Address(url=(state / "url").read_text().strip())
            with (
                closing(Admin(address, (state / "admin.token").read_text().strip())) as admin,
                closing(Link(address, lambda: identity)) as link,
            ):
                link.join(admin.invite(NewInvitation(site="north")).token, present_key(identity))
                admin.create_study(NewStudy(name="study", sites=("north",)))
                link._most_at_once = 9
                assert link.start_run("study", RunWish()).state == "offering"
        finally:
            old.kill()


def test_a_sites_pieces_take_bounded_room_for_a_bounded_time(monkeypatch):
    monkeypatch.setattr(uploads, "MAX_ARRAY_BYTES", 10)
    held = uploads.Uploads()
    for site, name in [("south", "a"), ("north", "a"), ("north", "b")]:
        held.add(site, name, 0, bytes(6))
    with pytest.raises(RequestError, match="longer than the limit"):
        held.add("north", "b", 6, bytes(6))
    with pytest.raises(ConflictError):
        held.take("north", "a")
    held.drop_abandoned()
    assert held.take("south", "a") == bytes(6)
    monkeypatch.setattr(uploads, "IDLE_SECONDS", 0)
    held.drop_abandoned()
    with pytest.raises(ConflictError):
        held.take("north", "b")
