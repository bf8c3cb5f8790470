"""The limit on failed log-ins."""

import logging
import math
import threading
import time
from collections import OrderedDict

from macomss.protocol.limits import FAILED_LOG_IN_SECONDS, FAILED_LOG_INS
from macomss_coordinator.errors import LockedOutError

log = logging.getLogger(__name__)

_MOST_ADDRESSES = 10_000


class Lockout:
    def __init__(self) -> None:
        self._failures: OrderedDict[str, list[float]] = OrderedDict()
        self._lock = threading.Lock()

    def check(self, address: str) -> None:
        with self._lock:
            recent = self._failures.get(address, [])
            if len(recent) < FAILED_LOG_INS:
                return
            left = math.ceil(recent[0] + FAILED_LOG_IN_SECONDS - time.monotonic())
        if left > 0:
            raise LockedOutError(
                f"Too many wrong tokens came from this address. Try again in {left} seconds.",
                headers={"Retry-After": str(left)},
            )

    def count_failure(self, address: str) -> None:
        log.warning("wrong token", extra={"address": address})
        with self._lock:
            recent = self._failures.pop(address, [])
            self._failures[address] = [*recent, time.monotonic()][-FAILED_LOG_INS:]
            if len(self._failures) > _MOST_ADDRESSES:
                self._failures.popitem(last=False)
