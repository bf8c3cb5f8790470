"""The loop that both EM estimators run: extrapolate, and stop when the steps are lost in sampling error."""

from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from macomss.arrays import Floats
from macomss.estimators.steps import Steps
from macomss.predictors.factor import Factor
from macomss.predictors.gaussian import Gaussian
from macomss.statistics.folds import Parts


class Iteration(ABC):
    """A fit in progress. It can be paused to be compared with others, and go on with more rows."""

    def __init__(self, parts: Parts | None) -> None:
        self.parts = parts
        self.change: float | None = None  # the last step, in standard errors

    @property
    @abstractmethod
    def fit(self) -> Gaussian | Factor: ...

    @abstractmethod
    def step(self, stage: str) -> Steps[None]:
        """One round: an E step at the sites and an M step here."""

    @property
    def converged(self) -> bool:
        return self.change is not None and self.change < TOLERANCE

    def widen(self) -> None:
        """Go on with all rows."""
        self.parts, self.change = None, None

    def run(self, stage: str, rounds: int, tolerance: float | None = None) -> Steps[None]:
        for _ in range(rounds):
            if self.change is not None and self.change < (tolerance or TOLERANCE):
                return
            yield from self.step(stage)


TOLERANCE = 0.1


class Anderson:
    """Anderson acceleration: extrapolate to the fixed point that the last few steps point at."""

    def __init__(self) -> None:
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=8)

    def extrapolate(self, before: Floats, after: Floats) -> Floats:
        step = after - before
        if self._history and step @ step > 2 * (self._history[-1][1] @ self._history[-1][1]):
            self._history.clear()
        self._history.append((after, step))
        if len(self._history) == 1:
            return after
        points, steps = (np.diff(np.array(each), axis=0) for each in zip(*self._history, strict=True))
        gram = steps @ steps.T
        # The ridge keeps rounding error in the totals from being amplified.
        gram += np.diag(1e-4 * np.diag(gram) + 1e-20)
        return np.asarray(after - np.linalg.solve(gram, steps @ step) @ points)
