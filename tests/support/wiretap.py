"""A proxy on loopback between agents and their coordinator. It records traffic, and can meddle with it."""

import http.client
import json
import re
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from macomss.numerics.records import kind_of
from macomss.protocol.secure.shares import Tally
from macomss.protocol.wire.address import Address
from macomss.protocol.wire.signing import STAMP_HEADER
from macomss.statistics import Request
from macomss.statistics.private.request import PrivateRequest
from macomss.statistics.regression.request import AnalysisRequest
from macomss_site.store.state import State
from tests.support.federation import Federation


class Lost(Exception):
    """Raised by a hook to drop the connection at that point."""


@dataclass
class Exchange:
    site: str | None
    method: str
    target: str
    headers: dict
    body: bytes
    status: int = 0
    reply: bytes = b""
    reply_headers: dict = field(default_factory=dict)

    @property
    def kind(self):
        """The route's last word: offer, request, share, model and so on."""
        return self.target.partition("?")[0].rpartition("/")[2]

    @property
    def round(self):
        found = re.search(r"/rounds/(\d+)/", self.target)
        return int(found[1]) if found else None


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        tap = self.server.tap
        body = self.rfile.read(length := int(self.headers.get("Content-Length", 0)))
        if len(body) < length:  # the agent was killed as it wrote
            return
        key = json.loads(self.headers.get(STAMP_HEADER, "{}")).get("key")
        exchange = Exchange(tap.names.get(key), self.command, self.path, dict(self.headers), body)
        try:
            tap.before(exchange)
            tap.forward(exchange)
            tap.after(exchange)
            self.send_response_only(exchange.status)
            for name, value in (exchange.reply_headers | {"content-length": len(exchange.reply)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(exchange.reply)
        except (Lost, OSError, http.client.HTTPException):
            self.close_connection = True

    do_GET = do_PUT = do_POST = relay

    def handle(self):
        with suppress(OSError):  # an agent was killed
            super().handle()


class Wiretap:
    def __init__(self, upstream):
        self.names, self.exchanges = {}, []
        self.before = self.after = _nothing
        self._port = int(upstream.rpartition(":")[2])
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.tap = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def forward(self, exchange):
        self.exchanges.append(exchange)
        with closing(http.client.HTTPConnection("127.0.0.1", self._port, timeout=60)) as connection:
            connection.request(exchange.method, exchange.target, exchange.body, exchange.headers)
            with connection.getresponse() as response:
                exchange.reply = response.read()
                exchange.reply_headers = {name.lower(): value for name, value in response.getheaders()}
                exchange.status = response.status

    @contextmanager
    def meddling(self, *, before=None, after=None):
        """`before` sees a request on its way in, and `after` may change the reply."""
        self.before, self.after = before or _nothing, after or _nothing
        try:
            yield
        finally:
            self.before = self.after = _nothing

    def of(self, run, kind):
        """What was sent, less the attempts that only fetched a fresh stamp."""
        return [e for e in list(self.exchanges) if run in e.target and e.kind == kind and e.status != 401]

    def rounds(self, run, roster):
        """Each round's request and total, worked out as the coordinator does."""
        requests = {e.round: _request(e.reply) for e in self.of(run, "request") if e.status == 200}
        for number, request in sorted(requests.items()):
            tally = Tally(request.totals(), roster)
            for site, share in {e.site: e.body for e in self.of(run, "share") if e.round == number}.items():
                tally.add(tally.read(site, share))
            yield request, tally.open()


def _request(data):
    kinds = {PrivateRequest.kind: PrivateRequest, "analysis request": AnalysisRequest}
    return kinds.get(kind_of(data, expected="request"), Request).from_bytes(data)


def _nothing(_):
    pass


class TappedFederation(Federation):
    """Its agents reach the coordinator through `tap`."""

    def __enter__(self):
        super().__enter__()
        self.tap = Wiretap(self.url)
        self.address = Address(url=self.tap.url)
        return self

    def __exit__(self, *error):
        super().__exit__(*error)
        self.tap.close()

    def add_site(self, name):
        folder = super().add_site(name)
        self.tap.names[State(folder).identity().public] = name
        return folder
