import itertools

import pytest

from tests.support.federation import COLUMNS, patients
from tests.support.wiretap import TappedFederation

_seeds = itertools.count(1000, 10)


@pytest.fixture(scope="session")
def _three_sites(tmp_path_factory):
    with TappedFederation(tmp_path_factory.mktemp("tapped"), serve=("--log-level", "debug")) as federation:
        federation.add_sites("north", "south", "west", flags=("--log-level", "debug", "--fill", "expected"))
        yield federation


@pytest.fixture
def federation(_three_sites):
    """Three real agents behind a wiretap, each with the default policy."""
    for name in _three_sites.agents:
        _three_sites.set_policy(name, "")
    return _three_sites


@pytest.fixture
def tables():
    """Rows that no site has released before. West lacks two columns."""
    seed = next(_seeds)
    return {
        "north": patients(300, seed=seed),
        "south": patients(200, seed=seed + 1),
        "west": patients(150, seed=seed + 2, columns=COLUMNS[:4]),
    }
