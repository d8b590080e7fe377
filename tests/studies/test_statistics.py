import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from sadp_jax.studies import statistics


@given(size=st.integers(6, 3000))
def test_intervals_agree_with_scipy(size):
    samples = np.random.default_rng(size).exponential(size=size)
    expected = scipy.stats.quantile_test(samples).confidence_interval()
    assert statistics.median(samples) == pytest.approx((np.median(samples), *expected))
    low, high = scipy.stats.ttest_1samp(samples, 0).confidence_interval()
    assert statistics.mean(samples)[1:] == pytest.approx((max(low, 0), high))


def test_only_a_cost_that_can_be_negative_gets_a_negative_lower_end():
    assert statistics.mean(np.array([1, 1, 1, 1000.0])).low == 0
    signed = np.array([-1, 1, 1, 1000.0])
    assert statistics.mean(signed).low == pytest.approx(scipy.stats.ttest_1samp(signed, 0).confidence_interval().low)


def test_diverged_runs_count_in_the_statistics():
    costs = np.array([1, 2, 3, np.inf, np.inf])
    summary = statistics.summary(costs)
    assert (summary["diverged"], summary["median"].value, summary["mean"].value) == (2, 3, np.inf)
    assert statistics.difference(costs, np.array([np.inf, np.inf, 5, np.inf, 1])).value == -2
