"""The arithmetic of masked sums."""

from fractions import Fraction

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

from macomss.errors import FederationError, FormatError
from macomss.protocol.secure import fixed
from macomss.protocol.secure.shares import Masker, Tally, check_totals, exchange_key, share_limit
from macomss.statistics import Total

ROSTER = ("c", "a", "b")
SECRETS = {site: site.encode() * 32 for site in ROSTER}
KEYS = {site: exchange_key(secret) for site, secret in SECRETS.items()}
TOTALS = {
    "all": Total((130, 70), ROSTER),
    "pair": Total((5,), ("b", "a")),
    "alone": Total((), ("a",)),
    "empty": Total((3, 0), ROSTER),
}


def sums_of(site):
    random = np.random.default_rng(ord(site))
    return {
        name: random.normal(size=total.shape) * 10.0 ** random.integers(-10, 15, size=total.shape)
        for name, total in TOTALS.items()
        if site in total.sites
    }


def share_of(site, *, totals=TOTALS, run="run", number=1, request=b"request"):
    return Masker(site, SECRETS[site], KEYS, run=run).share(
        sums_of(site), totals, number=number, request=request
    )


def tally_of(shares):
    tally = Tally(TOTALS, ROSTER)
    for site, share in shares.items():
        tally.add(tally.read(site, share))
    return tally


@given(
    st.lists(
        st.floats(-1e17, 1e17) | st.sampled_from([0.5, -0.5, 1.5, -2.5, -1e-10]), min_size=1, max_size=20
    )
)
def test_fixed_point_sums_match_exact_arithmetic(values):
    limbs = np.zeros((2, 1), dtype=np.uint64)
    for value in values:
        fixed.add(limbs, fixed.encode(np.array([value]), parties=20, name="x"))
    exact = float(sum(map(Fraction, values)))
    assert fixed.decode(limbs)[0] == pytest.approx(exact, rel=5e-16, abs=len(values) * 2.0**-64)


@pytest.mark.parametrize("value", [2.0**62, -(2.0**61), np.inf, np.nan])
def test_a_sum_that_could_overflow_is_an_error(value):
    with pytest.raises(fixed.RangeError, match="total 'gram'"):
        fixed.encode(np.array([1.0, value]), parties=3, name="gram")


def test_the_masks_cancel_in_every_total():
    shares = {site: share_of(site) for site in ROSTER}
    opened = tally_of(shares).open()
    for name, total in TOTALS.items():
        exact = sum(sums_of(site)[name].astype(np.longdouble) for site in total.sites)
        assert opened[name].shape == total.shape
        np.testing.assert_allclose(opened[name], exact.astype(float), rtol=1e-14, atol=1e-18)
    assert all(len(share) <= share_limit(TOTALS, site) for site, share in shares.items())


@pytest.mark.parametrize("change", [{"run": "other"}, {"number": 2}, {"request": b"other"}])
def test_masks_are_bound_to_the_run_the_round_and_the_request(change):
    usual, changed = safetensors.numpy.load(share_of("a")), safetensors.numpy.load(share_of("a", **change))
    assert not any((usual[name] == changed[name]).any() for name in usual if name != "seal")
    with pytest.raises(FederationError, match="did not cancel"):
        tally_of({"a": share_of("a", **change), "b": share_of("b"), "c": share_of("c")}).open()


def test_a_sole_contributor_stays_masked_until_every_peer_has_answered():
    limbs = safetensors.numpy.load(share_of("a"))["total:alone"]
    assert not np.isin(limbs, fixed.encode(sums_of("a")["alone"].ravel(), parties=1, name="alone")).any()
    with pytest.raises(FederationError, match="did not cancel"):
        tally_of({"a": share_of("a"), "b": share_of("b")}).open()


@pytest.mark.parametrize("sites", [("a", "ghost"), ("a", "a")])
def test_contributors_must_be_distinct_sites_of_the_roster(sites):
    with pytest.raises(FormatError, match="twice, or one that is not in the roster"):
        check_totals({"x": Total((2,), sites)}, ROSTER)


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays: arrays | {"total:all": arrays["total:all"][:, 1:].copy()},
        lambda arrays: arrays | {"total:all": arrays["total:all"].view(np.float64)},
        lambda arrays: arrays | {"total:pair": np.zeros((2, 5), np.uint64)},
        lambda arrays: {"seal": arrays["seal"]},
    ],
    ids=["shape", "type", "a total that is not its own", "missing total"],
)
def test_a_malformed_share_is_refused(damage):
    share = safetensors.numpy.save(damage(safetensors.numpy.load(share_of("c"))))
    with pytest.raises(FormatError, match="site c"):
        tally_of({"c": share})
