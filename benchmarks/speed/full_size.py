"""The paper's table size in memory, against one dense XᵀX of that shape."""

from functools import partial

import numpy as np

from benchmarks.speed.timing import report, seconds, threads
from benchmarks.tables import FULL_COLUMNS, FULL_ROWS, pooled, two_sites
from macomss import Imputer


def measure() -> None:
    for counts in (False, True):
        kind = "425 of them sparse counts" if counts else "all continuous"
        print(f"{FULL_ROWS:,} × {FULL_COLUMNS} columns, {kind}; fit and fill in memory")
        sites = two_sites(FULL_ROWS, FULL_COLUMNS, counts=counts)
        paper, auto = Imputer("macomss"), Imputer("auto")
        with threads(1):
            dense = np.nan_to_num(table := pooled(sites))
            gram = seconds(partial(np.matmul, dense.T, dense))
            del dense
            one = seconds(partial(paper.fit_transform, sites))
            whole = seconds(partial(Imputer("macomss").fit_transform, table))
            del table
            automatic = seconds(partial(auto.fit_transform, sites), 1)
            private = seconds(partial(Imputer(epsilon=3).fit_transform, sites), 1)
            fill, draw = (
                seconds(partial(auto.transform, sites)),
                seconds(partial(auto.draws, sites, 2), 1) / 2,
            )
        with threads(2):
            two = seconds(partial(paper.fit_transform, sites))
        report("one Gram, 1 thread, seconds", gram)
        report("macomss, 1 thread, in Grams", one / gram, most=3, detail=f"{one:.2f} s")
        report("macomss on one table, in Grams", whole / gram, most=3.5, detail=f"{whole:.2f} s")
        report("macomss, speed-up on 2 threads", one / two, least=1.5, detail=f"{two:.2f} s")
        report("auto, 1 thread, in Grams", automatic / gram, most=22, detail=f"{automatic:.1f} s")
        report("private auto, 1 thread, in Grams", private / gram, most=28, detail=f"{private:.1f} s")
        report("ten draws, in fills", 10 * draw / fill, most=30, detail=f"one takes {draw:.1f} s")
        report("macomss, rounds", paper.summary_.rounds, most=5)
        report("auto, rounds", auto.summary_.rounds, most=40)
