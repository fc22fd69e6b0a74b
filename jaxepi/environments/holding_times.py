"""Laws for the time that an environment holds a regime."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._numerics.random import Purpose, Stream, exponential, normal, uniform
from ..checks import as_positive, as_scalar
from ..modules import replaced
from ..printing import as_call

_Pair = tuple[Array, Array]


class AbstractHoldingLaw(eqx.Module):
    """The law of a positive duration."""

    @abc.abstractmethod
    def mean(self) -> Array:
        """The mean duration."""

    @abc.abstractmethod
    def faster(self, speed: Array) -> "AbstractHoldingLaw":
        """The law of the duration divided by `speed`."""

    @abc.abstractmethod
    def draw(self, stream: Stream, position: Array, needed: Array, biased: bool = False) -> _Pair:
        """An exact draw, and its `Sojourn.score`.

        A `biased` draw is weighted by its length, as is the spell that covers a given time.
        """

    @abc.abstractmethod
    def quadrature(self, nodes: int) -> _Pair:
        """Durations and weights that give the expectation of a bounded, smooth function."""

    def __repr__(self) -> str:
        return as_call(self)


class Exponential(AbstractHoldingLaw):
    """The memoryless law, with mean 1 / rate."""

    rate: Array

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = as_positive(rate, "The rate of an Exponential law")

    def mean(self) -> Array:
        return 1 / self.rate

    def faster(self, speed: Array) -> "Exponential":
        return replaced(self, rate=self.rate * speed)

    def draw(self, stream: Stream, position: Array, needed: Array, biased: bool = False) -> _Pair:
        first, second = stream.words(Purpose.HOLDING, position)
        standard = exponential(first) + exponential(second) if biased else exponential(first)
        return standard / self.rate, jnp.zeros(())

    def quadrature(self, nodes: int) -> _Pair:
        logs, weights = _log_gamma_quadrature(jnp.ones(()), nodes)
        return jnp.exp(logs) / self.rate, weights


class Gamma(AbstractHoldingLaw):
    """The gamma law, with mean shape / rate."""

    shape: Array
    rate: Array

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape = as_positive(shape, "The shape of a Gamma law")
        self.rate = as_positive(rate, "The rate of a Gamma law")

    def mean(self) -> Array:
        return self.shape / self.rate

    def faster(self, speed: Array) -> "Gamma":
        return replaced(self, rate=self.rate * speed)

    def draw(self, stream: Stream, position: Array, needed: Array, biased: bool = False) -> _Pair:
        log, score = _log_gamma(self.shape + biased, stream, position, needed)
        return jnp.exp(log) / self.rate, score

    def quadrature(self, nodes: int) -> _Pair:
        logs, weights = _log_gamma_quadrature(self.shape, nodes)
        return jnp.exp(logs) / self.rate, weights


class Weibull(AbstractHoldingLaw):
    """The law with P(duration > t) = exp(−(t / scale)^shape)."""

    shape: Array
    scale: Array

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = as_positive(shape, "The shape of a Weibull law")
        self.scale = as_positive(scale, "The scale of a Weibull law")

    def mean(self) -> Array:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    def faster(self, speed: Array) -> "Weibull":
        return replaced(self, scale=self.scale / speed)

    def draw(self, stream: Stream, position: Array, needed: Array, biased: bool = False) -> _Pair:
        if biased:
            log, score = _log_gamma(1 + 1 / self.shape, stream, position, needed)
        else:
            log = jnp.log(exponential(stream.words(Purpose.HOLDING, position)[0]))
            score = jnp.zeros(())
        return self.scale * jnp.exp(log / self.shape), score

    def quadrature(self, nodes: int) -> _Pair:
        logs, weights = _log_gamma_quadrature(jnp.ones(()), nodes)
        return self.scale * jnp.exp(logs / self.shape), weights


class LogNormal(AbstractHoldingLaw):
    """The law whose logarithm is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Array
    sigma: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = as_scalar(mu, "The mu of a LogNormal law")
        self.sigma = as_positive(sigma, "The sigma of a LogNormal law")

    def mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def faster(self, speed: Array) -> "LogNormal":
        return replaced(self, mu=self.mu - jnp.log(speed))

    def draw(self, stream: Stream, position: Array, needed: Array, biased: bool = False) -> _Pair:
        standard = normal(stream.words(Purpose.HOLDING, position)[0])
        return jnp.exp(self.mu + self.sigma * (standard + biased * self.sigma)), jnp.zeros(())

    def quadrature(self, nodes: int) -> _Pair:
        standard = jnp.linspace(-9, 9, nodes)
        return jnp.exp(self.mu + self.sigma * standard), jax.nn.softmax(-(standard**2) / 2)


class Fixed(AbstractHoldingLaw):
    """A duration that never varies."""

    duration: Array

    def __init__(self, duration: ArrayLike) -> None:
        self.duration = as_positive(duration, "The duration of a Fixed law")

    def mean(self) -> Array:
        return self.duration

    def faster(self, speed: Array) -> "Fixed":
        return replaced(self, duration=self.duration / speed)

    def draw(self, stream: Stream, position: Array, needed: Array, biased: bool = False) -> _Pair:
        return self.duration, jnp.zeros(())

    def quadrature(self, nodes: int) -> _Pair:
        return jnp.full(nodes, self.duration), jnp.full(nodes, 1 / nodes)


def _log_gamma(shape: Array, stream: Stream, position: Array, needed: Array) -> _Pair:
    """The logarithm of a standard gamma variate, and its log-density as a function of `shape`.

    Marsaglia and Tsang's rejection method draws with shape + 1; a power of a uniform then brings
    the shape down, which covers shapes below 1. Unlike `jax.random.gamma`, only the paths that
    need a draw keep the batch waiting.
    """
    fixed = jax.lax.stop_gradient(shape)
    mode = fixed + 2 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, second = stream.words(Purpose.HOLDING, position, state[0])
        standard = normal(first)
        root = 1 + standard / jnp.sqrt(9 * mode)
        log_cube = 3 * jnp.log(jnp.where(root > 0, root, 1))
        bound = standard**2 / 2 + mode * (log_cube - jnp.expm1(log_cube))
        return state[0] + 1, log_cube, (root <= 0) | (-exponential(second) >= bound)

    start = (jnp.int32(1), jnp.zeros(()), jnp.asarray(needed))
    _, log_cube, _ = jax.lax.while_loop(lambda state: state[2], attempt, start)
    lowering = jnp.log(uniform(stream.words(Purpose.HOLDING, position)[0])) / fixed
    log = jnp.log(mode) + log_cube + lowering
    return log, shape * log - gammaln(shape)


def _log_gamma_quadrature(shape: Array, nodes: int) -> _Pair:
    """A double-exponential trapezoid rule for the logarithm of a standard gamma variate."""
    grid = jnp.linspace(-9, 8, nodes)
    offset = (grid + 1 - jnp.exp(-grid)) / jnp.sqrt(shape + 1)
    log_density = -offset - (shape + 1) * (jnp.expm1(offset) - offset)
    return jnp.log1p(shape) + offset, jax.nn.softmax(log_density + jax.nn.softplus(-grid))
