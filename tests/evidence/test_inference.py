"""Multiple imputation with a block missing. The benchmark has the replicates to measure coverage closely."""

from functools import partial

from benchmarks.accuracy.inference import SINGLE, Regression
from benchmarks.accuracy.trials import Trials

SETTING = Regression("one factor")


def repeated(method, replicates):
    return Trials().repeat(SETTING, method, partial(SETTING.trial, method), replicates)


def test_pooled_intervals_are_centred_and_as_wide_as_the_estimates_vary():
    sample = repeated("auto", 20)
    assert abs(sample.mean("bias absent")) < 0.07  # draws from a low-rank model are off by twice this
    assert sample.mean("width absent") > 3 * sample.values("bias absent").std()
    assert sample.mean("covered absent") >= 0.85


def test_a_single_fill_taken_as_data_misses():
    assert repeated(SINGLE, 3).mean("covered absent") < 0.5
