"""Hospital networks: proxies, private authorities, renewed certificates and limits on a request's size."""

import gc
import os
import signal
import socketserver
import ssl
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from macomss.errors import InputError
from macomss.protocol.wire.address import Address, RefusedError, UnreachableError
from macomss.protocol.wire.admin import NewStudy
from macomss_cli.coordinator.client import Admin
from macomss_site.release.joining import join
from macomss_site.store.state import State
from tests.support.federation import Federation, eventually, macomss
from tests.support.networks import Socks, Tunnel, free_port, nginx, relay, without_proxies, write_certificates


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in (*(os.environ.keys() - without_proxies()), "SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    """A coordinator whose certificate comes from a plain `openssl req -x509` authority."""
    folder, port = tmp_path_factory.mktemp("hub"), free_port()
    write_certificates(folder)
    flags = f"coordinator serve --state . --port {port} --tls-cert cert.pem --tls-key key.pem".split()
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen([sys.executable, "-m", "macomss_cli", *flags], cwd=folder, stderr=log) as process,
    ):
        try:
            eventually(lambda: (folder / "url").exists() or process.poll() is not None)
            url, token = f"https://localhost:{port}", (folder / "admin.token").read_text().strip()

            def tokens(url=url, **trust):
                with closing(Admin(Address(url=url, **trust), token)) as admin:
                    return admin.tokens()

            yield SimpleNamespace(
                folder=folder, port=port, url=url, process=process, tokens=tokens, ca=folder / "ca.pem"
            )
        finally:
            process.terminate()


@pytest.mark.parametrize(
    ("exempt", "url", "direct"),
    [
        ("[::1],fd00::/8, fe80::1%eth0,::", "https://hub.example.org", False),
        ("[::1],fd00::/8", "https://[fd00::7]:8470", True),
        ("[fd00::7]:8470", "https://[fd00::7]:8470", True),
        ("10.0.0.0/8", "https://10.1.2.3", True),
        ("10.0.0.0/8", "https://11.1.2.3", False),
        ("other .Example.org", "https://hub.example.org", True),
        ("*.example.org:443", "https://hub.example.org", True),
        ("example.org:8470", "https://hub.example.org", False),
        ("example.org,.", "https://counterexample.org", False),
        ("*", "https://hub.example.org", True),
        ("", "https://127.0.0.1:8470", True),
        ("", "http://localhost:8470", True),
    ],
)
def test_no_proxy_is_read_as_people_write_it(monkeypatch, exempt, url, direct):
    """On the text alone: nothing is dialled."""
    monkeypatch.setenv("ALL_PROXY", "proxy.invalid:3128")
    monkeypatch.setenv("NO_PROXY", exempt)
    assert Address(url=url).proxy() == (None if direct else "http://proxy.invalid:3128")


@pytest.mark.parametrize(
    "proxy", ["socks4://u:secret@p:1", "http://u:secret@p:port", "http://u:secret@[p", "http://1.2.3.999"]
)
def test_an_unusable_proxy_is_named_without_its_password(monkeypatch, proxy):
    monkeypatch.setenv("HTTPS_PROXY", proxy)
    with pytest.raises(InputError, match="HTTPS_PROXY does not name") as caught:
        Address(url="https://hub.invalid").proxy()
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("kind", "scheme"), [(Socks, "socks5h"), (Tunnel, "http")])
def test_an_admin_and_a_site_get_through_a_proxy(hub, monkeypatch, tmp_path, kind, scheme):
    with relay(kind, hub.port) as proxy:
        monkeypatch.setenv("ALL_PROXY", f"{scheme}://127.0.0.1:{proxy.port}")
        monkeypatch.setenv("NO_PROXY", "[::1],fd00::/8")
        flags = ("--state", hub.folder, "--coordinator", hub.url, "--ca-file", hub.ca)
        invitation = macomss("coordinator", "invite", scheme, *flags).stdout.strip()
        assert join(State(tmp_path), Address(url=hub.url, ca_file=hub.ca), invitation).site == scheme
        assert ["localhost" in asked for asked in proxy.asked] == [True, True]


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # httpcore leaves that socket to the collector
def test_a_proxy_that_does_not_speak_socks_gives_a_plain_error(hub, monkeypatch):
    class Web(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(99)
            self.request.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with relay(Web, None) as proxy, pytest.raises(UnreachableError, match="proxy variables"):
        monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{proxy.port}")
        hub.tokens()
    gc.collect()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the system's store is not OpenSSL's")
def test_the_systems_store_is_trusted(hub, monkeypatch):
    with pytest.raises(UnreachableError, match="--ca-file, or add it to the system's trust store"):
        hub.tokens()
    # The machine's own store is left alone: the call that loads it loads the test's authority.
    monkeypatch.setattr(
        ssl.SSLContext, "set_default_verify_paths", lambda context: context.load_verify_locations(hub.ca)
    )
    assert hub.tokens()


def test_a_plain_openssl_authority_is_accepted_under_the_defaults_of_python_3_13(hub, monkeypatch):
    def strict(*arguments, usual=ssl.create_default_context, **settings):
        context = usual(*arguments, **settings)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    with pytest.raises(httpx.ConnectError, match="key usage"):
        httpx.get(hub.url, verify=strict(cafile=hub.ca))
    assert hub.tokens(ca_file=hub.ca)
    monkeypatch.setenv("SSL_CERT_FILE", str(hub.ca))
    assert hub.tokens()


def test_a_renewed_certificate_is_served_at_once_and_a_broken_one_is_not(hub):
    def serves_the_file():
        served = ssl.get_server_certificate(("127.0.0.1", hub.port))
        return served.split() == (hub.folder / "cert.pem").read_text().split()

    for flaw, cure in [({"days": -1}, "certificate renewed"), ({"name": "other"}, "for another name")]:
        write_certificates(hub.folder, **flaw)
        with pytest.raises(UnreachableError, match=cure):
            hub.tokens(ca_file=hub.ca)
    write_certificates(hub.folder)
    assert serves_the_file()
    (hub.folder / "key.pem").write_text("half written")
    hub.process.send_signal(signal.SIGHUP)
    eventually(lambda: "the earlier certificate stays in use" in (hub.folder / "log").read_text())
    assert hub.tokens(ca_file=hub.ca) and hub.process.poll() is None


def wide(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(300, 2)) @ random.normal(size=(2, 220)) + random.normal(size=(300, 220))
    return [
        {"patient": f"{seed}-{row}"}
        | {f"c{at}": "" if (at + row) % 50 == 0 else f"{x:.3f}" for at, x in enumerate(cells)}
        for row, cells in enumerate(values)
    ]


def test_a_wide_run_gets_past_nginx_under_a_prefix(tmp_path):
    """One site meets nginx's default limit of 1 MiB, and one a limit that even its offer passes."""
    with (
        Federation(tmp_path / "federation") as federation,
        nginx(tmp_path / "north", federation.url) as usual,
        nginx(tmp_path / "south", federation.url, "client_max_body_size 20k;") as tight,
    ):
        for name, url in {"north": usual, "south": tight}.items():
            federation.address = Address(url=url)
            federation.add_sites(name)
        federation.create_study(
            "wide", {"north": wide(1), "south": wide(2)}, method="gaussian", site_effects=False
        )
        run = federation.run("wide")
        assert run.state == "finished", run.cause
        assert all(cell for row in federation.completed("south", "wide") for cell in row.values())
        for name, refused in {"north": "share", "south": "offer"}.items():
            lines = (tmp_path / name / "access.log").read_text().splitlines()
            assert next(line for line in lines if line.startswith("413")).endswith(refused)

        columns = {f"column {number}": {"unit": "mg"} for number in range(200)}
        with (
            closing(Admin(Address(url=tight), federation.token)) as admin,
            pytest.raises(RefusedError, match="client_max_body_size"),
        ):
            admin.create_study(NewStudy(name="long", sites=("north",), table_schema={"columns": columns}))
        for path, end in [
            ("v1/health/?a=b", "v1/health?a=b"),
            ("log-in/", "log-in"),
            ("studies/wide/", "log-in?next=studies/wide"),
        ]:
            page = httpx.get(f"{usual}/{path}", follow_redirects=True)
            assert (page.status_code, page.url) == (200, f"{usual}/{end}")
