"""The guarantee's premises: one patient moves a sum by at most its bound, and the noise fits that bound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from macomss.columns.encoding import Encoding
from macomss.columns.resolve import resolve
from macomss.columns.schema import Schema
from macomss.columns.table import Cells, MemoryTable, content_keys
from macomss.errors import PolicyError
from macomss.model.predictors.factor import Factor
from macomss.model.predictors.gaussian import Gaussian
from macomss.model.predictors.schur import Reweighting
from macomss.numerics.symmetric import to_packed
from macomss.statistics.private import noise, offer, responder
from macomss.statistics.private.accounting import epsilon_of, releases_left, rho_of
from macomss.statistics.private.errors import NoisyErrors
from macomss.statistics.private.expectations import NoisyExpectedGram
from macomss.statistics.private.histograms import NoisyHistograms
from macomss.statistics.private.moments import NoisyMoments
from macomss.statistics.private.patients import NOBODY, Patients
from macomss.statistics.private.products import NoisyGram, NoisyPairs, NoisySketch
from macomss.statistics.private.request import NoisyStatistic, PrivateRequest
from tests.support.in_memory import table_of

LABELS = {4: ("a", "b", "c")}
EXTREMES = [0.0, 1e-300, -1e-15, 1e99, -1e99, 1e9, np.nan, np.nan]
SCHEMA = Schema(columns={"x4": {"levels": LABELS[4]}})


def wild_cells(random, rows):
    values = random.normal(size=(rows, 5)) * 10.0 ** random.integers(-2, 4)
    values = np.where(
        random.random(values.shape) < random.random(), random.choice(EXTREMES, values.shape), values
    )
    values[:, 4] = random.choice([0, 1, 2, np.nan], rows)
    return values


def study_of():
    """Site a has all the columns, and b the first two."""
    whole = offer.noisy_offer(Patients(table_of(np.ones((5000, 5)), labels=LABELS)), NOBODY, SCHEMA, 1.0)
    return whole, resolve(
        {"a": whole, "b": whole.model_copy(update={"columns": whole.columns[:2]})}, SCHEMA
    ).layout


def wild_question(kind, random, layout):
    def sized(*shape):
        return random.normal(size=shape) * 10.0 ** random.uniform(-3, 3, shape)

    width, gentle = layout.width, kind is NoisyErrors
    low, offset = sized(width), np.abs(sized(width)) * (random.random(width) < 0.3)
    low = np.where(offset > 0, np.abs(low), low)
    scale = random.uniform(0.1, 3, width) if gentle else 10.0 ** random.choice([-300, -5, 0, 0, 5], width)
    limits = np.array([np.full(width, -1e300), low, low + np.abs(sized(width)), np.full(width, 1e300)])
    encoding = Encoding(
        limits=limits,
        offset=offset,
        centre=sized(width),
        scale=scale,
        mean=sized(width),
        sd=1 + np.abs(sized(width)),
    )
    root = random.normal(size=(width, 2))
    gaussian = Gaussian(
        mean=random.normal(size=width),
        covariance=to_packed(np.tanh(root) @ np.tanh(root).T + 1e-3 * np.eye(width)),
    )
    places = random.permutation(width)[: random.integers(1, width + 1)]
    reweighting = Reweighting(places=places, shared=len(places) // 2, weights=np.abs(sized(2, len(places))))
    product = {
        "encoding": encoding,
        "patterns": (0,),
        "reweighting": reweighting if random.random() < 0.5 else None,
    }
    sizes = random.integers(1, 9, 5)
    own = {
        NoisyHistograms: {
            "columns": np.arange(5),
            "sizes": sizes,
            "edges": sized(sizes.sum()),
            "heights": random.uniform(0.1, 10, 5),
            "digits": random.random() < 0.5,
        },
        NoisyMoments: {"encoding": encoding},
        NoisyPairs: {},
        NoisyGram: product,
        NoisySketch: product
        | {"probes": random.uniform(-1, 1, (len(places) if product["reweighting"] else width, 3))},
        NoisyExpectedGram: {"encoding": encoding, "pattern": 0, "pilot": gaussian},
        NoisyErrors: {
            "encoding": encoding,
            "patterns": (1,),
            "predictor": gaussian
            if random.random() < 0.5
            else Factor(mean=gaussian.mean, loadings=root, noise=np.full(width, 1e-3)),
        },
    }
    return kind(share=0.5, bounds=10.0 ** random.uniform(-1, 2.5, 2), **own[kind])


@pytest.fixture(scope="module")
def study():
    return study_of()


def before_noise(module, work):
    """Each sum that `work` hands to the sampler, with the bound from which its noise is set."""
    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "add_noise", lambda sums, bound, rho: found.append((sums, bound)) or sums)
        work()
    return found


def neighbours(random):
    """A table, and the same without one patient, who has up to 30 rows scattered among the others'."""
    values, ids = wild_cells(random, 60), random.integers(0, random.choice([2, 20, 1000]), 60)
    others = ids != ids[0]
    return table_of(values, ids, labels=LABELS), table_of(values[others], ids[others], labels=LABELS)


@pytest.mark.parametrize("kind", NoisyStatistic.__args__, ids=lambda kind: kind.__name__)
def test_one_patient_never_moves_a_sum_by_more_than_its_bound(study, kind):
    (declared, layout), reached = study, []

    @settings(max_examples=120)
    @given(st.integers(0, 2**32))
    def check(seed):
        random = np.random.default_rng(seed)
        request = PrivateRequest.from_bytes(
            PrivateRequest(
                stage="", layout=layout, questions=(wild_question(kind, random, layout),)
            ).to_bytes()
        )
        (with_them, bound), (without, _) = before_noise(
            responder,
            lambda: [
                responder.PrivateResponder(
                    "a", Patients(table), declared, 1.0, responder.RunBudget(1.0)
                ).answer(request)
                for table in neighbours(random)
            ],
        )
        reached.append(np.linalg.norm(with_them - without) / bound)
        assert reached[-1] <= 1 + 1e-6

    check()
    assert max(reached) > 0.9  # or the test would say little about the bound


@given(st.integers(0, 2**32))
def test_one_patient_never_moves_an_offers_counts_or_votes_by_more_than_their_bounds(seed):
    tables, votes = neighbours(np.random.default_rng(seed)), []

    def make_offers():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                offer, "common_keys", lambda counts, most, rho: votes.append((counts, most)) or set()
            )
            for table in tables:
                offer.noisy_offer(Patients(table), NOBODY, Schema(), 1e6)

    (with_them, bound), (without, _) = before_noise(offer, make_offers)
    assert np.linalg.norm(with_them - without) <= bound * (1 + 1e-9)
    if len(votes) == 2:
        (more, most), (fewer, _) = votes
        assert not fewer - more and (more - fewer).total() <= most


def test_a_patient_who_is_left_out_or_has_no_id_adds_nothing():
    table = table_of(np.arange(12.0).reshape(6, 2), ["a", "a", "b", "c", "d", "e"])
    keys = np.append(table.cells.keys[:5], content_keys(table.columns, table.cells.values[5:]))
    patients = Patients(MemoryTable(table.columns, Cells(table.cells.values, keys), has_ids=True))
    (weights,) = patients.map(lambda _, weights: weights, keys[2:3])
    assert (weights.tolist(), patients.unnamed_rows) == ([0.5, 0.5, 0, 1, 1, 0], 1)


def test_a_run_cannot_ask_for_more_than_its_epsilon(study):
    declared, layout = study
    site = responder.PrivateResponder(
        "a", Patients(table_of(np.ones((9, 5)), labels=LABELS)), declared, 1.0, responder.RunBudget(1.0)
    )
    request = PrivateRequest(stage="", layout=layout, questions=(NoisyPairs(share=0.6, bounds=np.ones(2)),))
    site.answer(request)
    with pytest.raises(PolicyError, match="more than the study's ε"):
        site.answer(request)


def test_the_noise_is_as_large_as_the_cost_requires_and_cannot_be_seeded():
    np.random.seed(0)
    first = noise.add_noise(np.zeros(20_000), 7.0, 0.02)
    np.random.seed(0)
    assert first.std() == pytest.approx(7 / np.sqrt(2 * 0.02), rel=0.03)
    assert not np.array_equal(first[:10], noise.add_noise(np.zeros(20_000), 7.0, 0.02)[:10])


def test_a_rare_label_stays_back_and_a_common_one_passes():
    assert noise.common_keys({"common": 500, "one patient's": 1}, 1, 0.01) == {"common"}


@pytest.mark.parametrize("epsilon", [0.05, 1.0, 3.0, 10.0, 100.0])
def test_the_accountant_is_no_bolder_than_the_exact_curve_of_gaussian_noise(epsilon):
    mu = np.sqrt(2 * rho_of(epsilon))
    delta = norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon + norm.logcdf(-mu / 2 - epsilon / mu))
    assert 1e-8 < delta <= 1e-6
    assert epsilon_of(rho_of(epsilon)) == pytest.approx(epsilon, rel=1e-6)


def test_the_default_budget_allows_eight_default_releases():
    assert releases_left(0.0, 10.0, 3.0) == 8
