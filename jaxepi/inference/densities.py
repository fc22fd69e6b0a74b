"""The distributions of observations.

Counts use Loader's saddle-point form (2000). The usual sums of log-gamma terms cancel, and lose
every digit in single precision when a count or a size is large.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

_LOG_TWO_PI = math.log(2 * math.pi)

_Values = Float[Array, "*batch"]


class Density(NamedTuple):
    """A distribution at some arguments, against one reported value."""

    log_density: _Values
    mean: _Values
    variance: _Values
    valid: Bool[Array, "*batch"]
    """Whether the arguments are allowed. If not, the other fields mean nothing."""


def poisson(count: _Values, mean: _Values) -> Density:
    """The Poisson distribution."""
    y, mu = _inside(count), _inside(mean)
    log = -y * _gap(mu / y, (mu - y) / y) - _stirling(y) - (_LOG_TWO_PI + jnp.log(y)) / 2
    return Density(_at_edges(log, count, mean, -mean), mean, mean, _is_size(mean))


def negative_binomial(count: _Values, mean: _Values, size: _Values) -> Density:
    """The distribution with variance mean + mean² / size."""
    y, mu, k = _inside(count), _inside(mean), _inside(size)
    ratio, excess = (k + y) / (k + mu), (y - mu) / (k + mu)
    log = (
        _stirling(k + y) - _stirling(k) - _stirling(y)
        - k * _gap(ratio, excess) - y * _gap(ratio * mu / y, -excess * k / y)
        - (_LOG_TWO_PI + jnp.log(y) + jnp.log1p(y / k)) / 2
    )  # fmt: skip
    # A size that is proportional to the mean vanishes with it.
    valid = _is_size(mean) & _is_size(size) & ((size > 0) | (mean == 0))
    log_of_none = -k * jnp.log1p(mean / k)
    return Density(_at_edges(log, count, mean, log_of_none), mean, mean + mean**2 / k, valid)


def normal(value: _Values, mean: _Values, sd: _Values) -> Density:
    """The normal distribution. With no spread it has no density at its mean, and zero elsewhere."""
    log = -(((value - mean) / _inside(sd)) ** 2 + _LOG_TWO_PI) / 2 - jnp.log(_inside(sd))
    valid = jnp.isfinite(mean) & _is_size(sd) & ((sd > 0) | (value != mean))
    return Density(jnp.where(sd > 0, log, -jnp.inf), mean, sd**2, valid)


DENSITIES: dict[str, Callable[..., Density]] = {
    density.__name__: density for density in (poisson, negative_binomial, normal)
}


def _is_size(value: _Values) -> Bool[Array, "*batch"]:
    return (value >= 0) & (value < jnp.inf)


def _inside(value: _Values) -> _Values:
    """A stand-in for zero, so that the branch not taken puts no NaN into a derivative."""
    return jnp.where(value > 0, value, 1)


def _at_edges(log: _Values, count: _Values, mean: _Values, log_of_none: _Values) -> _Values:
    return jnp.where(count > 0, jnp.where(mean > 0, log, -jnp.inf), log_of_none)


def _gap(ratio: _Values, excess: _Values) -> _Values:
    """x − 1 − ln x, from x and x − 1, each of which has the digits in its own range."""
    near = excess > -0.5
    logs = jnp.where(
        near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(jnp.where(near, 1, ratio))
    )
    series = excess**2 * (1 / 2 - excess * (1 / 3 - excess * (1 / 4 - excess / 5)))
    return jnp.where(jnp.abs(excess) < jnp.finfo(excess.dtype).eps ** 0.2, series, excess - logs)


def _stirling(x: _Values) -> _Values:
    """ln x! less Stirling's approximation to it."""
    small, large = jnp.minimum(x, 16), jnp.maximum(x, 8)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - _LOG_TWO_PI / 2
    square = (1 / large) ** 2
    series = jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), square)
    return jnp.where(x < 15, direct, series / large)
