"""Sites whose names, labels or codes differ. The tables are synthetic."""

import re
import tomllib
import warnings

import numpy as np
import polars as pl
import pytest

from macomss import Imputer, InputError
from macomss.columns.labels import match_labels
from tests.support.seeded_noise import seeded_noise


def site(seed, sex=("Female", "Male"), smoker=("no", "yes"), rows=150, chol="chol"):
    random = np.random.default_rng(seed)
    male, smokes = random.random((2, rows)) < 0.5

    def coded(levels, truth):
        return [None if row % 7 == 3 else levels[int(cell)] for row, cell in enumerate(truth)]

    return pl.DataFrame(
        {
            "sex": coded(sex, male),
            "smoker": coded(smoker, smokes),
            "height": np.round(160 + 20 * male + random.normal(0, 3, rows), 1),
            chol: np.round(4 + 3 * smokes + random.normal(0, 0.4, rows), 1),
        }
    )


def run(tables, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        done = Imputer("gaussian", **options).fit_transform(tables)
    return done, [str(each.message) for each in caught]


def advice(said):
    """Each schema that the warnings propose."""
    found = [re.search(r"under (\[sites\.\w+\.columns\]) in the schema.*?: (.*)", text) for text in said]
    return [tomllib.loads(f"{each[1]}\n{line}") for each in found if each for line in each[2].split(" or ")]


@pytest.mark.parametrize("smoker", [("N", "Y"), (False, True), ("non", "oui"), ("F", "T")])
def test_yes_and_no_are_unified_and_each_site_keeps_its_spelling(smoker):
    done, said = run({"a": site(0), "b": site(1), "c": site(2, smoker=smoker)})
    usual, _ = run({"a": site(0), "b": site(1), "c": site(2)})
    assert done["c"]["smoker"].to_list() == [smoker[cell == "yes"] for cell in usual["c"]["smoker"]]
    assert done["a"].equals(usual["a"])
    assert not advice(said)


def test_only_what_is_certain_is_unified():
    assert match_labels(["Medecine", "côte"], ["Médecine", "coté"]) == [0, None]
    assert match_labels(["F", "M"], ["false", "true"]) == [None, None]
    assert match_labels(["H", "L", "N"], ["no", "yes"]) == [None, None, None]


def test_certain_variants_within_a_table_are_one_level_and_abbreviations_draw_a_notice():
    done, said = run(pl.concat([site(0), site(1, sex=("F", "M"), smoker=("N", "Y"), rows=70)]))
    assert set(done["smoker"].gather(range(153, 220, 7))) == {"no", "yes"}
    assert any('F = "Female"' in text and 'M = "Male"' in text for text in said)


@pytest.mark.parametrize("rows", [12, 150])
def test_other_labels_are_not_merged_or_filled_in_and_the_printed_line_mends_them(rows):
    tables = {"a": site(0), "b": site(1), "c": site(2, sex=("F", "M"), rows=rows)}
    done, said = run(tables)
    assert set(done["c"]["sex"]) == {"F", "M"}
    assert set(done["a"]["sex"]) == {"Female", "Male"}
    (schema,) = advice(said)
    mended, said = run(tables, schema=schema)
    assert (mended["c"]["sex"] == "M").to_list() == (mended["c"]["height"] > 170).to_list()
    assert not advice(said)


def test_other_codes_get_both_mappings():
    tables = {"a": site(0, sex=(0, 1)), "b": site(1, sex=(0, 1)), "c": site(2, sex=(2, 1))}
    said = run(tables)[1]
    assert any("'sex', c has the codes {1, 2}" in text and "{0, 1}" in text for text in said)
    mended, said = run(tables, schema=advice(said)[1])
    assert (mended["c"]["sex"] == 1).to_list() == (mended["c"]["height"] > 170).to_list()
    assert not advice(said)


@pytest.mark.parametrize("name", ["cholesterol", "tc"])
def test_a_renamed_column_is_named_with_the_line_that_mends_it(name):
    tables = {"a": site(0), "b": site(1), "c": site(2, chol=name)}
    (schema,) = advice(run(tables)[1])
    assert [table.width for table in run(tables, schema=schema)[0].values()] == [4, 4, 4]


@pytest.mark.parametrize("rows", [60, 2000])
@pytest.mark.parametrize(("usual", "own"), [(("Female", "Male"), ("F", "M")), ((0, 1), (2, 1))])
def test_in_a_private_study_the_site_compares(usual, own, rows):
    tables = {"a": site(0, usual, rows=2000), "b": site(1, usual, rows=2000), "c": site(2, own, rows=rows)}
    with seeded_noise():
        done, said = run(tables, epsilon=8)
    assert any(text.startswith("In 'sex', c has") and "the study has" in text for text in said)
    assert not any(text.startswith("In 'smoker'") for text in said)
    assert set(done["c"]["sex"]) == set(own)


def test_a_number_outside_the_declared_levels_is_a_stray():
    table = site(0, sex=(1, 3)).with_columns(pl.col("sex").replace(3, 2).alias("grade"))
    done, said = run(table, schema={"columns": {"grade": {"levels": [1, 3]}}})
    assert any("'grade' has" in text and "not one of the levels" in text for text in said)
    assert done["grade"].filter(table["grade"].is_not_null()).equals(table["grade"].drop_nulls())


def test_units_in_cells_draw_a_notice_until_the_study_declares_one():
    tables = {
        name: site(seed).with_columns(pl.format(f"{{}} {unit}", "height").alias("height"))
        for seed, (name, unit) in enumerate({"a": "cm", "b": "in"}.items())
    }
    assert any("'height' (in)" in text for text in run(tables)[1])
    assert not any("(in)" in text for text in run(tables, schema={"columns": {"height": {"unit": "cm"}}})[1])


def test_text_beside_numbers_is_refused_with_the_section_to_write():
    with pytest.raises(InputError, match=r"\[sites.b.columns\]"):
        run({"a": site(0), "b": site(1, sex=(0, 1))})
