"""The checks that the other tests rest on reject what is wrong, missing or too vague."""

from types import SimpleNamespace

import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal, assert_covers, assert_mean

SAMPLES = np.tile([-1.0, 1.0], 50)


def estimate(value, error, method="monte-carlo"):
    return SimpleNamespace(value=value, error=error, method=method)


def test_right_answers_pass():
    assert_mean(SAMPLES, 0.39, max_error=0.11)
    assert_covers(estimate(1, 0.1), 1.39, max_error=0.1)
    assert_covers(estimate(1, 1e-10, "exact"), 1)
    assert_allclose([1, np.nan], [1 + 1e-8, np.nan], equal_nan=True)
    assert_array_equal(["a", "b"], ["a", "b"])


WRONG = {
    "a mean that is off": lambda: assert_mean(SAMPLES, 0.41, max_error=1),
    "a NaN among the samples": lambda: assert_mean([*[0] * 99, np.nan], 1e9, max_error=1),
    "an infinite sample": lambda: assert_mean([*[0] * 99, np.inf], np.inf, max_error=1),
    "too much scatter": lambda: assert_mean(SAMPLES, 0, max_error=0.1),
    "one sample": lambda: assert_mean([0], 0, max_error=1),
    "no columns": lambda: assert_mean(np.zeros((9, 0)), 0, max_error=1),
    "five standard errors": lambda: assert_covers(estimate(1, 0.1), 1.5, max_error=1),
    "two exact errors": lambda: assert_covers(estimate(1, 0.1, "exact"), 1.2, max_error=1),
    "an infinite error": lambda: assert_covers(estimate(1, np.inf), 5, max_error=1),
    "no bound": lambda: assert_covers(estimate(1, 1e9), 5, max_error=np.inf),
    "a useless error": lambda: assert_covers(estimate(-0.2, 0.8), -0.21),
    "a negative error": lambda: assert_covers(estimate(1, -0.1), 1, 1, max_error=1),
    "an infinite slack": lambda: assert_covers(estimate(1, 0), 5, np.inf),
    "a NaN value": lambda: assert_covers(estimate(np.nan, 0), np.nan),
    "NaN close to NaN": lambda: assert_allclose([np.nan], [np.nan]),
    "NaN equal to NaN": lambda: assert_array_equal([np.nan], [np.nan]),
    "nothing close to a number": lambda: assert_allclose([], 1),
    "nothing equal to a number": lambda: assert_array_equal([], 1),
}


@pytest.mark.parametrize("check", WRONG.values(), ids=WRONG)
def test_wrong_answers_fail(check):
    with pytest.raises(AssertionError):
        check()
