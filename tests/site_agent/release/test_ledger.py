"""The ledger shows any edit."""

import hashlib
import json

import pytest

from macomss_site.release.ledger import Ledger, LedgerError, Release
from macomss_site.store.state import State


def release(number, *, columns=()):
    return Release(
        kind="share", study="s", run="r", round=number, digest="0" * 64, bytes=100, columns=columns
    )


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger(State(tmp_path))
    for number in (1, 2, 3):
        ledger.append(release(number, columns=("a long line" * 10,) * 200))
    return ledger


def rehashed(line):
    entry = json.dumps(json.loads(line)["entry"] | {"at": "2001-01-01T00:00:00Z"})
    return f'{{"hash":"{hashlib.sha256(entry.encode()).hexdigest()}","entry":{entry}}}\n'


@pytest.mark.parametrize(
    ("edit", "finding"),
    [
        (lambda a, b, c: [a, b.replace('"bytes":100', '"bytes":101'), c], "Entry 2 does not match its hash"),
        (lambda a, b, c: [a, rehashed(b), c], "Entry 3 does not follow"),
        (lambda a, b, c: [a, b, rehashed(c)], "Entry 3 is not the one"),
        (lambda a, b, c: [a, c], "Entry 2 does not follow"),
        (lambda a, b, c: [b, a, c], "Entry 1 does not follow"),
        (lambda a, b, c: [a, b], "ends at entry 2 of 3"),
        (lambda a, b, c: [], "ends at entry 0 of 3"),
    ],
)
def test_an_edited_ledger_fails_verification(ledger, edit, finding):
    assert ledger.verify().entries == 3
    ledger.file.write_text("".join(edit(*ledger.file.read_text().splitlines(keepends=True))))
    with pytest.raises(LedgerError, match=finding):
        ledger.verify()


def test_a_shortened_ledger_cannot_be_covered_by_new_entries(ledger):
    ledger.file.write_text("".join(ledger.file.read_text().splitlines(keepends=True)[:2]))
    with pytest.raises(LedgerError, match="Entry 3 is missing"):
        ledger.append(release(4))


def test_a_missing_head_fails_verification(ledger):
    ledger.file.with_name("ledger.head").unlink()
    with pytest.raises(LedgerError, match="head is missing"):
        ledger.verify()


def test_half_a_line_from_a_crash_is_dropped(ledger):
    with ledger.file.open("a") as file:
        file.write('{"hash":"abc')
    assert ledger.verify().entries == 3
    ledger.append(release(4))
    assert [entry.release.round for entry in ledger.entries()] == [1, 2, 3, 4]
