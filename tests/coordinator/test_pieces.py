"""Bodies that come in pieces."""

import pytest

from macomss.protocol.limits import MAX_MESSAGE_BYTES
from macomss.protocol.secure.keys import digest
from macomss.protocol.wire.address import RefusedError
from macomss.protocol.wire.admin import NewStudy
from macomss.protocol.wire.signing import PIECES_HEADER
from macomss_coordinator.errors import ConflictError, RequestError
from macomss_coordinator.resources import uploads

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
