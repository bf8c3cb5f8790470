"""The benchmark's own parts: its classifier, its journal and its command."""

import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.linear_model import LogisticRegression

from benchmarks.accuracy.__main__ import main
from benchmarks.accuracy.elastic_net import MIXING, solve
from benchmarks.accuracy.scenarios import Scenario
from benchmarks.accuracy.trials import Trials


@pytest.mark.parametrize("penalty", [0.01, 0.2])
def test_the_elastic_net_matches_scikit_learns(penalty):
    drawn = Scenario(1, 100, 70, 0.4).draw(np.random.default_rng(1))
    x, outcome, used = drawn.test, drawn.test_outcome, np.arange(200) % 5 > 0
    ours = solve(x, outcome, used[:, None], np.array([penalty]))[:, 0]
    model = LogisticRegression(
        solver="saga",
        l1_ratio=MIXING,
        C=1 / (penalty * used.sum()),
        tol=1e-5,
        max_iter=10_000,
        random_state=0,
    ).fit(x[used], outcome[used])
    np.testing.assert_allclose(ours, [*model.intercept_, *model.coef_[0]], atol=0.05)


def test_a_journal_cut_short_resumes_with_the_same_results(tmp_path):
    journal, calls = tmp_path / "trials.jsonl", []

    def trial(random):
        calls.append(1)
        return {"x": random.random()}

    whole = Trials(journal=journal).repeat("setting", "one", trial, 4)
    journal.write_bytes(journal.read_bytes()[:-9])
    for _ in range(2):
        resumed = Trials(journal=journal).repeat("setting", "one", trial, 4)
        assert list(resumed.values("x")) == list(whole.values("x"))
    assert len(calls) == 5
    assert list(Trials().repeat("setting", "another", trial, 4).values("x")) == list(whole.values("x"))


def write_case(folder):
    """Synthetic: four columns that share one factor. The south lacks the last."""
    random = np.random.default_rng(0)
    for part in ("sites", "truth"):
        (folder / part).mkdir(parents=True)
    (folder / "case.json").write_text(json.dumps({"id": "key", "outcome": "died"}))
    for site, columns in {"north": list("abcd"), "south": list("abc")}.items():
        factor, keys = random.normal(size=(300, 1)), pd.Index([f"{site}{i}" for i in range(300)], name="key")
        values = pd.DataFrame(random.normal(factor, 0.5, (300, 4)), keys, list("abcd"))
        hidden = (random.random(values.shape) < 0.15) | ~values.columns.isin(columns)
        held = values.mask(hidden)[columns].assign(died=(random.normal(factor[:, 0]) > 0).astype(int))
        held.to_csv(folder / "sites" / f"{site}.csv")
        values.where(hidden).to_csv(folder / "truth" / f"{site}.csv.gz")


def test_the_command_scores_a_folder_of_cases(tmp_path):
    write_case(tmp_path / "cases" / "toy")
    main(["cases", "--cases", str(tmp_path / "cases"), "--out", str(tmp_path / "out")])
    lines = (tmp_path / "out" / "tables.md").read_text(encoding="utf-8").splitlines()
    auto, mean = (
        float(next(line for line in lines if line.startswith(f"| {method} |")).split("|")[2].split()[0])
        for method in ("auto", "column mean")
    )
    assert auto < 0.4 < 0.95 < mean < 1.05
    with Image.open(tmp_path / "out" / "trust.png") as image:
        assert image.width == 1000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["cases"], "--cases"), (["typo"], "no experiment 'typo'"), (["--cases", "nowhere"], "case.json")],
)
def test_the_command_names_what_is_wrong(arguments, cause, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert cause in capsys.readouterr().err.splitlines()[-1]
