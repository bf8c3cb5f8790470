"""What every method promises."""

import warnings

import numpy as np
import polars as pl
import pytest

from macomss import Imputer, InputError, MacomssWarning
from macomss.columns.table import Cells
from macomss.filling.filler import Filler
from macomss.filling.site_model import SiteModel
from macomss.options import FillOptions
from macomss_cli.demo.synthetic import ID, OUTCOME, departments
from tests.support.matrices import estimates, fit, low_rank, nmse, table

pytestmark = [
    pytest.mark.parametrize("method", ["auto", "macomss", "factor", "gaussian"]),
    pytest.mark.filterwarnings("ignore::macomss.MacomssWarning"),
]


def two_sites(rows=600, seed=0):
    truth, y = low_rank(rows, 40, seed=seed)
    y[rows // 2 :, 28:] = np.nan
    return truth, y, {"anchor": table(y[: rows // 2]), "partial": table(y[rows // 2 :], range(28))}


def said(imputer, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MacomssWarning)
        result = imputer.fit_transform(data)
    return result, " ".join(str(warning.message) for warning in caught)


def test_low_rank_data_is_recovered_within_the_round_limit(method):
    truth, y, tables = two_sites()
    models = fit(tables, method=method)
    assert nmse(estimates(models, tables), truth, np.isnan(y)) < (0.25 if method == "macomss" else 0.14)
    assert models["anchor"].model.summary.rounds <= (5 if method == "macomss" else 40)
    assert models["anchor"].model.summary.converged


@pytest.mark.parametrize("rows", [600, 3000])
def test_no_split_into_sites_changes_the_result(method, rows):
    _, y, tables = two_sites(rows)
    y[:, 3], y[:, 30] = np.exp(y[:, 3]), np.rint(np.exp(y[:, 30]))
    half, shuffled = rows // 2, np.random.default_rng(0).permutation(28)
    tables = {"anchor": table(y[:half]), "partial": table(y[half:], range(28))}
    many = {
        "a": table(y[:70]),
        "b": table(y[70:half], range(39, -1, -1)),
        "c": table(y[half : half + 100], shuffled),
        "d": table(y[half + 100 :], range(28)),
    }
    few_fills, many_fills = (estimates(fit(t, method=method, site_effects=False), t) for t in (tables, many))
    for fills in (few_fills, many_fills):
        fills[:, 3] = np.maximum(
            fills[:, 3], 0.1
        )  # each site keeps a positive column above half of its least
    np.testing.assert_allclose(many_fills, few_fills, atol=1e-6, rtol=1e-6)


def test_chunks_and_threads_do_not_change_the_result(method, monkeypatch):
    *_, tables = two_sites()
    monkeypatch.setenv("MACOMSS_THREADS", "1")
    whole = estimates(fit(tables, method=method), tables)
    np.testing.assert_array_equal(estimates(fit(tables, method=method), tables), whole)
    monkeypatch.setenv("MACOMSS_THREADS", "3")
    monkeypatch.setattr("macomss.columns.table.chunk_rows", lambda _: 97)
    np.testing.assert_allclose(estimates(fit(tables, method=method), tables), whole, atol=1e-6)


def test_a_rows_fill_and_draw_do_not_depend_on_its_batch_or_on_saving(method):
    *_, tables = two_sites()
    own, model = tables["partial"], fit(tables, method=method)["partial"]
    filler, reopened = (
        Filler(m, own.columns, FillOptions()) for m in (model, SiteModel.from_bytes(model.to_bytes()))
    )
    row = Cells(own.cells.values[17:18], own.cells.keys[17:18])
    together, alone = filler.fill(own.cells, intervals=True), reopened.fill(row, intervals=True)
    for field in ("values", "se", "lower", "upper"):
        np.testing.assert_allclose(getattr(alone, field)[0], getattr(together, field)[17], atol=1e-9)
    np.testing.assert_allclose(
        reopened.draw(row, 2).values[0], filler.draw(own.cells, 2).values[17], atol=1e-9
    )
    assert (filler.draw(row, 1).values != filler.draw(row, 2).values)[0, 28:].mean() > 0.7


def test_leaving_a_cell_out_equals_hiding_it(method):
    *_, tables = two_sites()
    model = fit(tables, method=method)["anchor"].model
    z, seen = model.encoding.encode(tables["anchor"].cells.values[:30])
    local = model.fit.predictor.at(np.arange(40), model.layout.pattern_of["anchor"])
    left_out, _ = local.leave_out(z, seen)
    for place in (0, 35):
        shown = np.arange(40) != place
        hidden, _ = local.fill(z * shown, seen & shown, variance=False)
        np.testing.assert_allclose(left_out[:, place], hidden[:, place], atol=1e-9)


def test_intervals_cover_and_scores_predict_the_real_errors(method):
    truth, y, tables = two_sites(rows=3000)
    model = fit(tables, method=method)["partial"]
    fills = Filler(model, tables["partial"].columns, FillOptions()).fill(
        tables["partial"].cells, intervals=True
    )
    true, blank = truth[1500:], np.isnan(y[1500:])
    assert 0.87 < ((fills.lower <= true) & (true <= fills.upper))[blank].mean() < 0.93
    assert 0.9 < ((fills.values - true) / fills.se)[blank].std() < 1.1
    claimed = [t.error for t in model.model.summary.trust if t.site == "partial" and t.presence == "absent"]
    real = ((fills.values - true) ** 2).mean(axis=0)[28:] / true.var(axis=0)[28:]
    assert np.corrcoef(claimed, real)[0, 1] > 0.9


def test_fills_and_draws_are_valid_and_observed_cells_are_untouched(method):
    made = departments()
    held = {name: department.held.head(500) for name, department in made.items()}
    imputer = Imputer(method, id=ID, keep=OUTCOME, schema={"columns": {"spo2": {"max": 100}}}).fit(held)
    truth = pl.concat(department.truth for department in made.values())
    for completed in (imputer.transform(held), *imputer.draws(held, 2)):
        for name, before in held.items():
            after = completed[name]
            assert after.null_count().sum_horizontal().item() == 0
            assert after.select(before.columns).schema == before.schema
            assert all(after[c.name].filter(c.is_not_null()).equals(c.drop_nulls()) for c in before)
            for column in ("sex", "arrival", "acuity", "diabetes"):
                assert set(after[column]) <= set(truth[column])
            assert after["spo2"].max() <= 100
            assert after["dx_renal"].min() >= 0
            assert (after["bun"] % 1 == 0).all()
    types = {column.name: column.type for column in imputer.summary_.columns}
    assert [types[name] for name in ("age", "dx_renal", "diabetes", "sex", "acuity", "arrival")] == [
        *("continuous", "count", "binary", "binary", "ordinal", "nominal")
    ]


@pytest.mark.parametrize("error", [1e7, -1e7, 1e300])
def test_an_entry_error_does_not_move_the_model(method, error):
    _, y = low_rank(500, 30)
    clean = pl.from_numpy(80 + 12 * y).fill_nan(None).with_row_index("id")
    clean[5, "column_2"] = None
    dirty = clean.clone()
    dirty[5, "column_2"] = error
    expected, got = (Imputer(method, id="id").fit_transform(frame).to_numpy() for frame in (clean, dirty))
    assert got[5, 3] == error
    got[5, 3] = expected[5, 3]
    np.testing.assert_allclose(got, expected, atol=1e-3)


def test_a_rare_binary_column_survives_clipping(method):
    truth, y = low_rank(3000, 30, rank=1)
    rare = truth[:, 1] > np.quantile(truth[:, 1], 0.99)
    y[:, 0] = np.where(np.isnan(y[:, 0]), np.nan, rare)
    imputer = Imputer(method, fill="expected")
    chances, blank = imputer.fit_transform(y)[:, 0], np.isnan(y[:, 0])
    assert imputer.summary_.columns[0].type == "binary"
    assert chances.min() >= 0
    assert chances[blank & rare].mean() > 3 * chances[blank & ~rare].mean()
    assert 0.003 < np.mean([draw[blank, 0] for draw in imputer.draws(y, 20)]) < 0.03


def test_constant_collinear_and_blank_columns_and_rows_are_kept_and_named(method):
    _, y = low_rank(300, 8)
    y[:, 0], y[:, 1], y[:, 3], y[7] = np.where(np.isnan(y[:, 0]), np.nan, 4.5), np.nan, 2 * y[:, 2], np.nan
    out, text = said(Imputer(method), y)
    assert (out[:, 0] == 4.5).all()
    assert np.isnan(out[:, 1]).all()
    assert np.isfinite(out[:, 2:]).all()
    assert "the same in 'x0'" in text
    assert "No site has a value in 'x1'" in text
    assert "1 row(s) without any value" in text
    assert "Nearly collinear: 'x2', 'x3'" in text or method == "macomss"


def test_more_columns_than_rows(method):
    truth, y = low_rank(30, 120, rank=2)
    out, text = said(Imputer(method), y)
    assert "more columns (120) than rows (30)" in text
    assert nmse(out, truth, np.isnan(y)) < 0.4


@pytest.mark.parametrize("shape", [(3, 1), (3, 2), (4, 9), (8, 3), (200, 1)])
def test_tiny_tables_get_sane_fills(method, shape):
    truth, _ = low_rank(*shape, rank=1, seed=4)
    y = 50 + truth
    y[0, 0] = np.nan
    out = Imputer(method).fit_transform(y)
    assert abs(out[0, 0] - 50) < 5


def test_too_few_rows_and_unconnected_sites_are_refused(method):
    _, y = low_rank(100, 6)
    with pytest.raises(InputError, match="at least 3"):
        Imputer(method).fit(np.ones((2, 3)))
    with pytest.raises(InputError, match="a and b have no column in common"):
        fit({"a": table(y[:50], [0, 1, 2]), "b": table(y[50:], [3, 4, 5])}, method=method)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(method, unit):
    _, y = low_rank(400, 12)
    frames = (pl.from_numpy((y + 1000) * factor).with_row_index("id") for factor in (1.0, unit))
    plain, scaled = (Imputer(method, id="id").fit_transform(frame).drop("id").to_numpy() for frame in frames)
    np.testing.assert_allclose(scaled / unit, plain, atol=1e-4)
