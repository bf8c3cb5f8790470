"""Long polling: requests wait on the event loop, and any thread can wake them."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress


class LongPoll:
    def __init__(self) -> None:
        self._waiters: set[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = set()
        self._lock = threading.Lock()
        self._closed = False

    def notify(self) -> None:
        with self._lock:
            for loop, event in self._waiters:
                with suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(event.set)

    def close(self) -> None:
        """Let every waiter go, now and from now on."""
        self._closed = True
        self.notify()

    async def until(self, ready: Callable[[], bool], *, seconds: float) -> None:
        """Return once `ready()`, which must not block, or when the time is up."""
        event = asyncio.Event()
        waiter = (asyncio.get_running_loop(), event)
        with self._lock:
            self._waiters.add(waiter)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while not (self._closed or ready()):
                        await event.wait()
                        event.clear()
        finally:
            with self._lock:
                self._waiters.discard(waiter)
