"""An agent of release 0.1, beside today's, where the sites spell their labels differently."""

import pytest

from macomss.model.model import Model
from tests.support.federation import Federation, patients, write_csv
from tests.support.released import Release


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    release = Release(tmp_path_factory.mktemp("release"))
    with Federation(tmp_path_factory.mktemp("mixed")) as federation:
        federation.add_sites("north")
        federation.release, state = release, ("--state", federation.add_site("west"))
        federation.set_policy("west", "")
        release.python("-m", "macomss_cli", "site", "status", *state)  # shows the coordinator its release
        with release.start("site", "serve", "--no-api", *state) as old:
            try:
                yield federation
            finally:
                old.kill()


def labelled(seed, low, high):
    """The label follows the age, and the first row lacks it."""
    rows = patients(200, seed=seed, blank=0)
    rows = [row | {"smoker": high if float(row["age"]) > 50 else low} for row in rows]
    return [rows[0] | {"smoker": ""}, *rows[1:]]


def run(federation, study, north, west, *flags):
    tables = {"north": labelled(1, *north), "west": None}
    federation.create_study(study, tables, method="gaussian")
    file = write_csv(federation.folder / study / "west.csv", labelled(2, *west))
    load = ("site", "load", study, file, "--state", federation.folders["west"], *flags)
    federation.release.python("-m", "macomss_cli", *load)
    return federation.run(study)


def assert_every_label_counts(federation, view, west):
    assert view.state == "finished", view.cause
    model = Model.from_bytes(federation.admin.model_file(view.study, view.version))
    assert model.observed[model.layout.names.index("smoker")] == 2 * 199
    assert "not known to run release 0.2" in model.summary.draws_caveat
    assert federation.completed("west", view.study)[0]["smoker"] in west


def test_a_spelling_that_it_would_take_for_a_blank_stops_the_run(federation):
    view = run(federation, "accents", ("jamais", "déjà"), ("jamais", "deja"))
    assert (view.state, view.rounds) == ("failed", ())
    assert "'deja', 'jamais' at west" in view.cause and "release 0.1" in view.cause


def test_the_mapping_that_the_failure_gives_mends_it(federation, tmp_path):
    cause = run(federation, "unmapped", ("no", "yes"), ("N", "Y")).cause
    (schema := tmp_path / "schema.toml").write_text("[sites.west.columns]\n" + cause.rpartition(": ")[2])
    view = run(federation, "mapped", ("no", "yes"), ("N", "Y"), "--schema", schema)
    assert_every_label_counts(federation, view, ("N", "Y"))


def test_a_difference_of_case_is_no_trouble(federation):
    assert_every_label_counts(
        federation, run(federation, "case", ("no", "yes"), ("NO", "Yes")), ("NO", "Yes")
    )
