"""Counter-based random numbers: one stream per path, addressed by position.

A draw depends only on the key, the path and its address, so neither batching nor threads can
change it. The generator is JAX's Threefry-2x32, unrolled so that XLA fuses it with its consumers.
"""

import enum
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy.special import erfinv

from .._backends.fusion import fusion_barrier, pair_barrier
from ..checks import is_single
from .elementary import exp, polynomial
from .linalg import unless_on_cpu
from .types import Count, Flag, Key, ScalarLike, Word

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_SHIFT = 8

_Draw = Float[Array, "*batch"]


class Purpose(enum.IntEnum):
    """The top byte of an address, which keeps each use of a stream apart from the others."""

    NOISE = 0
    OBSERVATION = 1
    SWITCH = 2
    HOLDING = 3
    START = 4
    ACTION = 5
    JUMP = 6
    TRANSITION = 7
    EVENT = 8


class Stream(NamedTuple):
    """A Threefry key."""

    high: Word
    low: Word

    def bits(self, first: ArrayLike, second: ArrayLike) -> tuple[Word, Word]:
        """Two random 32-bit words for each counter `(first, second)`."""
        return _threefry(self, *(jnp.asarray(x).astype(jnp.uint32) for x in (first, second)))

    @property
    def seed(self) -> int:
        """The integer that gives this stream."""
        return int(self.high) << 32 | int(self.low)

    def child(self, index: ArrayLike) -> "Stream":
        """An independent stream, such as that of path `index`."""
        return Stream(*self.bits(0, index))

    def words(
        self, purpose: Purpose, position: ArrayLike, slot: Count | int = 0
    ) -> tuple[Word, Word]:
        """The two words at an address."""
        return self.bits(position, (int(purpose) << 24) + slot)

    def pair(
        self, purpose: Purpose, position: ArrayLike, slot: Count | int = 0
    ) -> tuple[Word, Word]:
        """The same words, for a step that uses both."""
        return pair_barrier(*self.words(purpose, position, slot))

    def supply(self, purpose: Purpose, position: ArrayLike, slot: int = 0) -> Iterator[Word]:
        """As many words as are needed, from an address."""
        own = Stream(*self.words(purpose, position, slot))
        for count in itertools.count():
            yield from own.bits(0, count)

    def normals(self, purpose: Purpose, position: ArrayLike, count: int) -> list[_Draw]:
        """`count` independent standard normals."""
        found = []
        for slot in range((count + 1) // 2):
            pair = tuple(map(_single_normal, self.words(purpose, position, slot)))
            found += pair_barrier(*pair) if len(found) + 1 < count else pair[:1]
        return [each.astype(float) for each in found]

    def normal_arrays(
        self, purpose: Purpose, position: ArrayLike, shapes: Sequence[tuple[int, ...]]
    ) -> list[_Draw]:
        """`normals`, with one for each entry of arrays of these shapes."""
        if not any(shapes):
            return self.normals(purpose, position, len(shapes))
        words = (iter(self.words(purpose, position, slot)) for slot in range(len(shapes)))
        return list(map(normal, map(entry_words, words, shapes)))


# Traced once, and not for each draw of a step.
@functools.partial(jax.jit, inline=True)
def _threefry(key: Stream, x: Word, y: Word) -> tuple[Word, Word]:
    keys = (key.high, key.low, key.high ^ key.low ^ _KEY_PARITY)
    x, y = x + keys[0], y + keys[1]
    for block in range(5):
        for shift in _ROTATIONS[block % 2]:
            x = x + y
            y = x ^ ((y << np.uint32(shift)) | (y >> np.uint32(32 - shift)))
        x = x + keys[(block + 1) % 3]
        y = y + keys[(block + 2) % 3] + np.uint32(block + 1)
    return x, y


def entry_words(words: Iterator[Word], shape: tuple[int, ...]) -> Word:
    """A word for each entry of an array. A scalar takes the next one, and an array the next two."""
    if not shape:
        return next(words)
    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return Stream(next(words), next(words)).bits(numbers, 0)[0]


def as_stream(key: Key) -> Stream:
    """The stream of an integer seed or a JAX key. Seed `n` is the same as `jax.random.key(n)`."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        return Stream(*np.array(divmod(int(key), 2**32), np.uint32))
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            key = jax.random.key(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            key = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.shape == (2,) and key.dtype == jnp.uint32:
            return Stream(jnp.asarray(key[0]), jnp.asarray(key[1]))
    raise ValueError(f"key must be a non-negative integer or one JAX key, not {key!r}.")


def _upper_bits(word: Word, count: int) -> Int[Array, "*batch"]:
    return (word >> np.uint32(32 - count)).astype(jnp.int32)


def uniform(word: Word) -> _Draw:
    """A uniform number strictly between 0 and 1."""
    count = 23 if is_single() else 31
    return (_upper_bits(word, count).astype(float) + 0.5) * 2.0**-count


def fine_uniform(word: Word) -> _Draw:
    """A uniform float32 above 0 and up to 1, which resolves chances as small as 2⁻³¹."""
    return (_upper_bits(word, 31).astype(jnp.float32) + 0.5) * 2.0**-31


def exponential(word: Word) -> _Draw:
    """A standard exponential, with single-precision digits. Its tail ends at 22.2."""
    return -jnp.log(jnp.minimum(fine_uniform(word), 1 - 2.0**-24)).astype(float)


def normal(word: Word) -> _Draw:
    """A standard normal, with single-precision digits. Its tails end at ±5.42."""
    return _single_normal(word).astype(float)


def gamma_attempt(mode: _Draw, first: Word, second: Word) -> tuple[_Draw, Flag]:
    """ln(x / mode) for a standard gamma x with the shape `mode` + 1/3, and whether to reject it.

    This is Marsaglia and Tsang's method, which rejects under 5% of its attempts.
    """
    standard, level = (x.astype(mode.dtype) for x in (normal(first), exponential(second)))
    root = 1 + standard / jnp.sqrt(9 * mode)
    log_cube = 3 * jnp.log(jnp.where(root > 0, root, 1))
    bound = standard**2 / 2 + mode * (log_cube - jnp.expm1(log_cube))
    return log_cube, (root <= 0) | (-level >= bound)


def gamma(words: Iterator[Word], shape: _Draw) -> _Draw:
    """A gamma variate with mean 1 and single-precision digits, differentiable in its `shape`.

    In place of a loop there are four attempts, and the last is kept if all fail, which happens
    less than 6 times in a million. A power of a uniform then brings the shape down by one.
    """
    shape = fusion_barrier(jnp.clip(shape, 1e-20, 1e12))
    mode = jax.lax.stop_gradient(shape) + 2 / 3
    word = functools.partial(entry_words, words, shape.shape)
    single, pairs = mode.astype(jnp.float32), [Stream(word(), word()) for _ in range(2)]

    def attempt(number: int) -> _Draw:
        # The last two are seldom needed, so their words are not made beforehand.
        pair = pairs[number] if number < 2 else pairs[0].bits(0, number)
        log, rejected = gamma_attempt(single, *pair)
        return jnp.where(rejected & (number < 3), jnp.inf, log)

    log = attempt(0)
    for number in (1, 2, 3):
        log = unless_on_cpu(log < jnp.inf, functools.partial(attempt, number), log)
    variate = _at_same_quantile(shape + 1, mode + mode * jnp.expm1(log).astype(float))
    return variate * exp(-exponential(word()) / shape) / shape


@jax.custom_jvp
def _at_same_quantile(shape: _Draw, variate: _Draw) -> _Draw:
    return variate


@_at_same_quantile.defjvp
def _at_same_quantile_jvp(
    primals: tuple[_Draw, _Draw], tangents: tuple[_Draw, _Draw]
) -> tuple[_Draw, _Draw]:
    shape, variate = primals
    # The series would need very many terms where the variate is all but normal.
    is_large = shape > 1e4
    exact = cast(Callable, jax.lax.random_gamma_grad)(*(jnp.where(is_large, 1, x) for x in primals))
    return variate, jnp.where(is_large, (1 + variate / shape) / 2, exact) * tangents[0]


def _single_normal(word: Word) -> _Draw:
    odd = 2 * _upper_bits(word, 24) - (2**24 - 1)
    level = fusion_barrier(odd.astype(jnp.float32) * 2.0**-24)
    depth = fusion_barrier(-jnp.log((1 - level) * (1 + level)))
    (offset, scale), terms = _quantile_series()
    ratio = polynomial(terms, offset + scale * jnp.sqrt(depth + _SHIFT))
    return fusion_barrier(level * ratio)


@functools.cache
def _quantile_series() -> tuple[list[float], list[ScalarLike]]:
    """√2 erf⁻¹(x) / x as a polynomial in √(shift − ln(1 − x²)), mapped onto [−1, 1].

    One polynomial for the centre and the tails costs far less than `lax.erf_inv`, which has two.
    """

    def ratio(root: np.ndarray) -> np.ndarray:
        level = np.sqrt(-np.expm1(_SHIFT - root**2))
        return math.sqrt(2) * erfinv(level) / level

    series = np.polynomial.Chebyshev.interpolate(ratio, 15, np.sqrt([_SHIFT, _SHIFT + 16]))
    powers = np.polynomial.chebyshev.cheb2poly(series.coef)
    return list(map(float, series.mapparms())), powers.tolist()
