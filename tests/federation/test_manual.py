"""The commands of docs/federation.md, run as written: over TLS with a private authority, through a proxy."""

import datetime
import os
import re
import select
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from macomss.errors import InputError
from macomss.protocol.wire.address import Address
from tests.support.federation import COLUMNS, eventually, macomss, patients, read_csv, write_csv
from tests.support.paths import ROOT

PAGE = ROOT / "docs" / "federation.md"
TABLES = {"north": patients(120, seed=1), "south": patients(80, seed=2, columns=COLUMNS[:4])}


def write_certificates(folder):
    now, authority_key = datetime.datetime.now(datetime.UTC), ec.generate_private_key(ec.SECP256R1())
    server_key = ec.generate_private_key(ec.SECP256R1())
    issuer = x509.Name.from_rfc4514_string("CN=Test authority")
    signs_certificates = x509.KeyUsage(*[False] * 5, True, True, False, False)
    for file, key, name, extensions in [
        ("ca.pem", authority_key, issuer, [x509.BasicConstraints(True, None), signs_certificates]),
        ("cert.pem", server_key, x509.Name([]), [x509.SubjectAlternativeName([x509.DNSName("localhost")])]),
    ]:
        day = datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            issuer, name, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=True)
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), False
        )
        (folder / file).write_bytes(
            builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
        )
    form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "key.pem").write_bytes(server_key.private_bytes(*form))


class Tunnel(socketserver.StreamRequestHandler):
    """A proxy that leads to the test's coordinator and nowhere else."""

    def handle(self):
        self.server.asked.append(self.rfile.readline().decode())
        while self.rfile.readline().strip():
            pass
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.target)) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {self.connection: far, far: self.connection}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                other[source].sendall(data)


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    root = tmp_path_factory.mktemp("manual")
    (hub := root / "coordinator").mkdir()
    write_certificates(hub)
    for name, rows in TABLES.items():
        shutil.copy(hub / "ca.pem", write_csv(root / name / "admissions.csv", rows).parent)
        (root / name / "site.invitation").symlink_to(hub / f"{name}.invitation")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    proxy = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel)
    proxy.daemon_threads, proxy.target, proxy.asked = True, port, []
    threading.Thread(target=proxy.serve_forever, daemon=True).start()

    url = f"https://localhost:{port}"
    plain = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    plain.pop("PYTHONDONTWRITEBYTECODE", None)  # else each of the many commands compiles the source again
    plain["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{plain['PATH']}"
    places = {
        "the coordinator": {hub: plain | {"MACOMSS_COORDINATOR_URL": url, "MACOMSS_CA_FILE": "ca.pem"}},
        "each site": {
            root / name: plain | {"HTTPS_PROXY": f"http://127.0.0.1:{proxy.server_address[1]}"}
            for name in TABLES
        },
    }
    local = {"coordinator.example.org": "localhost", "0.0.0.0": "127.0.0.1", "8470": str(port), "8471": "0"}
    output = {}
    with ExitStack() as stack:
        stack.callback(proxy.server_close)
        stack.callback(proxy.shutdown)
        for place, serves, script in re.findall(
            r"```sh\n# At ([\w ]+)(, left running)?\n(.*?)```", PAGE.read_text(), re.S
        ):
            script = re.sub("|".join(map(re.escape, local)), lambda found: local[found[0]], script)
            for folder, environment in places[place].items():
                if serves:
                    server = stack.enter_context(
                        subprocess.Popen(["sh", "-c", f"exec {script}"], cwd=folder, env=environment)
                    )
                    stack.callback(server.terminate)
                    eventually(lambda: any(folder.glob("macomss-*/url")) or server.poll() is not None)  # noqa: B023
                    assert server.poll() is None
                else:
                    done = subprocess.run(
                        ["sh", "-ec", script],
                        cwd=folder,
                        env=environment,
                        capture_output=True,
                        text=True,
                        timeout=240,
                    )
                    assert done.returncode == 0, done.stderr
                    output[folder.name] = output.get(folder.name, "") + done.stdout

        def at(name, *arguments):
            return macomss(
                *arguments,
                cwd=root / name,
                env=(places["the coordinator"] | places["each site"])[root / name],
            )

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


def test_a_rotated_key_stops_runs_until_the_peer_accepts_it(manual):
    renewed = re.search(r"fingerprint is (\S+)\.", manual.at("north", "site", "rotate-key").stdout)[1]
    refused = manual.at("coordinator", "coordinator", "run", "admissions", "--method", "macomss")
    assert refused.returncode == 1 and "peer north has changed" in refused.stderr
    assert manual.at("south", "site", "accept-key", "north", renewed).returncode == 0
    assert "has model 2" in manual.at("north", "site", "run", "admissions").stdout


def test_joining_again_is_harmless(manual):
    key = manual.root / "north" / "macomss-site" / "identity.key"
    before, flags = key.read_bytes(), ("--coordinator", manual.url, "--ca-file", "ca.pem")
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
