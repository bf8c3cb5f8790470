"""Pauses between attempts to reach the coordinator."""

import random
import threading

_FIRST, _LONGEST = 0.05, 10.0


class Backoff:
    def __init__(self, stop: threading.Event) -> None:
        self._stop, self._seconds = stop, _FIRST

    def reset(self) -> None:
        self._seconds = _FIRST

    def pause(self) -> None:
        # Growing slowly keeps the pause a small part of the outage; jitter keeps sites from moving in step.
        self._stop.wait(self._seconds * random.uniform(0.5, 1.0))
        self._seconds = min(_LONGEST, 1.2 * self._seconds)
