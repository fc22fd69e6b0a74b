"""Runs a traced function by a GPU's rules of arithmetic, which XLA's CPU runtime cannot be given.

NumPy keeps subnormal numbers, as a GPU does. And a float32 quotient is moved by up to two units in
the last place, which is what PTX's `div.full.f32` allows itself.
"""

import jax
import numpy as np
from jax.extend.core import Literal

UFUNCS = {
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
    "fusion_barrier": np.asarray,
    "stop_gradient": np.asarray,
    "convert_element_type": np.asarray,
    **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log", "sqrt", "square")},
}


def on_a_gpu(function):
    """What `function()` returns."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    with np.errstate(all="ignore"):
        return jax.tree.unflatten(jax.tree.structure(shapes), run(program))


def run(program, *arguments):
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variable):
        value = variable.val if isinstance(variable, Literal) else known[variable]
        return np.asarray(value, variable.aval.dtype)

    for equation in jaxpr.eqns:
        found = apply(equation, *map(read, equation.invars))
        found = found if equation.primitive.multiple_results else [found]
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def apply(equation, *operands):
    primitive, options = equation.primitive, equation.params
    match primitive.name:
        case name if name in UFUNCS:
            return UFUNCS[name](*operands)
        case "div" if operands[0].dtype.kind == "f":
            return quotient(*operands)
        case "integer_pow":
            power = operands[0] ** abs(options["y"])
            return power if options["y"] >= 0 else quotient(np.ones_like(power), power)
        case "shift_right_logical" if operands[0].dtype.kind == "u":
            return np.right_shift(*operands)
        case "select_n":
            return np.choose(operands[0].astype(int), operands[1:])
        case "broadcast_in_dim" if not operands[0].ndim:
            return np.full(options["shape"], operands[0])
        case "reduce_sum":
            return operands[0].sum(tuple(options["axes"]))
        case "jit" | "closed_call" | "custom_jvp_call" | "custom_vmap_call":
            name = next(name for name in ("jaxpr", "call_jaxpr", "call") if name in options)
            return run(options[name], *operands)
        case "cond":
            return run(options["branches"][operands[0]], *operands[1:])
        case "while":
            counts = options["cond_nconsts"], options["body_nconsts"]
            of_test, of_body, state = split(operands, *counts)
            while run(options["cond_jaxpr"], *of_test, *state)[0]:
                state = run(options["body_jaxpr"], *of_body, *state)
            return state
        case "scan":
            return scan(equation, operands)
    # What is left moves numbers about, or works on the environment's.
    return primitive.bind(*operands, **options)


def quotient(numerator, denominator):
    found = np.asarray(numerator / denominator)
    if found.dtype != np.float32:
        return found
    places = (found.view(np.uint32) % 5).astype(np.float32) - 2
    inexact = np.isfinite(found) & (found != 0) & (np.abs(np.frexp(denominator)[0]) != 0.5)
    moved = np.maximum(np.abs(found) + places * np.spacing(np.abs(found)), 0)
    return np.where(inexact, np.copysign(moved, found), found)


def scan(equation, operands):
    options = equation.params
    body, order = options["jaxpr"], -1 if options["reverse"] else 1
    # Versions of JAX list these counts differently, but what is scanned over has an axis more.
    unscanned = sum(x.ndim == one.ndim for x, one in zip(operands, body.in_avals, strict=True))
    results = zip(equation.outvars, body.out_avals, strict=True)
    carried = sum(x.aval.ndim == one.ndim for x, one in results)
    constants, carry, inputs = split(operands, unscanned - carried, carried)
    outputs = []
    for at in range(options["length"])[::order]:
        found = run(body, *constants, *carry, *(each[at] for each in inputs))
        carry, saved = found[: len(carry)], found[len(carry) :]
        outputs.append(saved)
    return [*carry, *(np.stack(each[::order]) for each in zip(*outputs, strict=True))]


def split(values, first, second):
    return values[:first], values[first : first + second], values[first + second :]
