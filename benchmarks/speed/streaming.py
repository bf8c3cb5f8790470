"""Ten times the paper's size through `macomss impute`, from Parquet to Parquet. It needs 25 GB of disk."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from benchmarks.speed.timing import report
from benchmarks.tables import FULL_COLUMNS, FULL_ROWS, batches

# The peak of a child counts what it inherits at the fork, so a small process starts it.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def _write(folder: Path, rows: int) -> list[Path]:
    sites = [folder / "anchor", folder / "partial"]
    for part, site in enumerate(sites):
        site.mkdir(parents=True)
        for number, (_, observed) in enumerate(batches(rows // 2, FULL_COLUMNS, part=part)):
            frame = pl.from_numpy(observed, [f"x{j}" for j in range(observed.shape[1])]).fill_nan(None)
            frame.write_parquet(site / f"{number:04d}.parquet", compression="lz4")
    return sites


def _impute(sites: list[Path], out: Path, *flags: str) -> tuple[float, float]:
    """Seconds and peak gigabytes."""
    command = [sys.executable, "-m", "macomss_cli", "impute", *sites, "--out", out, *flags]
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", _MEASURED, *map(str, command)])
    elapsed = time.perf_counter() - start
    shutil.rmtree(out)
    return elapsed, int(peak) / 1e9


def measure() -> None:
    print(f"{10 * FULL_ROWS:,} rows against {FULL_ROWS:,}, from Parquet; {os.cpu_count()} threads")
    with tempfile.TemporaryDirectory(prefix="macomss-bench-") as name:
        folder = Path(name)
        small, large = _write(folder / "small", FULL_ROWS), _write(folder / "large", 10 * FULL_ROWS)
        for method in ("macomss", "auto"):
            (once, base), (tenfold, peak) = (
                _impute(sites, folder / "out", "--method", method) for sites in (small, large)
            )
            report(
                f"{method}, time ratio", tenfold / once, most=12, detail=f"{tenfold:.0f} s and {once:.1f} s"
            )
            report(f"{method}, peak GB", peak, most=1.5, detail=f"{base:.2f} GB at full size")
        drawing, peak = _impute(small, folder / "out", "--draws", "10")
        report("auto at full size, with ten draws over none", drawing / once, detail=f"{drawing:.0f} s")
        report("auto at full size, with ten draws, peak GB", peak)
