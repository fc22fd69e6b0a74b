"""λ for many infected whose rates are constant between random switches.

Each path is a product of matrix exponentials, one for each sojourn, so there is no step and no
error from one. The growth over a sojourn is mostly decided by its regime and its length, whose
distribution is known. A few functions of those two are the control variates, however many the
infected.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..._numerics import linalg
from ..._numerics.random import Purpose, Stream
from ..._numerics.types import Count, Flag, PerRegime, Scalar
from ...environments import AbstractRenewal, Sojourn
from ...environments.chains import choose, stationary_distribution
from ...modules import stop_gradient
from ..disease_free import equilibrium
from ..faults import Fault, flag
from ..invasion import Invasion
from ..perron import leading_eigenvalue
from ..shapes import Faults, Infected, Vector
from ..solution import DiseaseFreeState, InitialBias, Solution
from .arnoldi import leading_rate
from .cross_fitting import cross_fitted
from .exponentials import Propagator, by_products, by_squaring, least_share, usual_vectors
from .sampling_plan import MonteCarlo

# The sojourns of a path that are discarded and kept, where products are cheap and where not.
_LENGTHS = {False: (64, 128), True: (32, 64)}
_MOST_REGIMES = 4
_EVEN = 1e-4

_BySojourn = Float[Array, " sojourns"]


def by_sojourns(invasion: Invasion, rough: Flag, stream: Stream, options: MonteCarlo) -> Solution:
    """One replicate."""
    chain, dfe, wide = invasion.renewal, equilibrium(invasion), invasion.is_wide
    assert chain is not None
    eps, scale = float(jnp.finfo(dfe.state.dtype).eps), invasion.rate_scale(dfe.state)
    # A narrow model and one that is just wide get as many sojourns, and wider ones get fewer.
    divisor = min(max(invasion.size, 128), 2048) if wide else 256
    (discarded, kept), paths = _LENGTHS[wide], -(-options.paths // divisor)
    means, tolerance = chain.mean_holding(), max(eps, 1e-9)
    propagate, mixed = _propagator(invasion, dfe.state, tolerance), stop_gradient(invasion).mixed()
    start, worth = usual_vectors(mixed, jax.lax.stop_gradient(dfe.state), scale)

    def follow(stays: Sojourn, least: float) -> tuple[_BySojourn, Infected, Flag]:
        return _growth(propagate, start, worth, stays.regime, stays.duration, discarded, least)

    def of_path(stream: Stream) -> tuple[Sojourn, _BySojourn, Infected, Scalar]:
        stays = _sojourns(chain, stream, discarded + kept)
        gains, lead, held = follow(stays, least_share())
        # A share that would underflow is held up. The truth is between that and losing it.
        lower = linalg.unless(
            ~held, lambda: stop_gradient(follow(stays, 0)[0]), stop_gradient(gains)
        )
        return stays, gains, lead, jnp.abs(jnp.mean(stop_gradient(gains) - lower))

    streams = jax.vmap(stream.child)(jnp.arange(paths))
    stays, gains, leads, lost = (
        jax.lax.map(of_path, streams) if wide else jax.vmap(of_path)(streams)
    )

    def as_samples(values: Float[Array, "paths sojourns ..."]) -> Float[Array, "samples paths ..."]:
        """Stretches of a path serve as separate ones in the regression."""
        return values.reshape(4 * paths, -1, *values.shape[2:]).swapaxes(0, 1)

    shares = stationary_distribution(chain.jump_chain())
    rates = jax.vmap(lambda k: worth @ invasion.change(dfe.state, start, k))(invasion.regimes())
    regimes, durations = stays.regime[:, discarded:], stays.duration[:, discarded:]
    controls = _controls(chain, shares, stop_gradient(rates), regimes, durations)
    spread = jax.lax.stop_gradient(scale * means.max())
    residual = as_samples(gains) - cross_fitted(as_samples(gains), as_samples(controls), spread, 0)

    # These weights are all 1, and carry the derivatives in the chances of the recent switches.
    scores = jnp.cumsum(stays.score - jax.lax.stop_gradient(stays.score), axis=1)
    weights = as_samples(jnp.exp(scores[:, discarded:] - scores[:, :-discarded]))
    value = jnp.sum(weights * residual) / jnp.sum(weights) / (shares @ means)

    fixed, length = jax.lax.stop_gradient((residual, shares @ means))
    by_path = fixed.T.reshape(paths, kept) / length
    floor = lost.mean() / length + (4 * dfe.precision + 16 * tolerance) * scale
    bias, faults = _bias_on_averages(mixed, stop_gradient(dfe), start, worth, length, tolerance)
    return Solution(
        value,
        floor + bias + 16 * tolerance * jnp.minimum(1 / length, 64 * scale),
        dfe.faults | faults | flag(jnp.isnan(gains), Fault.TOO_FAST),
        dfe,
        trend=by_path[:, : kept // 2].mean() - by_path[:, kept // 2 :].mean(),
        horizon=length * (discarded + kept),
        outlier=jnp.abs(by_path - by_path.mean()).max() / by_path.size,
        initial_bias=InitialBias(lead=leads.mean(0) / (length * kept)),
    )


def _propagator(invasion: Invasion, state: Vector, tolerance: float) -> Propagator:
    if invasion.is_wide:
        return by_products(invasion, state, tolerance)
    return by_squaring(invasion, state)


def _bias_on_averages(
    mixed: Invasion,
    dfe: DiseaseFreeState,
    start: Infected,
    worth: Infected,
    length: Scalar,
    tolerance: float,
) -> tuple[Scalar, Faults]:
    """How far a path is out under the averaged rates, whose λ is known.

    An outbreak that is carried along a chain of places can grow steadily for as long as any path
    lasts, and still be washed out in the end. The samples show nothing of that.
    """
    (discarded, kept), state = _LENGTHS[mixed.is_wide], dfe.state

    def distance(right: Scalar, error: Scalar) -> Scalar:
        propagate, count = _propagator(mixed, state, tolerance), discarded + kept
        regimes, durations = jnp.zeros(count, jnp.int32), jnp.full(count, length)
        gains = _growth(propagate, start, worth, regimes, durations, discarded, least_share())[0]
        return jnp.abs(gains.mean() / length - right) + error

    def by_vectors() -> tuple[Scalar, Faults]:
        known = leading_rate(mixed, dfe)
        return distance(known.value, known.floor), known.faults

    if not mixed.is_wide:
        return distance(*leading_eigenvalue(mixed.matrices(state)[0])[:2]), dfe.faults
    # That is costly, and is left out where every entry that matters already grows at one rate.
    change = mixed.change(state, start, 0)
    uneven = jnp.max(worth * jnp.abs(change / start - worth @ change)) / worth.max()
    is_settled = uneven <= _EVEN * mixed.rate_scale(state)
    return linalg.unless(is_settled, by_vectors, (jnp.zeros(()), dfe.faults))


def _sojourns(chain: AbstractRenewal, stream: Stream, count: int) -> Sojourn:
    """So many whole sojourns, each distributed as in the long run."""
    shares, fixed = stationary_distribution(chain.jump_chain()), stop_gradient(chain)
    first, _ = choose(stop_gradient(shares), stream.words(Purpose.START, 0)[0])

    def following(regime: Count, number: Count) -> tuple[Count, Sojourn]:
        attempt = jnp.int32(0)
        if chain.may_reject:
            attempt = jax.lax.while_loop(
                lambda attempt: fixed.next_sojourn(stream, number, regime, attempt).rejected,
                lambda attempt: attempt + 1,
                attempt,
            )
        sojourn = chain.next_sojourn(stream, number, regime, attempt)
        return sojourn.regime, sojourn

    return jax.lax.scan(following, first, jnp.arange(count, dtype=jnp.int32))[1]


def _growth(
    propagate: Propagator,
    start: Infected,
    worth: Infected,
    regimes: Int[Array, " sojourns"],
    durations: _BySojourn,
    discarded: int,
    least: float,
) -> tuple[_BySojourn, Infected, Flag]:
    """The log of the growth in each sojourn that is kept, and of each share over all of them.

    Also whether any share was held up at the `least`.
    """

    @jax.checkpoint
    def sojourn(carry: tuple, stay: tuple) -> tuple[tuple, tuple[Scalar, Flag]]:
        (vector, early), (number, regime, duration) = carry, stay
        early = jnp.where(number == discarded, jax.lax.stop_gradient(vector), early)
        grown = propagate(vector, regime, duration)
        size = worth @ grown.vector
        vector = grown.vector / size
        is_low = vector < least
        return (jnp.where(is_low, least, vector), early), (grown.log + jnp.log(size), is_low.any())

    stays = jnp.arange(len(regimes)), regimes, durations
    ends, (gains, held) = jax.lax.scan(sojourn, (start, start), stays)
    late, early = jax.lax.stop_gradient(ends)
    return gains[discarded:], jnp.log(late) - jnp.log(early), held.any()


def _controls(
    chain: AbstractRenewal,
    shares: PerRegime,
    rates: PerRegime,
    regimes: Array,
    durations: Float[Array, "paths sojourns"],
) -> Float[Array, "paths sojourns controls"]:
    """Functions of a sojourn's regime times functions of its length, less their means."""
    means = chain.mean_holding()
    units = jax.lax.stop_gradient(means)
    of_regime = jnp.eye(chain.size)
    if chain.size > _MOST_REGIMES:
        gains = rates * units
        of_regime = jnp.stack([units / units.max(), gains / (jnp.abs(gains).max() + 1e-30)], 1)

    def of_length(lengths: Array) -> Array:
        return jnp.stack(
            [jnp.ones_like(lengths), lengths, jnp.exp(-lengths), jnp.exp(-4 * lengths)], -1
        )

    nodes, weights = chain.holding_quadrature(257)
    expected = jnp.einsum("kn,knf->kf", weights, of_length(nodes / units[:, None]))
    expected = expected.at[:, 0].set(1).at[:, 1].set(means / units)
    seen = of_regime[regimes][..., None] * of_length(durations / units[regimes])[..., None, :]
    centred = seen - jnp.einsum("k,kr,kf->rf", shares, of_regime, expected)
    return centred.reshape(*regimes.shape, -1)
