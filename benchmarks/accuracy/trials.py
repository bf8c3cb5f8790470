"""Seeded replicates of a trial, written down as they finish so that a stopped benchmark can resume."""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from macomss.numerics.arrays import Floats

Measures = Mapping[str, float]
Trial = Callable[[np.random.Generator], Measures]


class Sample:
    """What the replicates of one trial measured."""

    def __init__(self, replicates: Sequence[Measures]) -> None:
        self._replicates = replicates
        self.count = len(replicates)

    def values(self, measure: str) -> Floats:
        return np.array([replicate[measure] for replicate in self._replicates])

    def mean(self, measure: str) -> float:
        return float(self.values(measure).mean())

    def se(self, measure: str) -> float:
        return float(self.values(measure).std(ddof=1) / np.sqrt(self.count))

    def text(self, measure: str, digits: int = 3) -> str:
        return f"{self.mean(measure):.{digits}f} ± {self.se(measure):.{digits}f}"


class Trials:
    """`share` scales every count of replicates. With no `journal`, nothing is written."""

    def __init__(self, *, share: float = 1.0, journal: Path | None = None) -> None:
        self._share, self._journal = share, journal
        self._done: dict[str, Measures] = {}
        if journal and journal.exists():
            # The last piece is empty, or a line that an interruption cut short.
            lines = journal.read_text(encoding="utf-8").split("\n")[:-1]
            journal.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
            self._done = dict(map(json.loads, lines))

    def repeat(self, setting: object, method: str, trial: Trial, replicates: int) -> Sample:
        """The seeds depend on the setting and not on the method, so every method sees the same tables."""
        seed = zlib.crc32(repr(setting).encode())

        def replicate(number: int) -> Measures:
            random = np.random.default_rng([seed, number])
            return self.once(setting, f"{method}, replicate {number}", lambda: trial(random))

        return Sample([replicate(number) for number in range(max(2, round(replicates * self._share)))])

    def once(self, setting: object, method: str, measure: Callable[[], Measures]) -> Measures:
        key = f"{setting!r}: {method}"
        if key not in self._done:
            self._done[key] = {name: float(value) for name, value in measure().items()}
            if self._journal:
                with self._journal.open("a", encoding="utf-8") as file:
                    file.write(json.dumps([key, self._done[key]]) + "\n")
        return self._done[key]
