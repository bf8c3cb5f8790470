import threading
from contextlib import closing, contextmanager

import httpx
import pytest

from macomss.protocol.secure.keys import Identity, new_token
from macomss.protocol.wire.address import Address
from macomss.protocol.wire.admin import NewInvitation
from macomss.protocol.wire.signing import present_key
from macomss_cli.coordinator.client import Admin
from macomss_cli.listener import Listener
from macomss_coordinator.app import create_app
from macomss_coordinator.coordinator import Coordinator
from macomss_coordinator.store.database import sqlite_url
from macomss_site.release.link import Link
from tests.support.postgres import postgres_server, postgres_url  # noqa: F401


class Served:
    """A coordinator on a real socket in this process, and clients for it."""

    def __init__(self, database):
        self.core, self.token = Coordinator(database), new_token("admin")
        self.core.tokens.install_first_admin(self.token)
        self.app = create_app(self.core)
        listener = Listener("127.0.0.1", 0, certificate=None, key=None)
        self.url, self._stop = listener.url, threading.Event()
        self._thread = threading.Thread(
            target=listener.serve,
            args=(self.app, self._stop),
            kwargs={"closing": self.core.engine.long_poll.close},
        )
        self._thread.start()
        self.http = httpx.Client(base_url=self.url, trust_env=False, verify=Address(url=self.url).trust())
        self._clients = [self.http]
        self.admin = self.new_admin()

    def new_admin(self):
        """One for each thread: in a shared pool, one thread can close a connection that another reads."""
        self._clients.append(admin := Admin(Address(url=self.url), self.token))
        return admin

    def link(self, identity):
        self._clients.append(Link(Address(url=self.url), lambda: identity))
        self._clients[-1].identity = identity
        return self._clients[-1]

    def join(self, name):
        link = self.link(Identity())
        link.join(self.admin.invite(NewInvitation(site=name)).token, present_key(link.identity))
        return link

    def close(self):
        for client in self._clients:
            client.close()
        self._stop.set()
        self._thread.join()
        self.core.close()


@pytest.fixture
def serve(tmp_path):
    @contextmanager
    def start(database=None):
        with closing(Served(database or sqlite_url(tmp_path / "coordinator.db"))) as served:
            yield served

    return start


@pytest.fixture
def served(serve):
    with serve() as served:
        yield served


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    return (
        sqlite_url(tmp_path / "store.db")
        if request.param == "sqlite"
        else request.getfixturevalue("postgres_url")
    )
