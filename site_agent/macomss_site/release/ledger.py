"""The record of everything that the site has released. An entry is on disk before its message is sent.

Each line is {"hash": H, "entry": E}, where H is the SHA-256 of E's text and E holds the H of the line before.
The head, a second file, names the last line, so that cutting off the end shows too.
Each request is kept beside the ledger, under the hash that its entry gives.
"""

import gzip
import os
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from typing import BinaryIO, Literal

from macomss.errors import FormatError
from macomss.options import Frozen, added
from macomss.protocol.secure.files import locked, storing, write_private
from macomss.protocol.secure.keys import digest
from macomss.protocol.wire.exposure import Exposure
from macomss.protocol.wire.fields import parse
from macomss_site.store.state import State, read_record, write_record

_ENTRY_AT = len('{"hash":"","entry":') + 64


class LedgerError(FormatError):
    """The ledger is not as the agent wrote it."""


class ReleasedTotal(Frozen):
    name: str
    shape: tuple[int, ...]
    contributors: int


class Release(Frozen):
    kind: Literal["hold", "offer", "share", "receipt", "refusal"]
    study: str | None
    run: str
    digest: str  # SHA-256 of the message's body
    bytes: int
    round: int | None = None
    request: str | None = None  # SHA-256 of the request that was answered or refused, which is kept whole
    statistics: tuple[str, ...] = ()
    totals: tuple[ReleasedTotal, ...] = ()
    columns: tuple[str, ...] = ()  # those released, for an offer; those shifted, for a receipt
    withheld: tuple[str, ...] = ()
    exposed_columns: tuple[Exposure, ...] = ()  # with a run's first share
    text: str | None = None  # of a hold or a refusal; with an offer, the analysis that it agrees to
    attempt: int = added(0)  # of a run that began again without a site
    epsilon: float | None = added(None)  # of a private run
    run_cost: float | None = added(None)  # as ρ: what the run has cost each patient in it so far
    spent: float | None = added(None)  # as ρ: all of the site's private releases so far


class Entry(Frozen):
    version: Literal[1, 2] = 2
    number: int
    at: datetime
    previous: str
    release: Release


class Head(Frozen):
    entries: int = 0
    hash: str = "0" * 64


class _Pruned(Frozen):
    before: int = 0  # the requests of earlier entries are gone


class Ledger:
    def __init__(self, state: State) -> None:
        self.file = state.folder / "ledger.jsonl"
        self._head_file, self._lock = state.folder / "ledger.head", state.lock("ledger")
        self._requests = state.folder / "requests"

    def append(self, release: Release, request: bytes | None = None) -> None:
        with locked(self._lock), storing(self.file):
            if request is not None and not (path := self._requests / f"{digest(request)}.gz").exists():
                write_private(
                    path, gzip.compress(request, compresslevel=1 if len(request) < 1 << 20 else 0, mtime=0)
                )
            head = self._head()
            if not self._head_file.exists():
                write_private(self._head_file, _padded(head))
            with os.fdopen(os.open(self.file, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
                line, end = _last_line(file)
                last = self._read_line(line, "Its last entry")[1] if line else Head()
                if last.entries < head.entries or (last.entries == head.entries and last != head):
                    raise self._damaged(f"Entry {head.entries} is missing or was replaced")
                entry = Entry(
                    number=last.entries + 1, at=datetime.now(UTC), previous=last.hash, release=release
                )
                text = entry.model_dump_json().encode()
                file.truncate(end)  # a crash may have left half a line, whose message was never sent
                file.seek(end)
                file.write(_line(text))
                file.flush()
                os.fsync(file.fileno())
            # In place and unflushed, which is far quicker. A head that lags behind does no harm.
            with self._head_file.open("r+b") as head_file:
                head_file.write(_padded(Head(entries=entry.number, hash=digest(text))))

    def entries(self) -> Iterator[Entry]:
        """Every entry, each checked against the chain. Read to the end, this verifies the ledger."""
        return (entry for entry, _ in self._walk())

    def releases_in(self, run: str) -> list[Release]:
        """Only that run's entries are parsed and checked, so this stays quick as the ledger grows."""
        mark = f'"run":"{run}"'.encode()
        return [self._read_line(line, "An entry")[0].release for line in self._lines() if mark in line]

    def request(self, entry: Entry) -> bytes | None:
        """The one that an entry answers. Entries of version 1, and of runs long past, have only its hash."""
        if entry.version == 1 or entry.release.request is None or entry.number < self._pruned().before:
            return None
        try:
            data = gzip.decompress((self._requests / f"{entry.release.request}.gz").read_bytes())
        except (OSError, EOFError, zlib.error):
            data = b""
        if digest(data) != entry.release.request:
            raise self._damaged(
                f"The request of entry {entry.number}, in {self._requests.name}, is missing or changed"
            )
        return data

    def prune_requests(self, runs: int) -> None:
        """Keep the requests of this many runs, the newest, once a tenth more have gathered. 0 keeps all."""
        with locked(self._lock):
            lines = islice(self._lines(), max(self._pruned().before - 1, 0), None) if runs else ()
            entries = [self._read_line(line, "An entry")[0] for line in lines]
            firsts = sorted({entry.release.run: entry.number for entry in reversed(entries)}.values())
            if len(firsts) <= runs + runs // 10:
                return
            write_record(self._requests / "pruned.json", _Pruned(before=firsts[-runs]))
            needed = {entry.release.request for entry in entries if entry.number >= firsts[-runs]}
            for name in {entry.release.request for entry in entries} - needed:
                (self._requests / f"{name}.gz").unlink(missing_ok=True)

    def _pruned(self) -> _Pruned:
        return read_record(_Pruned, self._requests / "pruned.json") or _Pruned()

    def _lines(self) -> Iterator[bytes]:
        with suppress(FileNotFoundError), self.file.open("rb") as file:
            yield from (line for line in file if line.endswith(b"\n"))

    def spent(self) -> float:
        """Each private entry gives the running total, so only the last is parsed."""
        last = deque(filter(lambda line: b'"spent":' in line, self._lines()), maxlen=1)
        return (self._read_line(last[0], "Its last private entry")[0].release.spent or 0.0) if last else 0.0

    def verify(self) -> Head:
        last = Head()
        for entry, last in self._walk():  # noqa: B007
            self.request(entry)
        return last

    def _walk(self) -> Iterator[tuple[Entry, Head]]:
        with locked(self._lock):
            head, last = self._head(), Head()
        for line in self._lines():
            label = f"Entry {last.entries + 1}"
            entry, this = self._read_line(line, label)
            if (entry.number, entry.previous) != (last.entries + 1, last.hash):
                raise self._damaged(f"{label} does not follow from the entry before it")
            if this.entries == head.entries and this != head:
                raise self._damaged(f"{label} is not the one that {self._head_file.name} names")
            yield entry, (last := this)
        if last.entries < head.entries:
            raise self._damaged(f"It ends at entry {last.entries} of {head.entries}")

    def _head(self) -> Head:
        head = read_record(Head, self._head_file)
        if head is None and self.file.exists():
            raise self._damaged(f"{self._head_file.name} is missing")
        return head or Head()

    def _read_line(self, line: bytes, label: str) -> tuple[Entry, Head]:
        text = line[_ENTRY_AT:-2]
        if line != _line(text):
            raise self._damaged(f"{label} does not match its hash")
        entry = parse(Entry, text, what=f"{label} of {self.file.name}")
        return entry, Head(entries=entry.number, hash=digest(text))

    def _damaged(self, finding: str) -> LedgerError:
        return LedgerError(
            f"The site's ledger has been altered. {finding}. Restore {self.file.name} and "
            f"{self._head_file.name} from a backup, or move both aside to begin a new ledger."
        )


def _padded(head: Head) -> bytes:
    return head.model_dump_json().ljust(127).encode() + b"\n"


def _line(text: bytes) -> bytes:
    return b'{"hash":"%s","entry":%s}\n' % (digest(text).encode(), text)


def _last_line(file: BinaryIO) -> tuple[bytes, int]:
    """The last whole line, and the place where it ends."""
    size, span = file.seek(0, os.SEEK_END), 1 << 14
    while True:
        start = file.seek(max(0, size - span))
        tail = file.read()
        end = tail.rfind(b"\n") + 1
        begin = tail.rfind(b"\n", 0, max(end - 1, 0)) + 1
        if begin or not start:
            return tail[begin:end], start + end
        span *= 4
