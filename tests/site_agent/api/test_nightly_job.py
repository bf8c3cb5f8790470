"""Three real agents and a coordinator, driven over HTTP. The whole module shares them."""

import gzip
import io
import itertools
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pandas as pd
import polars as pl
import pytest
import requests
import schemathesis
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from macomss.errors import FederationError, MacomssError
from macomss.protocol.secure.files import write_private
from macomss_site import Client
from tests.support.federation import Federation, eventually
from tests.support.paths import ROOT
from tests.support.site_api import api_of, token_of
from tests.support.tables import HEADER, as_csv, column_of, edited, ward

SITES = ("north", "south", "east")
TABLES = {
    "north": ward(200),
    "south": [row[:6] + row[8:] for row in ward(150, seed=1)],  # no weight and no platelets
    "east": [
        ["Wt" if name == "weight" else name for name in HEADER],
        *edited(ward(120, seed=2), "weight", lambda kg: f"{float(kg) * 1000:.0f}")[1:],
    ],
}
SCHEMA = {"id": "patient_id", "columns": {"weight": {"unit": "kg"}}}
EAST_SCHEMA = 'columns.weight = { source = "Wt", source_unit = "g" }'
ROW = {"patient_id": "00981", "age": 71, "sex": None, "smoker": None, "weight": 95.5, "platelets": None}

_studies = itertools.count()


def rows_of(response):
    assert response.status_code == 200, response.text
    return [
        list(row)
        for row in pl.read_csv(response.content, has_header=False, infer_schema=False).fill_null("").rows()
    ]


def problem(response, status):
    assert (response.status_code, response.headers["Content-Type"]) == (status, "application/problem+json")
    return response.json()


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("federation")) as federation:
        federation.add_sites(*SITES, api=True, flags=["--no-write"])
        yield federation


@pytest.fixture(scope="module")
def study(federation):
    """Makes a study, and gives each site's client for it."""
    with ExitStack() as stack:

        def make(name=None, *, sites=SITES, load=True, run=True, exact=True):
            name = name or f"study-{next(_studies)}"
            definition = {
                "name": name,
                "sites": sites,
                "exact": exact,
                "table_schema": SCHEMA,
                "options": {"method": "gaussian"},
            }
            headers = {"Authorization": f"Bearer {federation.token}"}
            httpx.post(
                f"{federation.url}/v1/studies", json=definition, headers=headers, trust_env=False
            ).raise_for_status()
            apis = {site: stack.enter_context(api_of(federation, site, name)) for site in sites}
            if "east" in sites:
                apis["east"].put("schema", content=EAST_SCHEMA).raise_for_status()
            for site in sites if load else ():
                apis[site].put("table", content=as_csv(TABLES[site])).raise_for_status()
            if load and run:
                assert apis["north"].post("runs", params={"wait": 200}).json()["state"] == "finished"
            return apis

        yield make


@pytest.fixture(scope="module")
def fitted(study):
    return study("fitted")


@pytest.fixture
def empty(study):
    return study(sites=SITES[:2], load=False)["north"]


def test_each_site_gets_its_table_back_complete_with_the_models_version(fitted):
    for site, api in fitted.items():
        response = api.get("completed")
        done, given = rows_of(response), TABLES[site]
        assert response.headers["Macomss-Model-Version"] == "1"
        assert len(done[0]) == len(HEADER) and all(map(all, done))
        assert all(
            old in ("", new) for a, b in zip(given, done, strict=True) for old, new in zip(a, b, strict=False)
        )
    assert all(40_000 < float(grams) < 130_000 for grams in column_of(done, "Wt"))


def test_the_mask_intervals_draws_and_trust_report_are_served(fitted):
    south = fitted["south"]
    assert set(column_of(rows_of(south.get("mask")), "weight")) == {"1"}
    narrow, wide = (
        south.get("intervals", params={"level": level, "format": "json"}).json() for level in (0.5, 0.99)
    )
    assert all(
        b["lower"] <= a["lower"] <= a["upper"] <= b["upper"] for a, b in zip(narrow, wide, strict=True)
    )
    assert narrow != wide
    assert len(rows_of(south.get("draws", params={"draws": 2}))) == 1 + 3 * 150
    report = south.get("trust").json()
    assert (report["version"], report["fitted_on_table"]) == (1, True)
    assert {(e["site"], e["column"]) for e in report["trust"] if e["presence"] == "absent"} == {
        ("south", "weight"),
        ("south", "platelets"),
    }


def test_csv_parquet_and_json_hold_the_same_table_and_numbers_are_numbers(fitted):
    north = fitted["north"]
    text = {"patient_id": str, "smoker": str}
    csv = pd.read_csv(io.BytesIO(north.get("completed").content), dtype=text, keep_default_na=False)
    parquet = north.get("completed", headers={"Accept": "application/vnd.apache.parquet"})
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(parquet.content)), csv)
    pd.testing.assert_frame_equal(pd.DataFrame(north.get("completed", params={"format": "json"}).json()), csv)


def test_new_rows_get_the_fills_that_they_would_in_the_table(fitted):
    for site, api in fitted.items():
        done = rows_of(api.get("completed"))
        batch = rows_of(api.post("impute", content=gzip.compress(as_csv(TABLES[site][:9]).encode())))
        assert batch == done[:9]


def test_a_batch_comes_back_in_the_sites_own_terms_with_notices(fitted):
    rows = [{"age": "> 89", "pain": "Agony", "bed": 4}, {"age": 30, "pain": None, "bed": 5}]
    response = fitted["east"].post("impute", json=rows)
    first, second = response.json()
    assert {name: first[name] for name in rows[0]} == rows[0]
    assert second["pain"] in ("None", "Mild", "Very bad") and 40_000 < second["Wt"] < 130_000
    notices = " ".join(json.loads(response.headers["Macomss-Notices"]))
    assert "'bed'" in notices and "'pain' has 1 stray" in notices
    assert (
        "none of the model's columns"
        in problem(fitted["east"].post("impute", json={"bed": 4}), 422)["detail"]
    )


@settings(max_examples=15)
@given(
    st.fixed_dictionaries(
        {"age": st.none() | st.integers(20, 90)},
        optional={
            "Wt": st.none() | st.floats(5e4, 1e5),
            "SEX": st.sampled_from([None, "male", "other", "NA"]),
            "smoker": st.none() | st.booleans(),
            "excess": st.sampled_from([None, 0.5, "<1"]),
            "bed": st.none() | st.text("ab1", max_size=2),
        },
    ),
    st.sampled_from(["valid", "expected"]),
)
def test_one_row_gets_what_it_would_in_a_batch(fitted, row, fill):
    (alone,), (first, _) = (
        fitted["east"].post("impute", json=rows, params={"fill": fill}).json() for rows in (row, [row, row])
    )
    assert list(alone) == list(first)
    assert alone == pytest.approx(first)


def test_a_failed_load_names_the_place_and_leaves_the_last_good_table(empty):
    good = empty.put("table", content=as_csv(ward())).json()
    assert problem(empty.put("table", content=as_csv([*ward()[:4], ["1", "2"]])), 422)["row"] == 5
    assert problem(empty.put("table", content="age,age\n1,2\n"), 422)["column"] == "age"
    assert problem(empty.put("table", json=[{"age": 1}]), 422)["column"] == "patient_id"
    assert "-T FILE" in problem(empty.put("table", files={"file": b"a,b"}), 415)["detail"]
    assert empty.post("table/validate", content=as_csv(ward(30))).json()["rows"] == 30
    assert empty.get("table").json() == good


def test_an_upload_that_is_too_large_or_cut_short_changes_nothing(federation, empty):
    good = empty.put("table", content=as_csv(ward())).json()
    url, body = empty.base_url, as_csv(ward(20)).encode()
    for length in (1 << 40, len(body) + 1):
        with socket.create_connection((url.host, url.port), timeout=30) as connection:
            head = f"PUT {url.path}table HTTP/1.1\r\nHost: agent\r\nContent-Length: {length}\r\n"
            connection.sendall(
                f"{head}Authorization: {empty.headers['Authorization']}\r\n\r\n".encode() + body
            )
            if length == 1 << 40:
                assert connection.recv(12) == b"HTTP/1.1 413"
    assert empty.get("table").json() == good
    eventually(lambda: not list((federation.folders["north"] / "scratch").iterdir()))


def test_appends_in_any_form_and_their_retries_give_the_table_that_one_load_would(empty):
    rows = ward(90)
    whole = empty.post("table/validate", content=as_csv(rows)).json()
    typed = pl.read_csv(as_csv(rows).encode(), schema_overrides={"patient_id": pl.String})
    typed[60:].write_parquet(parquet := io.BytesIO())
    bodies = as_csv(rows[:31]), typed[30:60].rename(str.upper).write_json(), parquet.getvalue()
    answers = [empty.post("table/rows", content=body).json() for body in bodies for _ in range(2)]
    assert [(a["rows"], a["repeated"]) for a in answers] == [
        (n, again) for n in (30, 60, 90) for again in (False, True)
    ]
    assert answers[-1]["digest"] == whole["digest"]


def test_appends_at_the_same_time_lose_no_rows_and_a_key_names_one_append(empty):
    def append(key, seed=0):
        return empty.post("table/rows", content=as_csv(ward(10, seed=seed)), headers={"Idempotency-Key": key})

    with ThreadPoolExecutor(4) as pool:
        assert sorted(a.json()["repeated"] for a in pool.map(append, "abca")) == [False, False, False, True]
    problem(append("a", seed=1), 409)
    shifted = edited(ward(200, seed=3), "age", lambda cell: f"word {cell}x")
    assert problem(empty.post("table/rows", content=as_csv(shifted)), 422)["column"] == "age"
    assert empty.get("table").json()["rows"] == 30


def test_an_append_to_a_long_table_is_pivoted_with_the_earlier_rows(empty):
    long = {"patient": "who", "code": "test", "value": "result", "rule": "mean"}
    empty.put("schema", json={"long": long}).raise_for_status()
    whole = empty.post("table/validate", content="who,test,result\n1,HR,80\n2,HR,60\n2,Na,140\n").json()
    empty.put("table", content="who,test,result\n1,HR,70\n2,HR,60\n")
    assert (
        empty.post("table/rows", content="who,test,result\n1,HR,90\n2,Na,140\n").json()["digest"]
        == whole["digest"]
    )


def test_what_is_not_there_is_a_404_and_deleting_twice_is_fine(federation, empty, fitted):
    empty.put("table", content=as_csv(ward()))
    assert [empty.delete("table").status_code for _ in range(2)] == [204, 204]
    assert "no table" in problem(empty.get("table"), 404)["detail"]
    assert "no model" in problem(empty.post("impute", json=ROW), 404)["detail"]
    assert "version 9" in problem(fitted["north"].get("completed", params={"version": 9}), 404)["detail"]
    assert "verison" in problem(fitted["north"].get("completed", params={"verison": 9}), 422)["detail"]
    with api_of(federation, "north", "nowhere") as api:
        assert "no study called" in problem(api.put("table", content="a\n1\n"), 404)["detail"]


def test_a_later_run_can_be_awaited_and_the_earlier_model_still_named(federation, study):
    north, south = study(sites=SITES[:2]).values()
    before = north.post("impute", json=ROW)
    for api, seed in ((north, 5), (south, 6)):
        api.post("table/rows", content=as_csv(ward(50, seed=seed))).raise_for_status()
    assert "has changed" in north.get("mask").headers["Macomss-Notices"]
    policy = (federation.folders["south"] / "policy.toml").read_text()
    write_private(federation.folders["south"] / "policy.toml", f'{policy}\napproval = "manual"'.encode())
    started, joined = south.post("runs"), north.post("runs")  # it cannot end between the two
    write_private(federation.folders["south"] / "policy.toml", policy.encode())
    assert (started.status_code, started.json()["id"]) == (202, joined.json()["id"])
    assert north.get("model", params={"newer_than": 1, "wait": 100}).json()["version"] == 2
    assert south.get(f"runs/{started.json()['id']}", params={"wait": 100}).json()["state"] == "finished"
    newest, named = (north.post("impute", json=ROW, params=params) for params in ({}, {"version": 1}))
    assert [answer.headers["Macomss-Model-Version"] for answer in (before, newest, named)] == ["1", "2", "1"]
    assert before.json() == named.json() != newest.json()

    north.post("table/rows", content=as_csv(ward(1, seed=7))).raise_for_status()
    assert north.post("runs", params={"wait": 100}).json()["version"] == 3
    assert north.get("model").json()["fitted_on_table"] is False


def test_a_private_study_shows_its_budget_and_scores_its_own_columns(study):
    north = study(sites=SITES[:2], exact=False)["north"]
    budget = north.get("budget").json()
    assert (budget["releases_anew"], budget["budget"], budget["exhausted"]) == (False, 10, 0)
    assert 2 < budget["most_spent"] <= 3
    north.post("release-anew").raise_for_status()
    assert north.get("budget").json()["releases_anew"]
    assert {each["column"]: each["error"] for each in north.get("trust").json()["trust"]}["weight"] < 0.9


def test_every_route_but_health_needs_the_token(federation, fitted):
    with httpx.Client(base_url=federation.agents["north"].url(), trust_env=False) as anyone:
        own = "anyone", token_of(federation, "north")
        paths = anyone.get("/v1/openapi.json", auth=own).json()["paths"] | {
            "/v1/docs": ["get"],
            "/v1/openapi.json": ["get"],
        }
        assert "POST /v1/studies/{study}/impute" in anyone.get("/v1/docs", auth=own).text
        problem(anyone.get("/v1/studies/fitted/completed", auth=own), 401)
        for headers in ({}, {"Authorization": f"Bearer {token_of(federation, 'south')}"}):
            statuses = {
                (method, path): anyone.request(
                    method, path.format(study="fitted", run="0" * 16, version=1), headers=headers
                ).status_code
                for path in paths
                for method in paths[path]
            }
            assert statuses.pop(("get", "/v1/health")) == 200
            assert len(statuses) > 15 and set(statuses.values()) == {401}


def test_the_client_takes_and_gives_dataframes(federation, fitted):
    with Client(federation.agents["south"].url(), "fitted", token=token_of(federation, "south")) as agent:
        rows = pd.DataFrame({"age": [70, "> 89", None], "excess": [1.5, None, -1.0]}, index=list("abc"))
        result = agent.impute(rows)
        assert (result.version, result.frame.index.tolist(), result.frame["age"]["b"]) == (
            1,
            list("abc"),
            "> 89",
        )
        assert result.frame.notna().all().all()
        frames = agent.completed().frame, agent.mask().frame, agent.draws(1).frame
        assert [frame.height for frame in frames] == [150, 150, 300]
        assert agent.intervals().frame["se"].min() > 0
        assert agent.model().version == agent.trust().version == 1
        with pytest.raises(MacomssError, match="no column 'patient_id'") as raised:
            agent.validate(rows)
        assert (raised.value.status, raised.value.column) == (422, "patient_id")
    with (
        Client(federation.agents["south"].url(), "fitted", token="wrong") as agent,
        pytest.raises(MacomssError, match="token"),
    ):
        agent.delete()


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_curl_and_python_examples_in_the_docs_run(federation, study, tmp_path):
    study("stays", run=False)
    (tmp_path / "stays.csv").write_text(as_csv(ward(100)))
    (tmp_path / "tonight.csv").write_text(as_csv(ward(20, seed=9)))
    page = (ROOT / "docs" / "etl.md").read_text()
    settings = {
        "AGENT": federation.agents["north"].url(),
        "TOKEN": token_of(federation, "north"),
        "no_proxy": "*",
    }
    for language, command in (("bash", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        (example,) = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
        done = subprocess.run(
            [*command, example],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert done.returncode == 0, done.stdout + done.stderr
    for table, rows in (
        (pl.read_csv(tmp_path / "completed.csv"), 120),
        (pl.read_csv(tmp_path / "tonight-filled.csv"), 20),
        (pl.read_parquet(tmp_path / "stays-v2.parquet"), 120),
    ):
        assert (table.height, sum(table.null_count().row(0))) == (rows, 0)
    assert "macomss-model-version: 1" in (tmp_path / "headers.txt").read_text().lower()
    assert 50 < json.loads((tmp_path / "row.json").read_text())[0]["weight"] < 110


def test_schemathesis_finds_no_server_error(federation, study):
    """MACOMSS_TEST_EXAMPLES sets how many requests each route gets, of the valid and of the invalid kind."""
    api, url = study("fuzzed", sites=SITES[:2])["north"], federation.agents["north"].url()
    contract = schemathesis.openapi.from_dict(api.get(f"{url}/v1/openapi.json").json())
    contract.config.generation.update(with_security_parameters=False)
    operations = [found.ok() for found in contract.get_all_operations()]
    # Those that read come first, while the study still has its table.
    operations.sort(key=lambda one: (one.method.upper() != "GET", "impute" not in one.path))
    statuses = []

    def send(case):
        if "study" in case.path_parameters and len(statuses) % 4:
            case.path_parameters["study"] = "fuzzed"
        if isinstance(case.query, dict) and "wait" in case.query:
            case.query["wait"] = 0
        response = case.call(
            base_url=url, session=session, headers={"Authorization": api.headers["Authorization"]}
        )
        statuses.append(response.status_code)
        assert response.status_code < 500, response.text

    quick = settings(max_examples=int(os.environ.get("MACOMSS_TEST_EXAMPLES", 3)), phases=[Phase.generate])
    with requests.Session() as session:
        session.trust_env = False
        for operation in operations:
            for mode in list(schemathesis.GenerationMode)[: 2 if operation.path_parameters else 1]:
                quick(given(operation.as_strategy(generation_mode=mode))(send))()
    assert {200, 404, 422} <= set(statuses) and 401 not in statuses


def test_rows_are_still_filled_while_the_coordinator_is_down(federation, fitted):
    """Last, since it stops the module's coordinator and restarts an agent."""
    before = fitted["north"].post("impute", json=ROW).json()
    federation.coordinator.kill()
    federation.agents["north"].kill()
    federation.start_agent("north", "--no-write", api=True)
    with api_of(federation, "north", "fitted") as north:
        assert north.post("impute", json=ROW).json() == before
        assert north.put("table", content=as_csv(ward(30))).status_code == 200
        assert len(rows_of(north.get("completed"))) == 31
        assert "coordinator" in problem(north.post("runs"), 503)["detail"]
    federation.agents["north"].kill()
    with (
        Client(str(north.base_url).partition("/v1")[0], "fitted", token="any") as agent,
        pytest.raises(FederationError, match="did not answer"),
    ):
        agent.model()
