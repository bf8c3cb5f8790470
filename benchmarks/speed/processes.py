"""Whole commands: what a first run spends on compiling, and a federation of a hundred agents."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.speed.cliffs import many_sites
from benchmarks.speed.timing import report, seconds


def _command(folder: Path, cache: Path, *arguments: object) -> float:
    """Seconds, with the compiled kernels kept in `cache`."""
    command = [sys.executable, "-m", "macomss_cli", *map(str, arguments)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    run = partial(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True)
    return seconds(run, 1)


def _files(folder: Path, count: int) -> list[Path]:
    (own := folder / f"{count}-sites").mkdir()
    for name, frame in many_sites(count).items():
        frame.write_csv(own / f"{name}.csv")
    return sorted(own.iterdir())


def measure() -> None:
    print(f"Sites of 100 × 30, each with its own columns; {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory(prefix="macomss-bench-") as name:
        folder, compiling = Path(name), {}
        files = _files(folder, 4)
        for verb in ("impute", "simulate"):
            first, second = (
                _command(folder, folder / verb, verb, *files, "--out", f"{verb}-{turn}") for turn in (1, 2)
            )
            compiling[verb] = first - second
        few, many = (
            _command(folder, folder / "simulate", "simulate", *_files(folder, count), "--out", f"out-{count}")
            for count in (25, 100)
        )
    alone, together = compiling.values()
    report(
        "compiling in 4 agents, over 1 process", together / alone, detail=f"{together:.0f} s, {alone:.0f} s"
    )
    report("100 agents, over 25", many / few, detail=f"{many:.0f} s")
