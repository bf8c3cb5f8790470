"""An analysis of columns that are censored, or that apply to some patients only. The tables are synthetic."""

import numpy as np
import pandas as pd
import pytest

import macomss

pytestmark = pytest.mark.filterwarnings("ignore::macomss.MacomssWarning")


def test_a_censored_predictor_is_drawn_beyond_its_limit():
    random = np.random.default_rng(0)
    x = random.normal(60, 15, 2000)
    table = pd.DataFrame(
        {"y": 0.5 * x + random.normal(0, 8, 2000), "x": np.where(x > 60, ">60", x.round(1).astype(str))}
    )
    found = macomss.analyse(table, "y ~ x", draws=5)
    assert found.params["x"] == pytest.approx(0.5, abs=0.04)
    assert np.polyfit(np.minimum(x, 60), table.y, 1)[0] > 0.65  # taken as its limit


def test_a_row_to_which_a_column_does_not_apply_is_left_out_even_if_that_rests_on_a_fill():
    random = np.random.default_rng(0)
    female, births = random.random(1000) < 0.5, random.poisson(2, 1000)
    table = pd.DataFrame(
        {
            "y": np.where(female, births, 9) + random.normal(size=1000),
            "sex": np.where(female, "F", "M"),
            "births": np.where(female, births, np.nan),
        }
    )
    table.loc[::7, "sex"] = None
    found = macomss.analyse(
        table, "y ~ births", draws=40, schema={"columns": {"births": {"applies_when": "sex == 'F'"}}}
    )
    assert found.params["births"] == pytest.approx(1, abs=0.2)  # a few men are taken for women
