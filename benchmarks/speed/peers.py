"""`auto` on the real cases, beside pooled imputers with the settings that score best for them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from benchmarks.speed.timing import report, seconds, threads
from macomss import Imputer

_SMALLEST = 5000  # rows; below that, start-up costs decide
_KNN_ROWS = 20_000  # it is quadratic


def _miceforest(table: pd.DataFrame) -> None:
    from miceforest import ImputationKernel

    kernel = ImputationKernel(table, num_datasets=1, mean_match_candidates=0, random_state=0)
    kernel.mice(3, num_threads=1)
    kernel.complete_data()


def measure(cases: Path) -> None:
    for case in sorted(folder for folder in cases.iterdir() if (folder / "sites").is_dir()):
        files = sorted((case / "sites").glob("*.csv"))
        sites = {file.stem: pd.read_csv(file, index_col=0).drop(columns="outcome") for file in files}
        table = pd.concat(sites.values(), ignore_index=True).astype(np.float64)
        if len(table) < _SMALLEST:
            continue
        print(f"{case.name}, {len(table):,} × {table.shape[1]}; fit and fill on 1 thread")
        clipped = table.clip(table.quantile(0.005), table.quantile(0.995), axis=1)
        peers: list[tuple[str, Callable[[], object], float | None]] = [
            ("IterativeImputer", partial(IterativeImputer(random_state=0).fit_transform, clipped), 2.5),
            ("miceforest", partial(_miceforest, clipped), 20),
        ]
        if len(table) <= _KNN_ROWS:
            peers.append(("KNNImputer", partial(KNNImputer(n_neighbors=20).fit_transform, table), None))
        with threads(1):
            ours = seconds(partial(Imputer(fill="expected").fit_transform, sites))
            report("auto, seconds", ours)
            for name, work, least in peers:
                theirs = seconds(work, 3 if name == "IterativeImputer" else 1)
                report(f"speed-up over {name}", theirs / ours, least=least, detail=f"{theirs:.1f} s")
