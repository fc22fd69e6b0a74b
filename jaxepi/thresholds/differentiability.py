"""Parameters in which λ jumps, because any change to them breaks a conserved total or the period.

In a closed population without waning, λ at a vaccination rate of zero is not the limit of λ at
small rates, since any such rate reaches everyone in the end.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from .._backends.compiling import in_full_precision
from .._numerics.entries import irregular
from .._numerics.types import Flag, Scalar
from ..checks import error_if, warn_if
from ..errors import AccuracyWarning, ThresholdError
from ..model.derivatives import with_zeros
from ..model.discontinuities import rates_in_pieces, timing_of_jumps
from ..model.periodicity import over_a_period
from ..modules import replaced, stop_gradient
from .disease_free import equilibrium
from .events import event_periods
from .faults import Fault, describe
from .forcing import is_forced
from .invasion import Invasion
from .shapes import ByBlock, Faults, Floats, Vector
from .solution import DiseaseFreeState
from .ties import TIED_GROUPS, has_tied_groups
from .vector_field import drift_of, flow_rates, net_change

_Family = Callable[[PyTree], Invasion]


def jumps_in(vary: _Family, parameters: PyTree, dfe: DiseaseFreeState | None = None) -> PyTree:
    """In which of `parameters`, from which `vary` makes an invasion, λ has no derivative.

    Passing its equilibrium as `dfe` saves finding it again.
    """
    total, period = _breaks_total(vary, parameters, dfe), _breaks_period(vary, parameters)
    return jax.tree.map(jnp.logical_or, total, period)


def _breaks_period(vary: _Family, parameters: PyTree) -> PyTree:
    """Which of `parameters` put the rates out of step with their period, or events with either."""
    invasion = vary(parameters)
    found = jax.tree.map(lambda value: jnp.zeros(value.shape, bool), parameters)

    def ratios(parameters: PyTree) -> Float[Array, " periods"]:
        periods = jnp.stack(vary(parameters).periods())
        return jnp.log(periods / periods[0])

    if event_periods(invasion.model) and len(invasion.periods()) > 1:
        max_period = jax.lax.stop_gradient(jnp.stack(invasion.periods()).max())
        least = jnp.finfo(jnp.result_type(float)).eps ** 0.5 / max_period
        slopes = jax.jacfwd(ratios)(stop_gradient(parameters))
        found = jax.tree.map(lambda slope: jnp.any(jnp.abs(slope) > least, 0), slopes)
    if not is_forced(invasion.model):
        return found

    def rates(parameters: PyTree) -> Floats:
        model = vary(parameters).model
        # The functions that the timing calls come with the model in pieces.
        expressions = [*model.equations.expressions, *timing_of_jumps(model)]
        return over_a_period(rates_in_pieces(model), expressions)

    def breaks(slopes: Floats) -> Bool[Array, "..."]:
        now, later = slopes
        size = jnp.abs(slopes).max((0, 1))
        tolerance = jnp.finfo(slopes.dtype).eps ** 0.25
        return jnp.any(jnp.abs(later - now) > tolerance * size, (0, 1, 2))

    # Arrays have far more parameters than there are of these rates.
    slopes = (jax.jacrev if invasion.model.equations.axes else jax.jacfwd)(rates)(
        stop_gradient(parameters)
    )
    return jax.tree.map(lambda known, slope: known | breaks(slope), found, slopes)


def _breaks_total(vary: _Family, parameters: PyTree, dfe: DiseaseFreeState | None) -> PyTree:
    """Which of `parameters` make a conserved total drift."""
    invasion = stop_gradient(vary(parameters))
    if not invasion.names:
        return jax.tree.map(lambda value: jnp.zeros(value.shape, bool), parameters)
    state, conserved, precision, _ = equilibrium(invasion) if dfe is None else stop_gradient(dfe)

    def drift(parameters: PyTree) -> Vector:
        model = vary(parameters).mixed(seasons=True).disease_free
        if invasion.has_many_uninfected:
            return drift_of(model, state)
        return net_change(model, flow_rates(model, state))

    if invasion.model.equations.axes:
        # A Jacobian in a whole matrix of parameters would not fit, so one mixture stands for all.
        pull = jax.vjp(drift, stop_gradient(parameters))[1]
        mixture = irregular(len(conserved)) @ conserved
        leaks, sizes = (pull(weights)[0] for weights in (mixture, irregular(len(state))))
        least = jnp.finfo(state.dtype).eps ** 0.5 + precision
        scale = jnp.max(state)
        return jax.tree.map(
            lambda leak, size: jnp.abs(leak) > 4 * least * jnp.maximum(jnp.abs(size), scale),
            leaks,
            sizes,
        )

    def breaks(slopes: Float[Array, "n ..."]) -> Bool[Array, "..."]:
        leak = jnp.abs(jnp.tensordot(conserved, slopes, 1)).max(0)
        # A compartment that has emptied is only zero to rounding.
        size = jnp.maximum(jnp.abs(slopes).max(0), jnp.max(state))
        return leak > (jnp.finfo(leak.dtype).eps ** 0.5 + precision) * size

    return jax.tree.map(breaks, jax.jacfwd(drift)(stop_gradient(parameters)))


@eqx.filter_custom_jvp
def guard_derivative(invasion: Invasion) -> Invasion:
    """The invasion, whose derivative is refused where λ jumps, and warns where its groups tie."""
    return invasion


@guard_derivative.def_jvp
@in_full_precision
def _guard_derivative_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (invasion,), (tangent,) = primals, tangents
    model = invasion.model

    def vary(values: tuple[Floats, ...]) -> Invasion:
        return Invasion(replaced(model, parameter_values=values))

    # A period that moves too, as by a formula, may keep in step.
    check = jumps_in if tangent.model.period is None else _breaks_total
    found = check(vary, model.parameter_values, None)
    pairs = zip(found, tangent.model.parameter_values, strict=True)
    moved = [jumps.any() for jumps, change in pairs if change is not None]
    message = (
        "λ jumps here, and has no derivative: any change in a parameter would break a "
        "conservation law of the disease-free population, or the periodicity of the rates. "
        "sensitivity() shows which, by an infinite error."
    )
    if invasion.has_groups:
        tied = has_tied_groups(invasion, equilibrium(stop_gradient(invasion)).state)
        warn_if(tied, TIED_GROUPS, AccuracyWarning)
    guarded = error_if(invasion, jnp.array(moved, bool), message, ThresholdError)
    return guarded, with_zeros(invasion, tangent)


@jax.custom_jvp
def guard_tie(values: ByBlock, tied: Flag) -> ByBlock:
    """The growth rates of the blocks, which warn if they are differentiated while `tied`."""
    return values


@guard_tie.defjvp
def _guard_tie_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    message = (
        "Two sets of infected compartments, such as strains, grow equally fast within the error, "
        "and this is the derivative for just one of them. The errors of sensitivity() cover both."
    )
    warn_if(primals[1], message, AccuracyWarning)
    return primals[0], tangents[0]


@jax.custom_jvp
def guard_kink(value: Scalar, faults: Faults) -> Scalar:
    """λ, which refuses to be differentiated where that would give NaN."""
    return value


@guard_kink.defjvp
def _guard_kink_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    repeated, message = primals[1] & int(Fault.REPEATED), describe(Fault.NOT_DIFFERENTIABLE)
    one = error_if(jnp.ones(()), repeated != 0, message, ThresholdError)
    return primals[0], one * tangents[0]
