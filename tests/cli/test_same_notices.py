"""The command and `Imputer` say the same of the same synthetic tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from macomss import Imputer, MacomssWarning


def untidy(seed, sex):
    random = np.random.default_rng(seed)
    size = random.normal(size=120)
    table = pd.DataFrame({name: 50 + 5 * size + random.normal(0, 3, 120) for name in "abcd"}).round(1)
    table = table.astype(str).assign(id=range(120), sex=np.where(size > 0, *sex))
    table.loc[::9, ["a", "b"]], table.loc[1::9, "c"], table.loc[2::9, "d"] = "UNK", "<40", "-99"
    table.loc[3::9, "sex"] = None
    return table


def test_the_notices_are_the_same_and_name_their_columns_together(impute):
    untidy(0, ("Male", "Female")).to_csv("north.csv", index=False)
    untidy(1, ("M", "F")).to_csv("south.csv", index=False)
    assert impute("north.csv", "south.csv", "--id", "id", "--method", "gaussian") == 0
    report = json.loads(Path("out/report.json").read_text())
    said = report["model"]["warnings"] + [
        notice if site in notice else f"{site}: {notice}"
        for site, result in report["sites"].items()
        for notice in result["notices"]
    ]
    with pytest.warns(MacomssWarning) as caught:
        Imputer("gaussian", id="id").fit_transform(
            {name: pd.read_csv(f"{name}.csv") for name in report["sites"]}
        )
    assert sorted(str(each.message) for each in caught) == sorted(said)
    assert sum("'a' has 14 stray" in text and "'b' has 14 stray" in text for text in said) == 2
    assert all(any(words in text for text in said) for words in ("Censored", "sentinel for", "the labels"))


def test_a_frame_that_ends_in_rows_without_an_id_draws_a_notice():
    table = untidy(0, ("M", "F"))
    with pytest.warns(MacomssWarning) as caught:
        Imputer("gaussian", id="id").fit(table.assign(id=table["id"].where(table.index < 118)))
    assert any("ends in rows with no id" in str(each.message) for each in caught)
