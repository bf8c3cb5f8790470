"""The tables behind the site's exact releases, in any study, so that no two differ by only a few rows.

Of each it keeps a 64-bit hash of every row, over the columns that were released, and one of its id.
"""

import time
from collections.abc import Collection, Sequence
from functools import cache

import numpy as np
import safetensors.numpy

from macomss.columns.names import match
from macomss.numerics.arrays import Bools, Ints, Keys
from macomss.options import Frozen
from macomss.protocol.secure.files import locked, write_private
from macomss.protocol.secure.keys import digest
from macomss_site.release.policy import Policy, RuleError
from macomss_site.store.state import State, read_record, write_record
from macomss_site.tables import Snapshot

_DAY = 86400.0


class _Release(Frozen):
    table: str  # the snapshot's digest
    rows: int
    columns: tuple[str, ...]


class _RecentRuns(Frozen):
    started: dict[str, float]  # by the run's exchange key, which the coordinator cannot choose


class History:
    def __init__(self, state: State) -> None:
        self._folder, self._lock = state.folder / "releases", state.lock("releases")
        self._runs_file = state.folder / "recent-runs.json"

    def check(self, table: Snapshot, policy: Policy) -> None:
        """Refuse a table that nearly equals one that was released."""
        least = policy.fewest_changed_rows
        names = [column.name for column in table.columns]
        digests = cache(table.row_digests)
        for path in self._folder.glob("*.json"):
            past = read_record(_Release, path)
            if past is None or past.table == table.digest or abs(past.rows - table.rows) >= least:
                continue
            places = match(past.columns, names)
            # Where a column or the hashes are gone, the row counts still say something.
            if None in places or not path.with_suffix(".safetensors").exists():
                changed = abs(past.rows - table.rows)
            else:
                before = safetensors.numpy.load(path.with_suffix(".safetensors").read_bytes())["rows"]
                changed = changed_rows(before, digests(tuple(names[at] for at in places if at is not None)))
            if 0 < changed < least:
                raise RuleError(
                    f"Its table differs from one that it released before in fewer than {least} rows, "
                    "and the difference of the two releases would reveal those rows.",
                    f"Wait until {least} or more rows have changed, or load the earlier table again. "
                    "Meanwhile the site's current model can fill the changed rows.",
                )

    def record(self, table: Snapshot, columns: Sequence[str], policy: Policy) -> None:
        """Before a run's first share. It checks again, since another study may have released meanwhile."""
        release = _Release(table=table.digest, rows=table.rows, columns=tuple(columns))
        path = self._folder / f"{digest(release.model_dump_json().encode())[:32]}.json"
        with locked(self._lock):
            if not path.exists():
                self.check(table, policy)
                rows = safetensors.numpy.save({"rows": table.row_digests(columns), "keys": table.keys()})
                write_private(path.with_suffix(".safetensors"), rows)
                write_record(path, release)

    def forget(self, table: Snapshot, gone: Bools) -> None:
        """Replace these rows' hashes by random ones, which still count as rows that have changed.

        A table that is gone whole may come back, so its releases are then known by their row counts.
        """
        names, keys = [column.name for column in table.columns], table.keys()[gone]
        digests = cache(lambda columns: table.row_digests(columns)[gone])
        with locked(self._lock):
            for path in self._folder.glob("*.safetensors"):
                arrays = safetensors.numpy.load(path.read_bytes())
                if "keys" in arrays:
                    found = np.isin(arrays["keys"], keys)
                else:  # written by release 0.1
                    past = read_record(_Release, path.with_suffix(".json"))
                    places = match(past.columns if past else (), names)
                    shared = tuple(names[at] for at in places if at is not None)
                    found = np.isin(arrays["rows"], digests(shared))
                if found.any() and gone.all():
                    path.unlink()
                elif found.any():
                    noise = np.random.default_rng().integers(0, 2**64, len(found), np.uint64)
                    blurred = {name: np.where(found, noise, each) for name, each in arrays.items()}
                    write_private(path, safetensors.numpy.save(blurred))

    def prune(self, kept: int, *, spared: Collection[str]) -> None:
        """Keep the hashes of the newest few releases, and of the tables with these digests. 0 keeps all."""
        with locked(self._lock):
            records = sorted(self._folder.glob("*.json"), key=lambda path: path.stat().st_mtime_ns)
            for path in records[:-kept] if kept else ():
                hashes = path.with_suffix(".safetensors")
                if hashes.exists() and (past := read_record(_Release, path)) and past.table not in spared:
                    hashes.unlink()

    def count_run(self, key: str, policy: Policy) -> None:
        now = time.time()
        with locked(self._lock):
            recent = read_record(_RecentRuns, self._runs_file) or _RecentRuns(started={})
            others = {run: at for run, at in recent.started.items() if at > now - _DAY and run != key}
            if len(others) >= policy.most_runs_per_day:
                raise RuleError(
                    f"It has been in {policy.most_runs_per_day} runs within a day, the most that it allows.",
                    "Run again later, or have its operator raise most_runs_per_day in the policy.",
                )
            write_record(self._runs_file, _RecentRuns(started=others | {key: now}))


def changed_rows(before: Keys | Ints, after: Keys | Ints) -> int:
    """Rows added or rows removed, whichever is more. An edited row is one of each."""
    _, places = np.unique(np.concatenate([before, after]), return_inverse=True)
    surplus = np.bincount(places, weights=np.repeat([-1.0, 1.0], [len(before), len(after)]))
    return int(max(surplus[surplus > 0].sum(), -surplus[surplus < 0].sum()))
