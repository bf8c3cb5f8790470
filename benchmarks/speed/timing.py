"""Timing on a stated number of threads, and the line that reports it."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  loaded, so that the limit reaches its BLAS too
from threadpoolctl import threadpool_limits


@contextmanager
def threads(count: int) -> Iterator[None]:
    os.environ["MACOMSS_THREADS"] = str(count)
    try:
        with threadpool_limits(count), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        del os.environ["MACOMSS_THREADS"]


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best wall-clock time."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def report(
    what: str, value: float, *, most: float | None = None, least: float | None = None, detail: str = ""
) -> None:
    verdict = ""
    if most is not None:
        verdict = f"target ≤ {most:g}: {'met' if value <= most else 'MISSED'}"
    elif least is not None:
        verdict = f"target ≥ {least:g}: {'met' if value >= least else 'MISSED'}"
    print(f"  {what:<52}{value:>9.3g}  {verdict:<22}{detail}".rstrip(), flush=True)
