"""Killing a federation's processes from the wiretap's threads, while the test follows a run."""

import threading

from tests.support.federation import eventually


class Kills:
    """Only `Admin.follow` rides out a coordinator's absence, so no kill falls on the calls around it."""

    def __init__(self, federation, planned):
        self._federation, self._planned, self._lock = federation, set(planned), threading.Lock()

    def strike(self, step, *children):
        """Restart them, if this step is planned and has not come before. Returns whether it did."""
        with self._lock:
            if step not in self._planned:
                return False
            self._planned.remove(step)
            for child in children:
                child.kill()
                child.start()
            return True

    def outcome(self, start):
        """The view of the run that `start` begins, once it has ended and every planned kill has come."""
        admin = self._federation.admin
        with self._lock:
            statuses = admin.follow(start().id)
            last = next(statuses)
        *_, last = last, *statuses
        assert last.state == "finished", last.cause
        eventually(lambda: not self._planned)  # the last receipt ends the run before the tap sees its reply
        with self._lock:
            self._federation.coordinator.url()
            return admin.run(last.id)
