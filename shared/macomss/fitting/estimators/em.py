"""The loop that both EM estimators run: extrapolate, and stop when the steps are lost in sampling error."""

from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from macomss.fitting.rounds import Steps
from macomss.model.predictors.factor import Factor
from macomss.model.predictors.gaussian import Gaussian
from macomss.numerics.arrays import Floats
from macomss.statistics.folds import Parts

_TOLERANCE = 0.1  # standard errors


class EM(ABC):
    """A fit in progress. It can be paused to be compared with others, and go on with more rows."""

    def __init__(self, parts: Parts | None) -> None:
        self.parts = parts
        self.change: float | None = None  # the last step, in standard errors
        self._anderson = Anderson()

    @property
    @abstractmethod
    def fit(self) -> Gaussian | Factor: ...

    @abstractmethod
    def step(self, stage: str) -> Steps[None]:
        """One round: an E step at the sites and an M step here."""

    @property
    def converged(self) -> bool:
        return self.change is not None and self.change < _TOLERANCE

    def widen(self) -> None:
        """Go on with all rows."""
        self.parts, self.change = None, None
        self._anderson.retarget()

    def run(self, stage: str, rounds: int) -> Steps[None]:
        for _ in range(rounds):
            if self.converged:
                return
            yield from self.step(stage)


class Anderson:
    """Anderson acceleration: extrapolate to the fixed point that the last few steps point at."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._differences: deque[tuple[Floats, Floats]] = deque(maxlen=12)

    def retarget(self) -> None:
        """The fixed point has moved, but the slow directions are the same, so what is known of them stays."""
        self._last = None

    def leap(self, before: Floats, after: Floats) -> Floats:
        """What to add to `after`, the result of one plain step from `before`."""
        step = after - before
        if self._last:
            if step @ step > 2 * (self._last[1] @ self._last[1]):
                self._differences.clear()
            self._differences.append((after - self._last[0], step - self._last[1]))
        self._last = after, step
        if not self._differences:
            return np.zeros_like(after)
        points, steps = (np.array(each) for each in zip(*self._differences, strict=True))
        gram = steps @ steps.T
        # The ridge keeps rounding error in the totals from being amplified.
        gram += np.diag(1e-3 * np.diag(gram) + 1e-20)
        return np.asarray(-np.linalg.solve(gram, steps @ step) @ points)
