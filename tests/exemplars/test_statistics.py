import numpy as np
import pytest

from jaxtrack import InputError
from jaxtrack.exemplars import median_interval, sign_test


def test_sign_test_counts_coin_flips_without_ties():
    assert sign_test([-1] * 8 + [3, 2, 0, 0]) == pytest.approx((45 + 10 + 1) / 1024)
    assert sign_test([0, 0]) == 1


def test_median_interval_takes_the_exact_order_statistics():
    # Of ten flips, at most one is heads with probability 11/1024, and at most two with 56/1024.
    assert median_interval(np.arange(10, 0, -1), p=0.05) == (2, 9)
    assert median_interval(np.arange(10, 0, -1), p=0.001) == (1, 10)
    assert median_interval([1, 2, 3]) == (-np.inf, np.inf)


@pytest.mark.parametrize("differences", [[], [np.nan], [[1.0]]])
def test_bad_differences(differences):
    for function in (sign_test, median_interval):
        with pytest.raises(InputError, match="differences"):
            function(differences)
