"""The audit of the guarantee, on few runs."""

import pytest

from benchmarks.audit import found_epsilon, quarter_noise, scores
from macomss.statistics.private.noise import add_noise

pytestmark = pytest.mark.usefixtures("repeatable_noise")


def test_the_audit_passes_the_agent_and_catches_too_little_noise():
    assert max(found_epsilon(*scores(3.0, 60, add_noise))) <= 3.0
    assert max(found_epsilon(*scores(3.0, 60, quarter_noise))) > 3.0
