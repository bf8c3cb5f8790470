"""What each patient has spent, over all runs and studies. A charge is on disk before its answer can be read.

An answer is written under a pending name, then the charge is recorded with that name, and then the answer
takes its own. After a crash, the recorded one is completed and any other is dropped, having never been sent.
"""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pydantic import Field

from macomss.errors import FormatError
from macomss.numerics.arrays import Floats, Ints, Keys
from macomss.numerics.records import Indices, Vector, pack, unpack
from macomss.options import Frozen
from macomss.protocol.secure.files import locked, storing, sync, write_private
from macomss_site.release.policy import RuleError
from macomss_site.store.state import State

_FORMAT = 1
_RUNS_KEPT = 500


class Account(Frozen):
    """Amounts are ρ. A patient has spent `everyone` and what `spent` holds under their salted key."""

    salt: str
    patients: Indices  # sorted
    spent: Vector
    everyone: float = 0.0  # for tables without ids, and for releases that the site had forgotten
    total: float = 0.0  # of all releases
    offers: int = 0
    runs: dict[str, float] = Field(default_factory=dict)  # what recent runs have cost, by their exchange keys
    last: tuple[str, str] | None = None  # the last charge's answer: its pending name and its own

    def salted(self, keys: Keys) -> Ints:
        key, data = bytes.fromhex(self.salt), keys.astype("<u8").tobytes()
        digests = (
            hashlib.blake2b(data[at : at + 8], key=key, digest_size=8).digest()
            for at in range(0, len(data), 8)
        )
        return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)

    def spent_by(self, salted: Ints) -> Floats:
        at = np.searchsorted(self.patients, salted)
        known = np.append(self.patients, 0)[at] == salted
        return np.asarray(self.everyone + np.append(self.spent, 0.0)[at] * known)

    def charged(self, salted: Ints | None, rho: float, run: str) -> "Account":
        """None charges everyone."""
        runs = dict([*self.runs.items(), (run, self.runs.get(run, 0.0) + rho)][-_RUNS_KEPT:])
        changes: dict[str, object] = {"total": self.total + rho, "runs": runs}
        if salted is None:
            return self.model_copy(update=changes | {"everyone": self.everyone + rho})
        patients, places = np.unique(np.concatenate([self.patients, salted]), return_inverse=True)
        spent = np.bincount(places, np.concatenate([self.spent, np.full(len(salted), rho)]), len(patients))
        return self.model_copy(update=changes | {"patients": patients, "spent": spent.astype(np.float64)})

    def at_least(self, total: float) -> "Account":
        """Nobody knows who was in a forgotten release, so everyone is charged for it."""
        missing = max(total - self.total, 0.0)
        return self.model_copy(update={"total": self.total + missing, "everyone": self.everyone + missing})


class Budget:
    def __init__(self, state: State) -> None:
        self._folder, self._lock = state.folder, state.lock("budget")
        self._file = state.folder / "budget.safetensors"

    def read(self) -> Account:
        try:
            return unpack(Account, self._file.read_bytes(), kind="budget", version=_FORMAT)
        except FileNotFoundError:
            return Account(salt=secrets.token_hex(32), patients=np.zeros(0, np.int64), spent=np.zeros(0))
        except FormatError as error:
            raise RuleError(
                f"Its record of the patients' budgets cannot be read. {error}",
                f"Have its operator move {self._file.name} aside. All that the ledger shows is then charged "
                "to everyone.",
            ) from None

    @contextmanager
    def opened(self) -> Iterator[Account]:
        """The account, which nobody else changes meanwhile."""
        with locked(self._lock):
            account = self.read()
            if not self._file.exists():
                self.write(account)  # for its salt
            self._settle(account)
            yield account

    def write(self, account: Account, answer: tuple[Path, bytes] | None = None) -> None:
        """Inside `opened`. `answer` is what the new charge pays for: its file and its content."""
        if answer:
            pending = f"answer-{secrets.token_hex(8)}.pending"
            write_private(self._folder / pending, answer[1])
            account = account.model_copy(
                update={"last": (pending, answer[0].relative_to(self._folder).as_posix())}
            )
        write_private(self._file, pack(account, kind="budget", version=_FORMAT))
        self._settle(account)

    def _settle(self, account: Account) -> None:
        for path in self._folder.glob("answer-*.pending"):
            with storing(path):
                if account.last and path.name == account.last[0]:
                    target = self._folder / account.last[1]
                    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                    sync(path.replace(target).parent)
                else:
                    path.unlink()
