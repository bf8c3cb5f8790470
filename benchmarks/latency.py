"""Imputing one new row of 100 columns over HTTP, against a health check of the same agent.

    python -m benchmarks.latency [--requests N] [--method NAME]...

The two requests alternate on one kept-alive connection. `http.client` sends them, since a heavier client adds
the same time to both and would flatter the ratio.
"""

import argparse
import json
import statistics
import tempfile
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.federation import synthetic_sites
from macomss.options import FitOptions
from macomss.protocol.wire.admin import NewRun, NewStudy
from macomss_cli.local.federation import LocalFederation, exit_on_signals
from macomss_cli.terminal.listings import listing
from macomss_site import Client

COLUMNS = 100
TARGET = 3.0

_WARM_UP = 100


def seconds(connection: HTTPConnection, path: str, body: bytes | None, headers: dict[str, str]) -> float:
    start = time.perf_counter()
    connection.request("GET" if body is None else "POST", path, body, headers)
    response = connection.getresponse()
    content = response.read()
    elapsed = time.perf_counter() - start
    if response.status != 200 or b"null" in content:
        raise SystemExit(f"{path} did not give a complete answer: {content[:300]!r}")
    return elapsed


def medians(url: str, token: str, bodies: list[bytes]) -> tuple[float, float]:
    """Of a health check and of an imputation."""
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=120)) as connection:
        pairs = [
            (
                seconds(connection, "/v1/health", None, {}),
                seconds(connection, "/v1/studies/latency/impute", body, headers),
            )
            for body in bodies
        ]
    health, impute = zip(*pairs[_WARM_UP:], strict=True)
    return statistics.median(health), statistics.median(impute)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--method", action="append", choices=["auto", "macomss", "factor", "gaussian"])
    arguments = parser.parse_args()
    frames = synthetic_sites(8000, COLUMNS)
    new_rows = frames["anchor-1"].sample(arguments.requests + _WARM_UP, with_replacement=True, seed=0)
    bodies = [json.dumps(row).encode() for row in new_rows.to_dicts()]
    lines = []
    with exit_on_signals(), LocalFederation(Path(tempfile.mkdtemp()), temporary=True) as federation:
        for name in frames:
            (federation.add_site(name) / "policy.toml").write_text('version = 2\nexact = "allow"')
            federation.start_agent(name, "--no-write", api=True)
        federation.admin.create_study(NewStudy(name="latency", sites=tuple(frames), exact=True))
        agents = {
            name: (
                federation.agents[name].url(),
                (federation.folders[name] / "api.token").read_text().strip(),
            )
            for name in frames
        }
        for name, (url, token) in agents.items():
            with Client(url, "latency", token=token) as agent:
                agent.load(frames[name])
        for method in arguments.method or ["auto", "macomss", "factor", "gaussian"]:
            federation.finish(federation.admin.start("latency", NewRun(options=FitOptions(method=method))).id)
            health, impute = medians(*agents["anchor-1"], bodies)
            verdict = "met" if impute <= TARGET * health else "missed"
            lines.append(
                (method, f"{health * 1e3:.2f}", f"{impute * 1e3:.2f}", f"{impute / health:.2f}", verdict)
            )
    listing(("Method", "Health (ms)", "One row (ms)", "Ratio", f"At most {TARGET:g}"), lines, empty="")


if __name__ == "__main__":
    main()
