"""Tables with one row for each measurement."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from macomss.errors import InputError
from macomss_site.tables import pivot, spool
from tests.support.tables import complete, load, meaning, read_rows

LONG = {"patient": "who", "code": "test", "value": "result", "time": "when"}
TEXT = """who,when,test,result,died
007,10:00,HR,90,1
007,02:00,HR,70,1
007,30:00,hr,110,1
007,00:00,Na,-1,1
007,01:00,Na,140.0,1
008,05:00,HR,,0
008,26:00,HR,60,0
008,06:00,Na,<120,0
009,40:00,Na,135,0
"""


def given(table):
    return pl.read_ipc(table.parts[0]).rows()


@pytest.mark.parametrize(
    ("settings", "pulses"),
    [
        ({}, [70, 60, None]),
        ({"rule": "last"}, [110, 60, None]),
        ({"rule": "mean"}, [90, 60, None]),
        ({"rule": "first", "rules": {"HR": "last"}, "until": "24:00"}, [90, None, None]),
        ({"since": 10}, [90, 60, None]),
        ({"rule": "last", "within_hours": 24}, [90, 60, None]),
        ({"time": None}, [90, 60, None]),
    ],
)
def test_the_rule_and_the_window_choose_the_value(tmp_path, settings, pulses):
    assert meaning(load(tmp_path, TEXT, long=LONG | settings))["hr"] == pulses


def test_values_stay_as_typed_sentinels_never_win_and_kept_columns_are_carried(tmp_path):
    table = load(tmp_path, TEXT, long=LONG, sentinels=[-1], outcome="died")
    assert table.header == ("who", "HR", "Na", "died")
    assert given(table) == [
        ("007", "70", "140.0", "1"),
        ("008", "60", "<120", "0"),
        ("009", None, "135", "0"),
    ]
    assert any("using the first" in notice for notice in table.notices)


OMOP = """person_id,measurement_concept_id,measurement_date,measurement_datetime,\
value_as_number,operator_concept_id,unit_source_value
1,3025315,2024-01-02,2024-01-02 08:00:00,80,4172703,kg
2,3025315,2024-01-03,,176.37,,lb
3,3025315,2024-01-03,,70,,kg
3,3025315,2023-01-03,,99,,kg
1,3021337,2024-01-02,2024-01-02T09:00:00+01:00,0.01,4171756,ng/mL
2,3021337,2024-01-02,,0.4,,ng/mL
3,3021337,2024-01-02,,7,,IU
1,0,2024-01-02,,5,,
"""


def test_the_omop_preset_reads_operators_units_and_dates(tmp_path):
    table = load(
        tmp_path, OMOP.replace("person_id", "PERSON_ID"), long={"preset": "omop", "since": "2024-01-01"}
    )
    assert given(table) == [("1", "<0.01", "80"), ("2", "0.4", "80.0000862969"), ("3", "7 (iu)", "70")]
    assert any("1 value(s) of '3021337' are in iu" in notice for notice in table.notices)


def test_codes_take_the_studys_names_and_units(tmp_path):
    columns = {"weight": {"source": 3025315, "unit": "g"}}
    table = load(tmp_path, OMOP, long={"preset": "omop", "codes": [3025315], "rule": "last"}, columns=columns)
    assert meaning(table) == {"weight": [80_000, pytest.approx(80_000, abs=1), 70_000]}


def test_levels_and_decimal_commas_survive_a_mean(tmp_path):
    text = "who;test;result\n" + "".join(f"{n};pain;None\n{n};pH;7,3\n{n};pH;7,5\n" for n in range(4))
    table = load(tmp_path, text, long=LONG | {"time": None, "rule": "mean"})
    assert meaning(table) == {"pain": ["none"] * 4, "ph": [7.4] * 4}


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        (TEXT, {"value": "amount"}, "no column 'amount'"),
        (TEXT, {"code": None}, "needs a column for each measurement's code"),
        (TEXT, {"time": None, "until": 24}, "window needs a time"),
        (TEXT, {"until": "noon"}, "'noon', which is no time"),
        (TEXT, {"until": "2024-01-01"}, "dates"),
        (TEXT.replace("02:00", "01/02/2024"), {}, "row 2, column 'when'"),
        (TEXT, {"codes": ["BP"]}, "no measurement"),
    ],
)
def test_a_long_table_that_cannot_be_pivoted_is_refused_with_the_cause(tmp_path, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text, long=LONG | settings)


@pytest.mark.parametrize("rule", ["first", "last", "mean"])
def test_a_pivot_across_parts_and_buckets_equals_pandas(tmp_path, monkeypatch, rule):
    monkeypatch.setattr(spool, "part_rows", lambda columns: 250)
    monkeypatch.setattr(pivot, "_PATIENTS_A_BUCKET", 25)
    random = np.random.default_rng(0)
    long = pd.DataFrame(
        {
            "who": random.integers(0, 70, 600),
            "when": random.permutation(600),
            "test": random.choice(list("abcd"), 600),
            "result": random.normal(size=600),
        }
    )
    long.to_parquet(tmp_path / "long.parquet")
    table = load(tmp_path, tmp_path / "long.parquet", long=LONG | {"rule": rule})
    expected = long.sort_values("when").pivot_table("result", "who", "test", rule).loc[long["who"].unique()]
    done = pd.read_parquet(complete(tmp_path, table).files[0]).set_index("who")
    assert done.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(done.where(expected.notna()), expected)


def test_the_real_untidy_tables_go_through_unedited(tmp_path, real_data):
    long = {"patient": "RecordID", "code": "Parameter", "value": "Value", "time": "Time", "rule": "mean"}
    inputs = real_data / "inputs"
    heart = load(tmp_path, inputs / "heart_4sites.csv", keep=["site", "num"])
    eicu = load(tmp_path, inputs / "eicu_demo_stays.csv", keep=["hospitaldischargestatus"])
    icu = load(tmp_path, inputs / "icu2012_long.csv", long=long, sentinels=[-1])
    assert [notice[:19] for notice in heart.notices] == ["Column 'chol' has 0"]
    assert not {"patientunitstayid", "uniquepid", "hospitalid"} & set(meaning(eicu))
    results = [complete(tmp_path, table) for table in (heart, eicu, icu)]
    assert [(result.rows, result.unfilled_cells) for result in results] == [(920, 0), (2520, 0), (200, 0)]
    assert any("> 89" in row for row in read_rows(results[1].files[0]))
