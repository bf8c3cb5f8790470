"""The coordinator keeps answering while a run computes, and says when its database is away."""

import threading

from sqlalchemy import create_engine, make_url

from macomss.columns.offer import Offer
from macomss.errors import InputError
from macomss.protocol.secure.keys import digest
from macomss.protocol.wire.admin import NewStudy
from macomss.protocol.wire.from_site import Declaration
from macomss.protocol.wire.signing import sign_offer


def test_a_run_that_is_computing_holds_up_no_request(served, monkeypatch):
    computing, release = threading.Event(), threading.Event()

    def slow_plan(*_, **__):
        computing.set()
        release.wait(60)
        raise InputError("Too late to matter.")

    monkeypatch.setattr("macomss_coordinator.engine.runner.plan", slow_plan)
    north = served.join("north")
    served.admin.create_study(NewStudy(exact=True, name="study", sites=("north",)))
    run = served.admin.start("study").id
    assert north.task(run).action == "offer"
    terms = Declaration(
        site="north", spec=digest(north.spec(run)), exchange_key="1" * 64, offer=Offer(rows=20, columns=())
    )
    north.send_offer(run, sign_offer(north.identity, terms))
    assert computing.wait(60)
    assert served.admin.run(run).state == "fitting"
    assert served.admin.cancel(run).state == "cancelled"
    release.set()


def test_readiness_follows_the_database(serve, postgres_server, postgres_url):
    name = make_url(postgres_url).database
    server = create_engine(
        make_url(postgres_server).set(drivername="postgresql+psycopg"), isolation_level="AUTOCOMMIT"
    )
    with serve(postgres_url) as served, server.connect() as connection:
        connection.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        connection.exec_driver_sql(
            f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'"
        )
        assert served.http.get("/v1/health").status_code == 200
        refusal = served.http.get("/v1/health/ready")
        assert refusal.status_code == 503 and "database cannot be used" in refusal.json()["detail"]
        assert name not in refusal.text
        connection.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        assert served.http.get("/v1/health/ready").status_code == 200
    server.dispose()
