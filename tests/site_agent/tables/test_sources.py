"""Every kind of source gives what the same table gives as CSV."""

import io
import json

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from sqlalchemy import create_engine, text

from macomss.columns.schema import Schema
from macomss.errors import InputError
from macomss_site.tables import open_table, table_stem
from macomss_site.tables.sources import parquet
from tests.support.postgres import postgres_server, postgres_url  # noqa: F401
from tests.support.tables import as_csv, column_of, complete, load, meaning, read_rows, roles, ward

ROWS = ward()
FRAME = pd.read_csv(
    io.StringIO(as_csv(ROWS)), dtype={"patient_id": str, "smoker": str}, keep_default_na=False, na_values=[""]
)


def cells(frame):
    return frame.astype(object).where(frame.notna(), None)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SHEET = [ROWS[0], *cells(FRAME).to_numpy().tolist()]
WRITERS = {
    "t.parquet": lambda path: FRAME.to_parquet(path),
    "t.XLSX": lambda path: workbook(path, {"data": SHEET}),
    "notes.xlsx": lambda path: workbook(
        path,
        {
            "read me": [["See the next sheet"]],
            "data": [[None, "Title"], [], *([None, *row] for row in SHEET)],
        },
    ),
    "t.dta": lambda path: (
        FRAME.astype({"weight": "float32"})
        .fillna(dict.fromkeys(["sex", "smoker", "pain"], ""))
        .to_stata(path, write_index=False)
    ),
    "t118.dta": lambda path: pyreadstat.write_dta(FRAME, path),
    "t.xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "t.sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "t.zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "t.json": lambda path: path.write_text(json.dumps(cells(FRAME).to_dict("records"), indent=1)),
    "t.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.tsv.gz": lambda path: FRAME.to_csv(path, sep="\t", index=False),
}


def assert_like_the_csv(folder, table):
    ours, clean = meaning(table), meaning(load(folder, ROWS))
    assert ours.pop("weight") == pytest.approx(clean.pop("weight"))
    assert ours == clean


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_file_is_read_and_comes_back_with_its_values(tmp_path, name):
    WRITERS[name](tmp_path / name)
    table = load(tmp_path, tmp_path / name)
    assert_like_the_csv(tmp_path, table)
    (path, _) = complete(tmp_path, table).files
    assert path.endswith(name.split(".")[0] + (".parquet" if "parquet" in name else ".csv"))
    if "parquet" not in name:
        done = read_rows(path)
        assert column_of(done, "patient_id") == column_of(ROWS, "patient_id")
        pairs = zip(column_of(done, "weight"), column_of(ROWS, "weight"), strict=True)
        assert all(float(new) == float(old) for new, old in pairs if old)
    assert_like_the_csv(tmp_path, load(tmp_path, (tmp_path / name).read_bytes(), "no suffix"))


@pytest.mark.parametrize("name", ["t.sas7bdat", "t.dta", "t.xpt", "t.sav"])
def test_a_damaged_statistics_file_is_named(tmp_path, name):
    with pytest.raises(InputError, match=f"{name}: it is not a whole"):
        load(tmp_path, b"not what its name says", name)


def test_a_workbook_keeps_all_digits_and_reads_errors_as_blanks(tmp_path):
    path = workbook(tmp_path / "t.xlsx", {"data": [["x", "y"], [1.23456789012e-7, "#DIV/0!"], [2, 3]]})
    values = next(load(tmp_path, path).map(lambda cells: cells.values))
    assert values[0, 0] == 1.23456789012e-7 and pd.isna(values[0, 1])


def test_of_two_sheets_that_could_be_the_table_the_schema_chooses(tmp_path):
    path = workbook(tmp_path / "t.xlsx", {"2023": SHEET[:31], "2024": SHEET})
    with pytest.raises(InputError, match=r"'2023', '2024'.*sheet"):
        load(tmp_path, path)
    assert load(tmp_path, path, reading={"sheet": 2023}).rows == 30


def test_a_parquet_folder_is_read_in_order_with_its_keys_though_its_parts_differ(tmp_path):
    parts = {
        "ward=a/part.2": {"x": [1, 2]},
        "ward=a/part.10": {"x": [3.5], "y": [7]},
        "ward=b/part.1": {"y": [8]},
    }
    for name, columns in parts.items():
        (tmp_path / "t" / name).parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(columns).write_parquet(tmp_path / "t" / f"{name}.parquet")
    (tmp_path / "t" / "_SUCCESS").touch()
    expected = {"x": [1, 2, 3.5, None], "ward": ["a", "a", "a", "b"], "y": [None, None, 7, 8]}
    assert meaning(load(tmp_path, tmp_path / "t")) == expected


def test_a_large_row_group_is_read_a_few_columns_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_LARGE_GROUP", 0)
    monkeypatch.setattr(parquet, "_COLUMNS_AT_ONCE", 3)
    monkeypatch.setattr(parquet, "part_rows", lambda columns: 25)
    FRAME.to_parquet(tmp_path / "t.parquet")
    assert_like_the_csv(tmp_path, load(tmp_path, tmp_path / "t.parquet"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"a": 1}, {"a": ', "row 2 is not valid JSON"),
        ('[{"a": 1}, 5]', "row 2 is not an object"),
        ('[{"a": 1}] x', "more text"),
        ("[]", "empty"),
    ],
)
def test_broken_json_is_refused_with_its_row(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, content, "t.json")


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    url = (
        f"sqlite:///{tmp_path}/ward.db"
        if request.param == "sqlite"
        else request.getfixturevalue("postgres_url")
    )
    engine = create_engine(url)
    FRAME.to_sql("stays", engine, index=False)
    yield url, engine
    engine.dispose()


def test_a_query_is_read_as_it_is_written_and_cannot_write(tmp_path, database):
    url, engine = database
    query = "SELECT * FROM stays WHERE note LIKE '%ward%' AND note <> ' :x' ORDER BY patient_id"
    table = load(tmp_path, url, reading={"query": query})
    assert_like_the_csv(tmp_path, table)
    assert roles(table)["patient_id"] == "identifier"
    for wrong in ("DELETE FROM stays RETURNING age", "SELECT nothing FROM stays"):
        with pytest.raises(InputError, match="the query failed"):
            load(tmp_path, url, reading={"query": wrong})
    with engine.connect() as connection:
        assert connection.scalar(text("SELECT count(*) FROM stays")) == 60


def test_a_wrong_password_is_reported_without_being_shown(tmp_path, postgres_url):  # noqa: F811
    url = f"postgresql://test:wrong-secret@{postgres_url.rpartition('@')[2]}"
    with pytest.raises(InputError, match="authentication failed") as raised:
        load(tmp_path, url, reading={"query": "SELECT 1"})
    assert "wrong-secret" not in str(raised.value) + table_stem(url)


def test_a_missing_database_or_query_is_named(tmp_path):
    with pytest.raises(InputError, match="needs a query"):
        load(tmp_path, f"sqlite:///{tmp_path}/gone.db")
    with pytest.raises(InputError, match="no such SQLite file"):
        load(tmp_path, f"sqlite:///{tmp_path}/gone.db", reading={"query": "SELECT 1"})
    assert not (tmp_path / "gone.db").exists()


def test_added_rows_with_a_renamed_column_draw_a_notice(tmp_path):
    for name, column in (("old", "temp"), ("new", "temperature")):
        (tmp_path / f"{name}.csv").write_text(f"age,{column}\n61,36.6\n70,38.2\n")
    table = open_table([tmp_path / "old.csv", tmp_path / "new.csv"], Schema(), folder=tmp_path / "snapshot")
    assert any("new columns" in notice and "'temperature'" in notice for notice in table.notices)
    assert any("lack 'temp'" in notice for notice in table.notices)


@pytest.mark.parametrize(
    ("log", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
@pytest.mark.parametrize("folder", ["lake", "lake/t", "lake/t/ward=a"])
def test_a_folder_that_keeps_deleted_rows_is_refused(tmp_path, log, kind, folder):
    for file in (tmp_path / "lake/t" / log, tmp_path / "lake/t/ward=a/part.parquet"):
        file.parent.mkdir(parents=True)
        FRAME.to_parquet(file)
    with pytest.raises(InputError, match=f"{kind} table.*Export"):
        load(tmp_path, tmp_path / folder)
