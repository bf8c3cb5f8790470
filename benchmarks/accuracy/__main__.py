"""Rerun the paper's experiments and the checks of accuracy; write tables.md and the plots.

python -m benchmarks.accuracy [EXPERIMENT...] [--full] [--cases FOLDER] [--out FOLDER]
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.accuracy import downstream, draws, inference, privacy, protocol, real, recovery
from benchmarks.accuracy.cases import find_cases
from benchmarks.accuracy.report import Report
from benchmarks.accuracy.trials import Trials
from macomss.errors import InputError

_SYNTHETIC, _REAL = ("recovery", "scenarios", "inference"), ("cases", "privacy", "draws", "protocol")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help=f"of {', '.join(_SYNTHETIC + _REAL)}; default all",
    )
    add("--full", action="store_true", help="the replicates of docs/evidence.md, not a twentieth of them")
    add("--times", type=int, default=1, metavar="N", help="multiply the replicates by N")
    add("--cases", type=Path, metavar="FOLDER", help=f"the real cases, for {', '.join(_REAL)}")
    add(
        "--miceforest", action="store_true", help="run miceforest and R's mice on the cases too: minutes each"
    )
    add("--out", type=Path, default=Path("out/accuracy"), metavar="FOLDER", help="default %(default)s")
    add("--resume", action="store_true", help="keep the trials that --out already holds")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    chosen = options.experiments or _SYNTHETIC + (_REAL if options.cases else ())
    for name in chosen:
        if name not in _SYNTHETIC + _REAL:
            parser.error(f"There is no experiment '{name}'. Choose from {', '.join(_SYNTHETIC + _REAL)}.")
        if name in _REAL and not options.cases:
            parser.error(f"The experiment '{name}' needs real tables. Give their folder with --cases.")
    if options.times < 1:
        parser.error("--times must be 1 or more.")
    try:
        cases = find_cases(options.cases) if options.cases else []
        options.out.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        parser.error(str(error))
    journal = options.out / "trials.jsonl"
    if not options.resume:
        journal.unlink(missing_ok=True)
    trials = Trials(share=options.times * (1 if options.full else 0.05), journal=journal)
    report, knn_rows = Report(options.out), 20_000 if options.full else 2000
    experiments: dict[str, Callable[[], None]] = {
        "recovery": lambda: recovery.run(trials, report),
        "scenarios": lambda: downstream.run(trials, report),
        "inference": lambda: inference.run(trials, report),
        "cases": lambda: real.run(trials, report, cases, knn_rows=knn_rows, slow_peers=options.miceforest),
        "privacy": lambda: privacy.run(trials, report, cases),
        "draws": lambda: draws.run(trials, report, cases),
        "protocol": lambda: protocol.run(trials, report, cases),
    }
    for name in chosen:
        experiments[name]()
    print(f"The tables and plots are in {options.out}.")


if __name__ == "__main__":
    main()
