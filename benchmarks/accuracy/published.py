"""The authors' own results: means over 100 replicates, from the result files of Tan et al. (2025).

Source: github.com/Tan-jianbin/Macomss, MIT licence. published.csv holds the settings that are rerun here.
"""

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.accuracy.scenarios import Scenario
from benchmarks.accuracy.trials import Sample

_REPLICATES = 100


@dataclass(frozen=True)
class Published:
    nmse: float
    nmse_se: float
    auc: float

    def nmse_gap(self, ours: Sample) -> float:
        """Ours less theirs, in standard errors of the difference."""
        return float((ours.mean("nmse") - self.nmse) / np.hypot(ours.se("nmse"), self.nmse_se))

    def auc_gap(self, ours: Sample) -> float:
        """The same. Their spread is not at hand, so ours stands in for it."""
        return float((ours.mean("auc") - self.auc) / (ours.se("auc") * np.sqrt(1 + ours.count / _REPLICATES)))


@cache
def published() -> dict[Scenario, dict[str, Published]]:
    results: dict[Scenario, dict[str, Published]] = {}
    with Path(__file__).with_suffix(".csv").open(newline="") as file:
        for row in csv.DictReader(file):
            scenario = Scenario(int(row["scenario"]), int(row["n"]), int(row["p"]), float(row["noise"]))
            figures = (float(row[name] or "nan") for name in ("nmse", "nmse_se", "auc"))
            results.setdefault(scenario, {})[row["method"]] = Published(*figures)
    return results
