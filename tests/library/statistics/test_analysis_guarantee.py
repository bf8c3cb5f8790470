"""One patient moves each sum of a private analysis by at most its bound, draws and all."""

from itertools import cycle, islice, product
from typing import get_args

import numpy as np
import polars as pl
import pytest

from macomss.analysis.cohorts.drawing import draw_cohort
from macomss.analysis.cohorts.sources import Source
from macomss.analysis.columns import design_for
from macomss.columns.schema import Schema
from macomss.columns.table import Cells, MemoryTable
from macomss.errors import PolicyError
from macomss.filling.site_model import SiteModel
from macomss.frames import scan
from macomss.options import FitOptions
from macomss.pooled import shared_model
from macomss.protocol.wire.analysis import AnalysisSpec
from macomss.statistics.private import by_patient, responder
from macomss.statistics.private.analysis_request import NoisyRegressionStatistic, PrivateAnalysisRequest
from macomss.statistics.private.covariates import NoisyCovariates
from macomss.statistics.private.life_table import NoisyLifeTable
from macomss.statistics.private.outcomes import NoisyOutcomes
from macomss.statistics.private.patients import Patients
from macomss.statistics.private.rates import NoisyRates
from macomss.statistics.private.redraws import NoisyBlanks, NoisyMissing, Redraw
from macomss.statistics.private.regression import NoisyCharacteristics, NoisyScores
from macomss.statistics.regression.characteristics import features
from tests.support.seeded_noise import seeded_noise

LEVELS = ["a", "b", "c"]
SCHEMA = Schema(
    id="id",
    columns={
        "y": {"type": "binary"},
        **{name: {"type": "continuous"} for name in ("x", "w", "n", "start", "stop")},
        **{name: {"levels": LEVELS} for name in "fg"},
    },
)
EXTREMES = [0.0, 1e-300, -3.0, 1e99, -1e99, 1e9, np.nan, np.nan]


def source_of(frame):
    reading = scan([frame].copy, SCHEMA, name="a")
    values, _ = reading.parse(frame)
    return Source(
        "a",
        MemoryTable(reading.columns, Cells(values, reading.keys(frame, values)), True),
        reading,
        [frame].copy,
    )


def rows_of(random, ids, wild):
    x = random.normal(size=(3, len(ids))) + random.normal(size=len(ids))
    x[0] = x[0] > 0
    start, length = random.exponential(size=(2, len(ids)))
    x = np.vstack([x, random.poisson(2, len(ids)), start, start + length])
    x = np.where(random.random(x.shape) < wild, random.choice(EXTREMES, x.shape), x)
    levels = {name: random.choice([*LEVELS, ""], len(ids)) for name in "fg"}
    return pl.DataFrame(
        {"id": ids, **dict(zip(("y", "x", "w", "n", "start", "stop"), x, strict=True)), **levels}
    )


@pytest.fixture(scope="module")
def model():
    table = source_of(rows_of(np.random.default_rng(0), np.arange(3000), 0)).table
    with seeded_noise():
        return shared_model({"a": table}, SCHEMA, FitOptions(method="gaussian"), epsilon=10)


RIGHT = "x + log(w + 2) + f"
ANALYSES = {
    "linear": {"formula": f"y ~ {RIGHT}"},
    "logistic": {"formula": f"y ~ {RIGHT}"},
    "poisson": {"formula": f"n ~ {RIGHT} + offset(log(stop))"},
    "cox": {"formula": f"Surv(stop, y) ~ {RIGHT} + strata(g)", "curves": "f"},
    "cox with entries": {"formula": f"Surv(start, stop, y) ~ {RIGHT} + strata(g)", "curves": "g"},
}
GLM, COX = ("linear", "logistic"), ("cox", "cox with entries")
# Each sum, with the analyses that ask for it.
SUMS = [
    (NoisyCharacteristics, {}, tuple(ANALYSES)),
    *((NoisyScores, {"sum": name}, GLM) for name in ("score", "information", "residuals", "sandwich")),
    *((NoisyOutcomes, {"of": name}, tuple(ANALYSES)) for name in ("outcome", "events", "exposure")),
    (NoisyOutcomes, {"of": "times"}, COX),
    *(
        (NoisyRates, {"sum": name}, ("poisson", *COX))
        for name in ("score", "information", "residuals", "sandwich")
    ),
    *((NoisyRates, {"sum": name}, COX) for name in ("baseline", "risk sets", "trend")),
    (NoisyLifeTable, {}, COX),
    *((kind, {}, tuple(ANALYSES)) for kind in (NoisyBlanks, NoisyCovariates, NoisyMissing)),
]


def design_of(model, analysis):
    spec = AnalysisSpec(**ANALYSES[analysis], family=analysis.split()[0], draws=3, subset="x > -2")
    return design_for(spec, model, SCHEMA)


def wild_step(cohort, random):
    return wild_question(
        NoisyScores if cohort.design.spec.family in GLM else NoisyRates, cohort, random, sum="score"
    )


def moments_in(cohort):
    return len(cohort.proposer.moments(cohort.values[:, :0]))


def wild_redraw(cohort, random):
    tilts = random.normal(size=(1, moments_in(cohort))) * 10.0 ** random.choice([-2, 0, 200])
    tilts, anew = tilts if random.random() < 0.5 else None, random.random() < 0.5
    outside = wild_step(cohort, random) if random.random() < 0.5 else None
    return Redraw(step=wild_step(cohort, random), outside=outside, tilts=tilts, blanks_depend=anew)


def wild_question(kind, cohort, random, **given):
    design = cohort.design

    def sized(*shape):
        return random.normal(size=shape) * 10.0 ** random.choice([-200, -2, 0, 0, 0, 0, 1, 200], shape)

    def positive(*names):
        return dict(zip(names, 10.0 ** random.uniform(-1, 3, len(names)), strict=True))

    terms = {"share": 0.5, "bound": 10.0 ** random.uniform(-2, 1.5), **given}
    edges, either = np.unique(np.abs(sized(3))), bool(random.integers(2))
    if kind is NoisyCharacteristics:
        size = len(features(design))
        return kind(**terms, centre=sized(size), scale=sized(size), of_patients=either)
    if kind is NoisyOutcomes:
        return kind(**terms, edges=edges)
    if kind is NoisyLifeTable:
        return kind(**terms, edges=np.append(0, edges), groups=len(design.groups))
    if kind is NoisyMissing:
        return kind(**terms, step=wild_step(cohort, random), width=moments_in(cohort))
    if kind is NoisyBlanks:
        return kind(**terms, centre=sized(1)[0], **positive("scale"), absent=random.normal(size=1))
    if kind is NoisyCovariates:
        return kind(**terms, width=moments_in(cohort), everyone=either)
    terms |= {
        "part": random.choice(["draws", "draws", "complete"]),
        "centre": random.normal(size=4),
        "whitening": sized(4, 4) if random.random() < 0.3 else random.normal(size=(4, 4)),
        "intercepts": sized(1),
        "slopes": sized(4),
        "outside": random.random() < 0.15,
    }
    if kind is NoisyScores:
        return kind(**terms, **positive("reach", "cut", "unit"), of_patients=either)
    edges = edges[: 3 * (design.spec.family == "cox")]
    return kind(
        **terms,
        **positive("cut", "heft", "dispersion"),
        edges=edges,
        shapes=random.choice([sized, lambda *shape: random.normal(size=shape)])(
            1, len(design.strata) * (len(edges) + 1)
        ),
        once=either,
        typical=random.choice([None, *sized(1)]),
    )


def site_of(model, frame, design):
    source = source_of(frame)
    return Patients(source.table), draw_cohort(source, design, SiteModel.bare(model, "a"), private=True)


def answer(site, question, budget=None, redraw=None):
    request = PrivateAnalysisRequest(stage="", sites=("a",), questions=(question,), redraw=redraw)
    own = responder.PrivateAnalysisResponder("a", *site, 1.0, budget or responder.RunBudget(1.0))
    (sums,) = own.answer(PrivateAnalysisRequest.from_bytes(request.to_bytes())).values()
    return sums


@pytest.fixture(scope="module")
def neighbours(model):
    """For each analysis, pairs of sites with and without a patient, who has one row or many."""
    random, pairs = np.random.default_rng(0), {}
    for analysis, patients in product(ANALYSES, [3, 1000] * 3):
        ids, design = random.integers(0, patients, 40), design_of(model, analysis)
        frame = rows_of(random, ids, random.random() / 4)
        pair = [site_of(model, rows, design) for rows in (frame, frame.filter(ids != ids[0]))]
        pairs.setdefault(analysis, []).append(pair)
    return pairs


def test_every_sum_is_tried():
    def names(kind):
        field = kind.model_fields.get("sum") or kind.model_fields.get("of")
        return get_args(field.annotation) if field else [None]

    tried = {(kind, next(iter(given.values()), None)) for kind, given, _ in SUMS}
    assert tried == {(kind, name) for kind in get_args(NoisyRegressionStatistic) for name in names(kind)}


@pytest.mark.parametrize(
    ("kind", "given", "analyses"),
    SUMS,
    ids=["-".join([kind.__name__, *given.values()]) for kind, given, _ in SUMS],
)
def test_one_patient_never_moves_a_sum_by_more_than_its_bound(neighbours, kind, given, analyses, monkeypatch):
    monkeypatch.setattr(responder, "add_noise", lambda sums, bound, rho: sums / bound)  # the sampler's bound
    monkeypatch.setattr(by_patient, "_NUMBERS", 150)  # so that the rows come in several pieces
    reached, tried = [], [each for analysis in analyses for each in neighbours[analysis]]
    for seed, pair in enumerate(islice(cycle(tried), 36)):
        random, cohort = np.random.default_rng(seed), pair[0][1]
        question = wild_question(kind, cohort, random, **given)
        redraw = wild_redraw(cohort, random) if random.random() < 0.2 else None
        with_them, without = (answer(site, question, redraw=redraw) for site in pair)
        reached.append(np.linalg.norm(with_them - without))
        assert reached[-1] <= 1 + 1e-9, seed
    # The missing information has only a patient's drawn rows, each in another direction in each draw.
    assert max(reached) > (0.1 if kind is NoisyMissing else 0.9)


def test_an_answer_has_the_noise_that_it_pays_for(model):
    random, budget = np.random.default_rng(0), responder.RunBudget(1.0)
    site = site_of(model, rows_of(random, np.arange(30), 0), design_of(model, "linear"))
    question = wild_question(NoisyCharacteristics, site[1], random)
    first, second = (answer(site, question, budget) for _ in range(2))
    assert 0.45 < np.std(first - second) / (question.bound * np.sqrt(2)) < 1.7
    with pytest.raises(PolicyError, match="more than"):
        answer(site, question, budget)
