"""Shapes that could cost far more than their size: a block in one table, sparse rows, many sites."""

from functools import partial

import numpy as np
import polars as pl

from benchmarks.speed.timing import report, seconds, threads
from benchmarks.tables import FULL_COLUMNS, FULL_ROWS, batches, pooled, two_sites
from macomss import Imputer


def many_sites(count: int) -> dict[str, pl.DataFrame]:
    """Synthetic. Each has 100 rows, and its own three quarters of 30 columns."""
    random = np.random.default_rng(0)
    values = np.vstack([observed for _, observed in batches(100 * count, 30, part=0, rank=3)])
    frames = (pl.DataFrame(part, orient="row", nan_to_null=True) for part in np.split(values, count))
    return {
        f"site-{at}": frame[:, np.flatnonzero(random.random(30) < 0.75).tolist()]
        for at, frame in enumerate(frames)
    }


def measure() -> None:
    rows = FULL_ROWS // 10
    print(f"{rows:,} × {FULL_COLUMNS}, and sites of 100 × 30; fit and fill on 1 thread")
    sites = two_sites(rows, FULL_COLUMNS)
    sparse = np.vstack([observed for _, observed in batches(rows, 100, part=0)])
    usual = sparse.copy()
    sparse = np.where(np.random.default_rng(0).random(sparse.shape) < 0.78, np.nan, sparse)
    with threads(1):
        Imputer().fit_transform(many_sites(3))  # loads the kernels
        apart, whole, dense, thin, few, many = (
            seconds(partial(Imputer().fit_transform, data), 1)
            for data in (sites, pooled(sites), usual, sparse, many_sites(30), many_sites(90))
        )
    report("one table with a block, over its two sites", whole / apart, most=1.25, detail=f"{whole:.1f} s")
    report("100 columns, 80% blank over 10% blank", thin / dense, detail=f"{thin:.1f} s")
    report("90 sites that differ, over 30", many / few, most=3.5, detail=f"{many:.1f} s")
