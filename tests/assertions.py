"""Comparisons that fail on NaN, on no data, and on an error too large to be of use.

Those of `numpy.testing` pass when both sides are NaN, so the linter keeps them out of the tests.
"""

import numpy as np


def assert_allclose(actual, desired, rtol=1e-7, atol=0, *, equal_nan=False):
    assert np.size(actual), "There is nothing to compare."
    np.testing.assert_allclose(actual, desired, rtol, atol, equal_nan=equal_nan)


def assert_array_equal(actual, desired, *, equal_nan=False):
    actual = np.asarray(actual)
    assert actual.size, "There is nothing to compare."
    assert equal_nan or np.all(actual == actual), f"NaN in {actual}"
    np.testing.assert_array_equal(actual, desired)


def assert_within(value, truth, error, *, max_error, reach=4, slack=0.0):
    """The value is within `reach` errors and `slack` of the truth, and the error is small.

    The error may come from the code under test. `max_error` and `slack` may not.
    """
    parts = [np.asarray(part, float) for part in (value, truth, error, max_error, slack)]
    value, truth, error, max_error, slack = parts
    found = f"{value} ± {error} for {truth}"
    assert all(part.size and np.isfinite(part).all() for part in parts), f"Not finite: {found}"
    assert np.all((error >= 0) & (error <= max_error)), f"Wider than {max_error}: {found}"
    assert np.all(np.abs(value - truth) <= reach * error + slack), f"Too far off: {found}"


def assert_mean(samples, expected, *, max_error, bias=0.0):
    """The mean over the first axis is within four standard errors, beyond any known bias."""
    samples = np.asarray(samples, float)
    assert len(samples) > 1, "A standard error needs two samples."
    with np.errstate(invalid="ignore"):
        mean, error = samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert_within(mean, expected, error, max_error=max_error, slack=bias + 1e-12)


def assert_covers(estimate, truth, slack=0.0, *, max_error=1e-9):
    """The truth is within the error of a deterministic estimate, or four of a sampled one."""
    reach = 4 if estimate.method == "monte-carlo" else 1
    assert_within(
        estimate.value, truth, estimate.error, max_error=max_error, reach=reach, slack=slack
    )
