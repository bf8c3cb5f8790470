"""The commands of docs/federation.md, run as written: over TLS with a pinned certificate, through a proxy."""

import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from macomss.errors import InputError
from macomss.protocol.wire.address import Address
from tests.support.federation import COLUMNS, eventually, macomss, patients, read_csv, write_csv
from tests.support.networks import Tunnel, free_port, relay, without_proxies
from tests.support.paths import ROOT

PAGE = ROOT / "docs" / "federation.md"
# With 120 rows at north, noise would hide a column that south lacks about once in 500 runs.
TABLES = {"north": patients(600, seed=1), "south": patients(80, seed=2, columns=COLUMNS[:4])}


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    root = tmp_path_factory.mktemp("manual")
    (hub := root / "coordinator").mkdir()
    for name, rows in TABLES.items():
        write_csv(
            root / name / "admissions.csv", [row | {"died": str(at % 2)} for at, row in enumerate(rows)]
        )
        (root / name / "site.invitation").symlink_to(hub / "invitations" / f"{name}.invitation")
    port = free_port()
    url = f"https://localhost:{port}"
    plain = without_proxies()
    plain.pop("PYTHONDONTWRITEBYTECODE", None)  # else each of the many commands compiles the source again
    plain["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{plain['PATH']}"
    local = {"coordinator.example.org": "localhost", "0.0.0.0": "127.0.0.1", "8470": str(port), "8471": "0"}
    local["north.invitation"] = "site.invitation"
    output = {}
    with ExitStack() as stack:
        proxy = stack.enter_context(relay(Tunnel, port))
        plain["HTTPS_PROXY"] = f"http://127.0.0.1:{proxy.port}"
        places = {"the coordinator": [hub], "each site": [root / name for name in TABLES]}
        for place, serves, script in re.findall(
            r"```sh\n# At ([\w ]+)(, left running)?\n(.*?)```", PAGE.read_text(), re.S
        ):
            script = re.sub("|".join(map(re.escape, local)), lambda found: local[found[0]], script)
            for folder in places[place]:
                if serves:
                    server = stack.enter_context(
                        subprocess.Popen(["sh", "-c", f"exec {script}"], cwd=folder, env=plain)
                    )
                    stack.callback(server.terminate)
                    eventually(lambda: any(folder.glob("macomss-*/url")) or server.poll() is not None)  # noqa: B023
                    assert server.poll() is None
                else:
                    done = subprocess.run(
                        ["sh", "-ec", script],
                        cwd=folder,
                        env=plain,
                        capture_output=True,
                        text=True,
                        timeout=240,
                    )
                    assert done.returncode == 0, done.stderr
                    output[folder.name] = output.get(folder.name, "") + done.stdout

        def at(name, *arguments):
            return macomss(*arguments, cwd=root / name, env=plain)

        yield SimpleNamespace(root=root, url=url, output=output, proxy=proxy, at=at)


def one_line(done):
    assert done.returncode == 1
    (line,) = done.stderr.strip().splitlines()
    return line


def test_the_page_leads_from_invitation_to_completed_table(manual):
    for folder in ("macomss-site/completed/admissions", "results"):
        done = read_csv(manual.root / "south" / folder / "admissions.csv")
        assert len(done) == 80 and all(row[name] for row in done for name in COLUMNS)
    assert "The ledger is intact" in manual.output["south"]
    norths = re.search(r"Its fingerprint is (\S+)\.", manual.output["north"])[1]
    assert norths in manual.output["south"] and norths in manual.output["coordinator"]
    assert set(manual.proxy.asked) == {f"CONNECT {manual.url.removeprefix('https://')} HTTP/1.1\r\n"}


def test_the_page_does_not_model_the_outcome(manual):
    fetch = ("coordinator", "download-model", "admissions", "--version", 1, "--out", "model")
    assert manual.at("coordinator", *fetch).returncode == 0
    model = (manual.root / "coordinator" / "model").read_bytes()
    assert b"pulse" in model and b"died" not in model
    assert [row["died"] for row in read_csv(manual.root / "south/results/admissions.csv")] == ["0", "1"] * 40


def test_the_page_shows_a_difference_as_it_is_printed(manual):
    assert re.search(r"```text\n(.*?)```", PAGE.read_text(), re.S)[1] in manual.output["coordinator"]


def test_a_rotated_key_stops_runs_until_the_peer_accepts_it(manual):
    renewed = re.search(r"fingerprint is (\S+)\.", manual.at("north", "site", "rotate-key").stdout)[1]
    refused = manual.at("coordinator", "coordinator", "run", "admissions", "--method", "macomss")
    assert refused.returncode == 1 and "peer north has changed" in refused.stderr
    assert manual.at("south", "site", "accept-key", "north", renewed).returncode == 0
    assert "has model 2" in manual.at("north", "site", "run", "admissions").stdout


def test_joining_again_is_harmless(manual):
    key = manual.root / "north" / "macomss-site" / "identity.key"
    before, flags = (
        key.read_bytes(),
        ("--coordinator", manual.url, "--ca-file", "../coordinator/macomss-coordinator/pinned.pem"),
    )
    assert manual.at("north", "site", "join", *flags, "--invitation-file", "site.invitation").returncode == 0
    again = manual.at("north", "site", "join", *flags, "--invitation-file", "../south/site.invitation")
    assert "belongs to site north" in one_line(again)
    assert key.read_bytes() == before


def test_each_stumble_gets_one_clear_line(manual):
    join = ("site", "join", "--state", "new", "--invitation", "macomss-invitation-0", "--coordinator")
    assert "token is wrong" in one_line(manual.at("coordinator", "coordinator", "sites", "--token", "guess"))
    assert "--ca-file" in one_line(manual.at("north", *join, manual.url))
    assert "macomss site join" in one_line(manual.at("north", "site", "ledger", "--state", "elsewhere"))
    with socket.socket() as deaf:  # bound, so that the port is ours, and not listening
        deaf.bind(("127.0.0.1", 0))
        line = one_line(manual.at("north", *join, f"http://127.0.0.1:{deaf.getsockname()[1]}"))
    assert "cannot be reached" in line


def test_plain_http_beyond_loopback_needs_consent():
    """The check is on the text alone: nothing is dialled."""
    with pytest.raises(InputError, match="--allow-http"):
        Address(url="http://coordinator.invalid").checked()
    assert (
        Address(url="http://coordinator.invalid/", allow_http=True).checked() == "http://coordinator.invalid"
    )
    with pytest.raises(InputError, match="not a coordinator's address"):
        Address(url="coordinator.invalid:8470").checked()
