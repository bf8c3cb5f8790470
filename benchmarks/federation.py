"""A federated run on three agents that are already up, against the same fit in one process.

    python -m benchmarks.federation [--rows N] [--columns N] [--method NAME]...

Both sides start from the same loaded tables. They end once with each site's model, and once with its
completed table and mask written as Parquet. The federated time runs from the run's start to the last receipt,
with secure sums and the default policy.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from macomss.columns.schema import Schema
from macomss.numerics.parallel import thread_count
from macomss.options import FillOptions, FitOptions
from macomss.pooled import fit_tables
from macomss.protocol.wire.admin import NewRun, NewStudy, RunView
from macomss_cli.local.federation import LocalFederation, exit_on_signals
from macomss_cli.terminal.listings import listing, size
from macomss_site.results.folder import write_outputs
from macomss_site.site import Site
from macomss_site.tables import Snapshot

Result = TypeVar("Result")

STUDY = "benchmark"


def synthetic_sites(rows: int, columns: int) -> dict[str, pl.DataFrame]:
    """Rank 10 plus noise, 10% blank. Two anchors hold half the rows; the third lacks half the columns."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(10, columns))
    shapes = {"anchor-1": (rows // 4, columns), "anchor-2": (rows // 4, columns)}
    shapes["partial"] = (rows - 2 * (rows // 4), columns // 2)
    frames = {}
    for site, (height, width) in shapes.items():
        values = random.normal(size=(height, 10)) @ loadings[:, :width] + random.normal(size=(height, width))
        values[random.random(values.shape) < 0.1] = np.nan
        frames[site] = pl.DataFrame(
            values, schema=[f"x{j}" for j in range(width)], orient="row", nan_to_null=True
        )
    return frames


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def set_up(federation: LocalFederation, rows: int, columns: int) -> dict[str, Snapshot]:
    frames, tables = synthetic_sites(rows, columns), {}
    for name in frames:
        (federation.add_site(name) / "policy.toml").write_text('version = 2\nexact = "allow"')
    federation.admin.create_study(NewStudy(name=STUDY, sites=tuple(frames), exact=True))
    for name, frame in frames.items():
        frame.write_parquet(file := federation.folder / f"{name}.parquet")
        with closing(Site(federation.folders[name])) as site:
            site.load(STUDY, [file])
            site.tables.freeze(STUDY, copy := federation.folder / f"pooled-{name}")
        tables[name] = Snapshot(copy)
    return tables


def run(federation: LocalFederation, options: FitOptions) -> RunView:
    return federation.finish(federation.admin.start(STUDY, NewRun(options=options)).id)


def in_one_process(tables: dict[str, Snapshot], options: FitOptions, out: Path | None) -> None:
    models = fit_tables(tables, Schema(), options)
    if out is not None:
        for site, table in tables.items():
            write_outputs(table, models[site], out, FillOptions())


def compare(
    federation: LocalFederation, tables: dict[str, Snapshot], method: str, out: Path | None, repeats: int
) -> tuple[object, ...]:
    options, pooled, federated = FitOptions.model_validate({"method": method}), [], []
    for _ in range(repeats):
        pooled.append(timed(partial(in_one_process, tables, options, out))[0])
        seconds, view = timed(partial(run, federation, options))
        federated.append(seconds)
    traffic = "; ".join(
        f"{s.site} {size(s.bytes_sent)} / {size(s.bytes_received)}" for s in view.participants
    )
    times = (f"{min(pooled):.2f} s", f"{min(federated):.2f} s", f"{min(federated) / min(pooled):.2f}")
    return method, "tables" if out else "models", *times, len(view.rounds), traffic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=126_579)
    parser.add_argument("--columns", type=int, default=438)
    parser.add_argument("--method", action="append", help="default: macomss and auto")
    parser.add_argument(
        "--repeats", type=int, default=3, help="the best time counts, so the first may warm up"
    )
    arguments = parser.parse_args()

    lines = []
    with (
        exit_on_signals(),
        LocalFederation(Path(tempfile.mkdtemp(prefix="macomss-")), temporary=True) as federation,
    ):
        tables = set_up(federation, arguments.rows, arguments.columns)
        for out in (None, federation.folder / "pooled"):
            for name in tables:
                federation.start_agent(name, *(() if out else ("--no-write",)))
            lines += [
                compare(federation, tables, method, out, arguments.repeats)
                for method in arguments.method or ("macomss", "auto")
            ]
            for agent in federation.agents.values():
                agent.stop()
    print(f"{arguments.rows:,} × {arguments.columns}, synthetic; {thread_count()} threads in each process")
    listing(
        ("method", "up to", "one process", "federated", "ratio", "rounds", "sent / received"), lines, empty=""
    )


if __name__ == "__main__":
    main()
