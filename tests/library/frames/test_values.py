"""Clinical values, and what is passed through rather than modelled."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macomss.columns.schema import Schema
from macomss.errors import InputError
from macomss.frames import scan
from macomss.frames.column import ColumnReading
from tests.support.tables import column_of, complete, edited, load, meaning, read_rows, roles, ward

RANDOM = np.random.default_rng(0)  # for parameters only: within a test, its state depends on which ran before
N = 300


def with_cells(column, cells, rows=None):
    """The ward's table with the first cells of a column replaced."""
    rows = [list(row) for row in rows or ward()]
    for row, cell in zip(rows[1:], cells, strict=False):
        row[rows[0].index(column)] = cell
    return rows


def read(name, cells, *, first=False, **schema):
    columns = {"pulse": np.random.default_rng(1).normal(80, 9, len(cells)), name: cells}
    frame = pl.DataFrame(dict(reversed(columns.items())) if first else columns)
    return scan(lambda: [frame], Schema(**schema), name="the table")


def role(name, cells, **options):
    return next(column.role for column in read(name, cells, **options).layout if column.source == name)


def test_censored_values_are_used_as_numbers_and_come_back_as_typed(tmp_path):
    table = load(tmp_path, with_cells("age", ["> 89", "<18", "≥90"]))
    assert meaning(table)["age"][:3] == [89, 18, 90]
    assert column_of(read_rows(complete(tmp_path, table).files[0]), "age")[:3] == ["> 89", "<18", "≥90"]


def test_stray_words_are_reported_and_kept_and_the_column_stays_numeric(tmp_path):
    table = load(tmp_path, with_cells("weight", ["80.5", "haemolysed", "about 70", "inf"]))
    assert meaning(table)["weight"][:4] == [80.5, None, None, None]
    (notice,) = (notice for notice in table.notices if "stray" in notice)
    assert "'weight' has 3" in notice and "row 2" in notice and "haemolysed" not in notice
    done = read_rows(complete(tmp_path, table).files[0])
    assert column_of(done, "weight")[1:4] == ["haemolysed", "about 70", "inf"]


def test_many_words_do_not_turn_measurements_into_labels():
    values = np.random.default_rng(2).uniform(0, 100, 60)
    assert role("crp", [f"{x:.1f}" if x > 50 else "pending" for x in values]) == "number"


def test_declared_sentinels_are_filled_and_marked_cells_are_left_blank(tmp_path):
    rows = with_cells("weight", ["-99", "0.0", "refused", "n.a.", "-8"])
    spec = {"sentinels": [0, "refused"], "not_applicable": ["n.a.", -8]}
    result = complete(tmp_path, load(tmp_path, rows, sentinels=[-99], columns={"weight": spec}))
    done, mask = (column_of(read_rows(path), "weight") for path in result.files)
    assert all(40 < float(cell) < 120 for cell in done[:3])
    assert (done[3:5], mask[:5]) == (["", ""], ["1", "1", "1", "0", "0"])


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (RANDOM.normal(240, 50, N), 0),
        (RANDOM.normal(0, 2, N), -99),
        (RANDOM.normal(170, 9, N), -1),
        (RANDOM.normal(27, 4, N), 999),
        (RANDOM.integers(0, 4, N), -9),
    ],
)
def test_a_suspected_sentinel_draws_a_warning_until_it_is_declared(values, code):
    cells = np.where(np.arange(N) % 9 == 0, code, values.round())
    assert any(f"sentinels = [{code}]" in notice for notice in read("x", cells).notices)
    assert not read("x", cells, sentinels=[code]).notices


@pytest.mark.parametrize(
    "values",
    [
        RANDOM.poisson(2, N),
        np.maximum(RANDOM.normal(0.6, 0.3, N), 0).round(1),
        RANDOM.integers(0, 2, N),
        RANDOM.normal(0, 1, N).round(1),
        RANDOM.exponential(300, N).round() * (RANDOM.random(N) < 0.7),
        np.minimum(RANDOM.normal(96, 3, N).round(), 99),
        RANDOM.integers(-1, 2, N),
    ],
)
def test_true_zeros_and_ends_of_scales_draw_no_warning(values):
    assert not read("x", values).notices


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("patientunitstayid", RANDOM.choice(3_000_000, N, replace=False), "identifier"),
        ("hospitalid", RANDOM.integers(50, 90, N), "identifier"),
        ("RecordID", RANDOM.integers(1, 90, N), "identifier"),
        ("a", np.arange(N) + 132_000, "identifier"),
        ("a", RANDOM.integers(10**8, 10**9, N), "identifier"),
        ("a", [f"{n:05}" for n in RANDOM.integers(0, 3000, N)], "identifier"),
        ("a", [f"002-{10_000 + n % 20}" for n in range(N)], "identifier"),
        ("a", [f"p{n % 5}@example.org" for n in range(N)], "identifier"),
        ("a", [f"2024-03-0{1 + n % 3}" for n in range(N)], "date"),
        ("a", [f"{1 + n % 3} Jan 2024" for n in range(N)], "date"),
        ("a", [f"0{n % 3}:30" for n in range(N)], "date"),
        ("last_name", ["Okafor", "Lindqvist", "Tanaka"] * 100, "text"),
        ("a", ["Okafor", "Lindqvist", "Tanaka", "Moreau"], "text"),
        ("a", ["seen on the ward and sent home with advice to rest", "none"] * 150, "text"),
        ("a", [f"word{'abcdefghij'[n % 10]}{'abcdefg'[n % 7]}" for n in range(N)], "text"),
        ("platelets", RANDOM.choice(300_000, N, replace=False) + 150_000, "number"),
        ("red_cells", (RANDOM.choice(2000, N, replace=False) + 4000) * 1000, "number"),
        ("viral_load", np.exp(RANDOM.normal(12, 2, N)).round(), "number"),
        ("age", np.arange(20, 60), "number"),
        ("lipid", RANDOM.integers(100, 300, N), "number"),
        ("iv_fluid", RANDOM.integers(0, 3000, N), "number"),
        ("covid", RANDOM.integers(0, 2, N), "number"),
        ("shock_index", RANDOM.integers(1, 9, N), "number"),
        ("month", [f"{1 + n % 12:02}" for n in range(N)], "number"),
        ("pain", ["None", "Mild", "Severe"] * 100, "label"),
        ("protein", ["-", "+", "++"] * 100, "label"),
        ("children", ["0", "1", "2", "3+"] * 75, "label"),
        ("age_band", ["<18", "18-64", ">64"] * 100, "label"),
        ("dose", ["10 mg", "20 mg"] * 150, "label"),
        ("diagnosis", ["I10", "E11.9", "J45"] * 100, "label"),
    ],
)
def test_each_kind_of_column_is_told_apart(name, cells, expected):
    assert role(name, cells) == expected


def test_a_declared_type_overrules_a_guess():
    assert role("hospitalid", 1 + np.arange(N) % 4, columns={"hospitalid": {"type": "nominal"}}) == "number"
    assert role("drug_name", ["a", "b"] * 20, columns={"drug_name": {"type": "nominal"}}) == "label"
    with pytest.raises(InputError, match=r"'code'.*over 50 levels"):
        read("code", [f"c{n}" for n in range(60)], columns={"code": {"type": "nominal"}})


def test_a_declared_level_is_never_a_blank_and_numeric_levels_stay_numbers():
    region = read("region", ["NA", "EU", ""], columns={"region": {"levels": ["NA", "EU"]}})
    assert region.layout[1].read(pl.Series(["NA", "EU", ""]))[0][:2].tolist() == [0, 1]
    assert read("stage", ["1", "2", "3"], columns={"stage": {"levels": [1, 2, 3]}}).columns[1].labels is None


def test_what_is_passed_through_is_named_and_yields_no_label(tmp_path):
    table = load(tmp_path, ward())
    assert [roles(table)[name] for name in ("patient_id", "admitted", "note")] == [
        "identifier",
        "date",
        "text",
    ]
    assert all(f"'{name}'" in " ".join(table.notices) for name in ("patient_id", "admitted", "note"))
    assert {column.name for column in table.columns if column.labels} == {"sex", "smoker", "pain"}


def test_an_outcome_stays_out_of_the_model_unless_included(tmp_path):
    assert "smoker" not in meaning(load(tmp_path, ward(), outcome="smoker"))
    assert "smoker" in meaning(load(tmp_path, ward(), outcome="smoker", include_outcome=True))


def test_a_kept_column_may_be_absent_but_the_id_may_not(tmp_path):
    assert any("'died'" in notice for notice in load(tmp_path, ward(), keep=["died"]).notices)
    with pytest.raises(InputError, match="no column 'mrn'"):
        load(tmp_path, ward(), id="mrn")


def test_repeated_ids_are_allowed_with_a_notice(tmp_path):
    table = load(
        tmp_path, edited(ward(), "patient_id", lambda cell: cell.replace("00002", "00001")), id="Patient ID"
    )
    assert table.rows == 60
    assert any("1 row(s) repeat" in notice for notice in table.notices)


def test_the_reading_does_not_depend_on_how_rows_are_cut_into_frames():
    random = np.random.default_rng(3)
    cells = np.where(random.random(30_000) < 0.1, 0, random.normal(240, 40, 30_000)).round()
    frame = pl.DataFrame(
        {"n": np.arange(30_000), "chol": cells, "sex": random.choice(["F", "m", "M"], 30_000)}
    )
    whole, cut = (scan(lambda n=n: frame.iter_slices(n), Schema(), name="t") for n in (30_000, 777))
    assert whole == cut
    assert [column.role for column in whole.layout] == ["identifier", "number", "label"]


@given(
    st.lists(st.none() | st.text("0123456789.,-+e<> NA", max_size=7), min_size=1, max_size=8),
    st.sampled_from(".,"),
)
def test_a_column_read_at_once_equals_its_cells_read_one_by_one(cells, decimal):
    column = ColumnReading(source="x", name="x", role="number", decimal=decimal, sentinels=("0",), scale=2)
    values, states = column.read(pl.Series(cells, dtype=pl.String))
    np.testing.assert_array_equal(
        np.column_stack([values, states]), [column.read_cell(cell) for cell in cells]
    )
