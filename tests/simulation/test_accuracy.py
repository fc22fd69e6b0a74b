"""Paths with noise, against moment equations, closed forms and other solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_allclose, assert_mean
from common import sis, stationary
from oracles import piecewise_ode
from scipy import linalg

import jaxepi as je
from jaxepi._numerics.random import Purpose, as_stream
from jaxepi.solvers.system import Increment


@pytest.mark.slow
def test_disease_free_means_follow_their_moment_equations():
    model = je.example("svirs-extinction").with_initial(I=0)
    p = {name: np.broadcast_to(value, 2) for name, value in model.parameters.items()}
    generator = np.asarray(model.environment.generator)
    # For each regime, the means of S, V and 1 on the event of being in it.
    blocks = [
        [
            [-p["alpha0"][k] - p["p"][k], p["gamma"][k], (1 - p["q"][k]) * p["A"][k]],
            [p["p"][k], -p["alpha0"][k] - p["gamma"][k], p["q"][k] * p["A"][k]],
            [0, 0, 0],
        ]
        for k in range(2)
    ]
    matrix = linalg.block_diag(*blocks) + np.kron(generator.T, np.eye(3))
    ts = np.array([0, 0.137, 1, 3])
    exact = np.array(
        [linalg.expm(matrix * t) @ np.kron(stationary(generator), np.ones(3)) for t in ts]
    )
    run = je.simulate(model, ts, key=0, paths=32_768)
    for regime in range(2):
        for at, name in enumerate("SV"):
            mean = exact[:, 3 * regime + at]
            assert_mean(run[name] * (run.regime == regime), mean, max_error=0.01 * mean)
    assert np.all(run["I"] == 0)


def weak_errors(model, statistic, exact, counts):
    """The scheme's own bias after two steps, by Gauss–Hermite quadrature over every increment."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    motions, solver = len(model.equations.noise), je.PositiveHeun()
    draws = np.array(np.meshgrid(*[range(3)] * motions)).reshape(motions, -1).T
    chances = (weights / weights.sum())[draws].prod(1)

    @jax.jit
    def branch(states, step, backwards):
        def one(state, normals):
            increment = Increment(jnp.sqrt(step) * normals)
            terms, y0, args = je.as_diffrax(model, increment)
            memory = solver.init(terms, 0.0, step, y0, args)
            if memory.backwards is not None:
                memory = memory._replace(backwards=backwards)
            return solver.step(terms, 0.0, step, y0._replace(amounts=state), args, memory, False)[0]

        after = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(states, nodes[draws])
        return jax.tree.map(jnp.ravel, after.amounts)

    errors = []
    for count in counts:
        # It takes two steps for the order of the noise terms to alternate.
        states = jax.tree.map(lambda value: jnp.full(len(draws), value), model.initial)
        first = jax.tree.map(lambda x: x[: len(draws)], branch(states, 1 / count, False))
        second = branch(first, 1 / count, True)
        errors.append(
            abs(np.outer(chances, chances).ravel() @ statistic(second) - exact(2 / count))
        )
    return np.array(errors)


def linear_moment(matrix, start):
    return lambda time: (linalg.expm(np.array(matrix) * time) @ start)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "moments"),
    [
        # Each has the closed equations of (E X², E X, 1) for the drift 2 − X.
        (["X: 0.8 * X"], [[-2 + 0.64, 4, 0], [0, -1, 2], [0, 0, 0]]),
        (["X: 0.8 * sqrt(X)"], [[-2, 4 + 0.64, 0], [0, -1, 2], [0, 0, 0]]),
        (["X: 0.5", "X: 0.8 * X"], [[-2 + 0.64, 4, 0.25], [0, -1, 2], [0, 0, 0]]),
    ],
    ids=["geometric", "square root", "not commuting"],
)
def test_the_local_weak_error_is_of_third_order(noise, moments):
    model, counts = (
        je.Model({"X": 3}, ["-> X: 2", "X -> : X"], noise=noise),
        np.array([64, 128, 256]),
    )
    errors = weak_errors(model, lambda s: s["X"] ** 2, linear_moment(moments, [9, 3, 1]), counts)
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(3, abs=0.1)


def test_noise_along_a_flow_has_the_same_order():
    model = je.Model({"S": 0.7, "I": 0.3}, noise=["S -> I: 1.5 * S * I"])
    # Powers of the generator (1.5 x (1 − x))² d²/dx² / 2 applied to x² give the exact series.
    spread = np.polynomial.Polynomial([0, 1.5, -1.5]) ** 2 / 2

    def exact(time):
        term = total = np.polynomial.Polynomial([0, 0, 1])
        for order in range(1, 7):
            term = spread * term.deriv(2) * time / order
            total = total + term
        return total(0.3)

    counts = np.array([64, 128, 256])
    errors = weak_errors(model, lambda state: state["I"] ** 2, exact, counts)
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_simulate_has_weak_order_two():
    model = je.Model({"X": 5}, ["-> X: 0.2", "X -> : 1.5 * X"], noise=["X: 0.2 * X"])
    exact = linear_moment([[-3 + 0.04, 0.4, 0], [0, -1.5, 0.2], [0, 0, 0]], [25, 5, 1])(1)
    dts, paths = np.array([1 / 8, 1 / 12, 1 / 16]), 2**22
    runs = (je.simulate(model, [0, 1], key=0, paths=paths, dt=dt, chunk_size=2**14) for dt in dts)
    squares = np.array([run["X"][:, 1] ** 2 for run in runs])
    errors = squares.mean(1) - exact
    slope = np.polyfit(np.log(dts), np.log(errors), 1)[0]
    chance = np.hypot(*(squares.std(1) / np.sqrt(paths) / errors)[[0, 2]]) / np.log(2)
    # Heun's next term, 3/4 × rate × dt of the first, adds 0.1 to the slope at these steps.
    assert slope == pytest.approx(2.1, abs=4 * chance)
    assert slope > 1 + 8 * chance


@pytest.mark.slow
def test_paths_match_an_independent_solution_on_the_same_noise():
    model = je.example("svirs-extinction").in_regime(0)
    p = {name: float(value) for name, value in model.parameters.items()}
    sigma = jnp.array([p[f"sigma{k}"] for k in range(1, 5)])

    def stratonovich_drift(t, y, _):
        S, V, I, R = y
        new = p["b"] * (S + p["beta"] * V) * I
        ito = [
            (1 - p["q"]) * p["A"]
            - new
            - (p["alpha0"] + p["p"]) * S
            + p["alpha2"] * R
            + p["gamma"] * V,
            p["q"] * p["A"] + p["p"] * S - (p["alpha0"] + p["gamma"]) * V,
            new - (p["alpha0"] + p["alpha1"] + p["alpha3"]) * I,
            p["alpha3"] * I - (p["alpha0"] + p["alpha2"]) * R,
        ]
        return jnp.array(ito) - sigma**2 * y / 2

    # The increments that simulate draws for its first path.
    steps, dt = 2048, 2**-10
    legs, positions = np.repeat([0, 1], [512, 1536]), np.r_[:512, :1536]
    normals = jnp.stack(as_stream(5).child(0).child(legs).normals(Purpose.NOISE, positions, 4), 1)
    motion = jnp.concatenate([jnp.zeros((1, 4)), jnp.cumsum(normals, 0) * dt**0.5])
    path = diffrax.LinearInterpolation(jnp.arange(steps + 1) * dt, motion)
    ts = jnp.array([0, 0.5, 2])
    options = {"t0": 0, "t1": 2, "dt0": dt, "saveat": diffrax.SaveAt(ts=ts)}

    terms = diffrax.MultiTerm(
        diffrax.ODETerm(stratonovich_drift),
        diffrax.ControlTerm(lambda t, y, _: jnp.diag(sigma * y), path),
    )
    theirs = diffrax.diffeqsolve(terms, diffrax.Heun(), y0=jnp.array([1, 1, 0.1, 0]), **options).ys
    terms, y0, args = je.as_diffrax(model, path)
    through_diffrax = diffrax.diffeqsolve(terms, je.PositiveHeun(), y0=y0, args=args, **options).ys
    ours = je.simulate(model, ts, key=5, dt=dt)
    stock = je.simulate(model, ts, key=5, dt=dt, solver=diffrax.Heun())
    for at, name in enumerate("SVIR"):
        assert_allclose(ours[name][0], theirs[:, at], rtol=dt / 10)
        assert_allclose(ours[name][0], through_diffrax.amounts[name], rtol=1e-6)
        assert_allclose(stock[name][0], theirs[:, at], rtol=1e-6)


@pytest.mark.slow
def test_switches_and_outputs_fall_at_their_exact_times():
    schedule = je.Schedule([0.123, 1.0, 1.7771], [0, 1, 2, 0])
    model = je.Model(
        {"clock": 0, "X": 1}, ["-> clock: pace"], noise=["X: 0.1 * X"],
        parameters={"pace": [1, 10, 100]}, environment=schedule,
    )  # fmt: skip
    run = je.simulate(model, [0.1, 0.3333, 1.0, 2.5], key=0, dt=0.25)
    spent = [0, 0.023 + 2.103, 0.023 + 8.77, 0.023 + 8.77 + 77.71 + 0.7229]
    assert_allclose(run["clock"][0], spent, rtol=1e-13)
    assert_allclose(run.new("clock")[0], np.diff(spent, prepend=0), rtol=1e-13)
    assert run.regime.tolist() == [[0, 1, 2, 0]]


@pytest.mark.slow
def test_the_default_step_resolves_a_fast_epidemic_in_ten_million(precision):
    model = je.Model(
        {"S": 1e7 - 1, "I": 1, "R": 0},
        ["S -> I: beta * S * I", "I -> R: gamma * I"],
        infected=["I"],
        noise=["I: 1e-9 * I"],
        parameters={"beta": 15 * 0.2 / 1e7, "gamma": 0.2},
    )
    ts = np.linspace(0, 60, 61)
    logs = piecewise_ode(
        lambda t, y, _: [-3e-7 * np.exp(y[1]), 3e-7 * np.exp(y[0]) - 0.2], np.log([1e7 - 1, 1]), ts
    )
    run = je.simulate(model, ts, key=0)
    assert_allclose(np.c_[run.log("S")[0], run.log("I")[0]], logs, atol=0.015)
    assert_allclose(run["S"] + run["I"] + run["R"], 1e7, rtol=2e-6)

    coarse = je.simulate(model, ts, key=0, dt=1.0)
    assert not coarse.limited.any()
    assert coarse["I"].max() == pytest.approx(np.exp(logs[:, 1]).max(), rel=0.05)


@pytest.mark.slow
def test_single_precision_keeps_slow_changes_and_a_long_clock(float32):
    model = je.Model({"N": 1e7, "X": 1}, ["N -> : 2e-6 * N"], noise=["X: 1e-3 * X"])
    run = je.simulate(model, [0, 10_000], key=0, dt=0.01)
    assert run["N"][0, 1] == pytest.approx(1e7 * np.exp(-0.02), rel=1e-6)


@pytest.mark.slow
def test_noise_along_a_flow_keeps_positivity_the_total_and_its_growth_rate():
    model = sis(
        initial={"S": 9, "I": 1},
        flows=["S -> I: beta * S * I", "I -> S: gamma * I"],
        noise=["S -> I: sigma * S * I"],
        parameters={"beta": 0.1, "gamma": 0.4, "sigma": 0.2},
    )
    run = je.simulate(model, [0, 1, 50, 250], key=0, paths=512)
    assert run["S"].min() > 0
    assert_allclose(run["S"] + run["I"], 10, rtol=1e-12)
    assert_mean((run.log("I")[:, 3] - run.log("I")[:, 2]) / 200, 1 - 0.4 - 2, max_error=0.01)
