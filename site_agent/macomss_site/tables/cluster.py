"""Work on a Dask cluster whose workers share the site's file system."""

import copyreg
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from numba.core.registry import CPUDispatcher

from macomss.errors import MacomssError, MissingExtraError

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 10.0
WORKERLESS_SECONDS = 120.0


class ClusterError(MacomssError):
    """The Dask cluster cannot do the work."""


def cluster_map(address: str, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on the cluster, in order. Dask repeats a lost worker's tasks, so `work` must allow that."""
    try:
        import distributed
    except ImportError:
        raise MissingExtraError("--scheduler", "dask") from None
    dask: Any = distributed
    copyreg.pickle(CPUDispatcher, _by_name)
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {address}. Check that it is running."
        ) from error
    try:
        ahead = 2 * max(2, sum(client.nthreads().values()))  # finished results wait in the workers' memory
        pending: deque[Any] = deque()
        for item in items:
            pending.append(client.submit(work, item, pure=False))
            if len(pending) > ahead:
                yield _result(client, pending.popleft())
        while pending:
            yield _result(client, pending.popleft())
    except FileNotFoundError as error:
        raise ClusterError(
            f"A worker at {address} cannot see the table's folder. Keep it on a file system that all workers "
            "share."
        ) from error
    except PermissionError as error:
        raise ClusterError(
            f"A worker at {address} may not open the table's folder, which only its owner can. Run the "
            "workers as the same user as the site."
        ) from error
    except (dask.KilledWorker, dask.CancelledError, dask.comm.CommClosedError, ImportError) as error:
        raise ClusterError(
            f"The Dask cluster at {address} failed ({type(error).__name__}). Check that its workers have "
            "enough memory and this release of macomss."
        ) from error
    finally:
        client.close()


def _by_name(kernel: Any) -> Any:
    """Sent by value, a kernel would lose its cache of machine code, and each worker would compile it."""
    return kernel.__qualname__ if kernel.__module__.startswith("macomss.") else kernel.__reduce__()


def _result(client: Any, future: Any) -> Any:
    """Dask would wait for ever for a worker to join."""
    last_staffed = time.monotonic()
    while True:
        try:
            return future.result(timeout=min(5.0, WORKERLESS_SECONDS))
        except TimeoutError:
            if future.status == "error":
                raise
            if client.nthreads():
                last_staffed = time.monotonic()
            elif time.monotonic() - last_staffed > WORKERLESS_SECONDS:
                raise ClusterError("The Dask cluster has no workers. Start one, then try again.") from None
