"""python -m benchmarks.speed [PART...] [--cases FOLDER]"""

import argparse
import os
import platform
import subprocess
import sys
from importlib import import_module
from pathlib import Path

_OWN = ("full_size", "cliffs", "processes", "small", "peers", "sketch", "streaming", "analysis")
_PROGRAMS = ("federation", "latency")  # these start processes, and have options of their own


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed and memory, as ratios measured in one run.")
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(_OWN + _PROGRAMS)}; default all"
    )
    parser.add_argument("--cases", type=Path, help="the folder of real cases, which `peers` needs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*_OWN, *_PROGRAMS}:
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    for part in arguments.parts or _OWN + _PROGRAMS:
        if part in _PROGRAMS:
            subprocess.run([sys.executable, "-m", f"benchmarks.{part}"], check=True)
        elif part != "peers":
            import_module(f"benchmarks.speed.{part}").measure()
        elif arguments.cases:
            import_module("benchmarks.speed.peers").measure(arguments.cases)
        else:
            print("The peers are skipped: they need --cases FOLDER.")


if __name__ == "__main__":
    main()
