"""A database's URL in place of a file. Its password is never shown."""

import sqlite3
import sys
from contextlib import closing

import pytest

from macomss_cli.main import main
from macomss_site.tables import table_stem
from tests.support.tables import HEADER, read_rows, ward


@pytest.fixture
def macomss(monkeypatch, tmp_path, capsys):
    """Runs a command in `tmp_path`, and returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "query.toml").write_text('[reading]\nquery = "SELECT * FROM stays"')

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["macomss", *arguments, "--schema", "query.toml", "--out", "out"])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr()) + str(stopped.value.code)

    return run


@pytest.mark.parametrize("command", ["impute", "simulate"])
def test_a_url_is_read_like_a_file(macomss, tmp_path, command):
    with closing(sqlite3.connect(tmp_path / "north.db")) as database, database:
        database.execute(f"CREATE TABLE stays ({', '.join(HEADER)})")
        database.executemany(f"INSERT INTO stays VALUES ({', '.join('?' * len(HEADER))})", ward(200)[1:])
    status, said = macomss(command, "sqlite:///north.db", "--method", "gaussian")
    assert status == 0, said
    rows = read_rows(tmp_path / "out" / "north.csv")
    assert len(rows) == 201 and all(map(all, rows))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("impute postgresql://ann:hunter2@127.0.0.1:1/ward", "The database ward: the query failed"),
        ("impute postgresql://127.0.0.1:1/ward?password=a@b/hunter2", "The database ward"),
        ("impute postgresql://ann:a@hunter2@127.0.0.1:1/ward", "%40"),
        ("impute postgresql://ann:a@b/hunter2@127.0.0.1:1/ward", "%40"),
        ("impute jdbc:postgresql://ann:hunter2@127.0.0.1:1/ward", "no database URL"),
        ("impute postgresql:/ann:hunter2@127.0.0.1:1/ward", "no file"),
        ("impute mysql://ann:hunter2@127.0.0.1:1/ward", "mysqlclient, is not installed"),
        ("impute Nosuchbase://ann:hunter2@127.0.0.1:1/ward", "driver for 'nosuchbase'"),
        ("impute mysql://ann:hunter2@127.0.0.1:1/ward mysql://bo:hunter2@127.0.0.1:2/ward", "same file"),
        ("site profile ward.csv mysql://ann:hunter2@127.0.0.1:1/ward", "extra argument"),
    ],
)
def test_a_refusal_names_its_cause_and_no_password(macomss, monkeypatch, arguments, cause):
    monkeypatch.setitem(sys.modules, "MySQLdb", None)
    status, said = macomss(*arguments.split())
    assert status and cause in said and "hunter2" not in said


@pytest.mark.parametrize(
    ("url", "stem"),
    [
        ("postgresql://ann:a/b?c@db:5432/ward?sslmode=require", "ward"),
        ("postgresql://ann:a/b?c=d@db/ward", "query"),
        ("sqlite:///C:\\data\\ward.db", "ward"),
        ("mssql+pyodbc:///?odbc_connect=PWD%3Da/b", "query"),
    ],
)
def test_a_site_is_named_after_its_database_and_never_a_part_of_the_password(url, stem):
    assert table_stem(url) == stem
