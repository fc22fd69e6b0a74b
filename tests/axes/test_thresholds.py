"""λ of wide models, against SciPy's exponentials of matrices that are built by hand."""

import jax
import numpy as np
import pytest
from assertions import assert_allclose, assert_covers, assert_within
from scipy import linalg, optimize

import jaxepi as je
from jaxepi.thresholds.means import disease_free_means

pytestmark = pytest.mark.slow

ONSET, RECOVERY, WANING = 0.3, 0.2, 0.01
TERMS = je.Schedule([40, 54, 100], [0, 1, 0, 1], period=120)


def numbers(ages, places):
    rng = np.random.default_rng(0)
    term = rng.uniform(0.2, 1, (ages, ages)) / ages + 0.1 * np.eye(ages)
    return {
        "C": np.stack([term, term * rng.uniform(0.1, 0.9, term.shape)]),
        "local": rng.uniform(0.7, 1.3, places),
        "move": rng.uniform(0, 0.1 / places, (places, places)),
        "v": rng.uniform(0.002, 0.02, ages),
        "sizes": rng.uniform(1e3, 1e5, (ages, places)),
    }


def declared(values, environment):
    ages, places = values["sizes"].shape
    return je.Model(
        axes={"age": ages, "place": places},
        initial={"S[age, place]": values["sizes"], **{f"{x}[age, place]": 0 for x in "EIV"}},
        infected=["E", "I"],
        definitions={"N[a, p]": "S[a, p] + E[a, p] + I[a, p] + V[a, p]"},
        flows=[
            "S[a, p] -> E[a, p]: local[p] * S[a, p] * sum(C[a, b] * I[b, p] / N[b, p])",
            f"E[a, p] -> I[a, p]: {ONSET} * E[a, p]",
            f"I[a, p] -> V[a, p]: {RECOVERY} * I[a, p]",
            "I[a, p] -> I[a, q]: move[p, q] * I[a, p]",
            "S[a, p] -> V[a, p]: v[a] * S[a, p]",
            f"V[a, p] -> S[a, p]: {WANING} * V[a, p]",
        ],
        parameters={
            "C[regime, age, age]": values["C"],
            "local[place]": values["local"],
            "move[place, place]": values["move"],
            "v[age]": values["v"],
        },
        environment=environment,
    )


def matrices(C, local, move, v, sizes):
    ages, move = len(sizes), move - np.diag(move.sum(1))
    susceptible = (sizes * (WANING / (WANING + v))[:, None]).ravel()
    one, travel = np.eye(sizes.size), np.kron(np.eye(ages), move.T)
    infections = (susceptible[:, None] * np.kron(c, np.diag(local)) / sizes.ravel() for c in C)
    return [
        np.block([[-ONSET * one, F], [ONSET * one, travel - RECOVERY * one]]) for F in infections
    ]


def floquet(values):
    term, holiday = matrices(**values)
    stays = [holiday * 20, term * 46, holiday * 14, term * 40]
    return (
        np.log(np.abs(linalg.eigvals(np.linalg.multi_dot([*map(linalg.expm, stays)]))).max()) / 120
    )


def slope(function, values, name, direction, step=1e-6):
    up, down = (function(values | {name: values[name] + s * direction}) for s in (step, -step))
    return (up - down) / (2 * step)


# The second has too many states for any matrix, even in its disease-free state.
@pytest.mark.parametrize("shape", [(4, 2), (4, 40)])
def test_a_schedule_and_the_gradient_in_each_array(shape):
    values = numbers(*shape)
    found = je.sensitivity(declared(values, TERMS))
    assert_covers(found.threshold, floquet(values), slack=1e-14, max_error=1e-7)
    for name in ("C", "local", "move", "v"):
        direction = np.random.default_rng(1).random(values[name].shape) * values[name]
        assert found[name].value.shape == values[name].shape
        right = slope(floquet, values, name, direction)
        assert_allclose(np.sum(found[name].value * direction), right, rtol=1e-5)


def test_constant_rates_and_r0_without_a_matrix():
    values = numbers(4, 40)
    model, (matrix, _) = declared(values, TERMS).in_regime(0), matrices(**values)
    assert_covers(je.threshold(model), linalg.eigvals(matrix).real.max(), 1e-14, max_error=1e-7)
    progression = matrices(**values | {"C": 0 * values["C"]})[0]
    right = np.abs(linalg.eigvals((progression - matrix) @ linalg.inv(progression))).max()
    assert_covers(je.r0(model), right, max_error=1e-6)

    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(lambda x: je.threshold(model.with_parameters(local=x)).value)(1.0)


def test_a_rate_that_breaks_a_total_has_no_derivative_however_many_the_groups():
    model = je.Model(
        axes={"place": 200},
        initial={"S[place]": 1, "I[place]": 0, "V[place]": 0},
        infected=["I"],
        flows=["S[p] -> I[p]: beta * S[p] * sum(I[q])", "I[p] -> : I[p]", "S[p] -> V[p]: v * S[p]"],
        parameters={"beta": 0.01, "v": 0},
    )
    found = je.sensitivity(model)
    assert_covers(found.threshold, 1, max_error=1e-6)
    assert_allclose(found["beta"].value, 200)
    assert found["v"].error == np.inf


def test_the_disease_free_state_of_many_ages_with_births():
    ages, births, deaths = 400, 50.0, 0.002
    older = np.linspace(0.05, 0.2, ages)
    model = je.Model(
        axes={"age": ages},
        initial={"S[age]": 100, "I[age]": 0},
        infected=["I"],
        flows=[
            f"-> S[0]: {births}",
            "S[a] -> S[a + 1]: older[a] * S[a]",
            f"S[a] -> : {deaths} * S[a]",
            "S[a] -> I[a]: 1e-5 * S[a] * sum(I[b])",
            "I[a] -> : 0.2 * I[a]",
        ],
        parameters={"older[age]": older},
    )
    assert_covers(je.threshold(model), 1e-5 * births / deaths - 0.2, max_error=1e-5)


def test_births_that_balance_deaths_in_many_places():
    """Everyone travels, so each place ends up with its share of the stationary distribution."""
    values = numbers(1, 150)
    move, local = values["move"], values["local"]
    model = je.Model(
        axes={"age": 2, "place": 150},
        initial={"S[age, place]": 100, "I[age, place]": 0},
        infected=["I"],
        flows=[
            "-> S[0, p]: 0.01 * sum(S[a, p] + I[a, p])",
            "S[0, p] -> S[1, p]: 0.03 * S[0, p]",
            "S[a, p] -> : 0.01 * S[a, p]",
            "S[a, p] -> S[a, q]: move[p, q] * S[a, p]",
            "S[a, p] -> I[a, p]: 0.002 * local[p] * S[a, p] * sum(I[b, p])",
            "I[a, p] -> : 0.2 * I[a, p]",
        ],
        parameters={"move[place, place]": move, "local[place]": local},
    )

    def growth(values):
        shares = linalg.null_space((values["move"] - np.diag(values["move"].sum(1))).T)[:, 0]
        return np.max(0.002 * local * 30_000 * shares / shares.sum()) - 0.2

    found, direction = je.sensitivity(model, "move"), move * np.arange(150) / 150
    assert_covers(found.threshold, growth(values), max_error=1e-6)
    assert_allclose(
        np.sum(found["move"].value * direction), slope(growth, values, "move", direction), rtol=1e-5
    )


def by_brute_force(values, regimes, lengths):
    """The growth rate of each of several paths, whose sojourns are given."""
    modes = [linalg.eig(matrix) for matrix in matrices(**values)]
    state, logs = np.ones((len(modes[0][0]), lengths.shape[1])), []
    for regime, length in zip(regimes, lengths, strict=True):
        after = [v @ (np.exp(np.outer(w, length)) * linalg.solve(v, state)) for w, v in modes]
        state = np.take_along_axis(np.real(after), regime[None, None], 0)[0]
        logs.append(np.log(state.sum(0)))
        state /= state.sum(0)
    gains, times = np.sum(logs[60:], 0), lengths[60:].sum(0)
    rate = gains.sum() / times.sum()
    return rate + (gains - rate * times) / times.mean()


def assert_agrees(estimate, samples, max_error):
    error = np.hypot(estimate.error, samples.std() / len(samples) ** 0.5)
    assert_within(estimate.value, samples.mean(), error, max_error=max_error)


@pytest.mark.parametrize("shape", [(4, 2), (4, 10)])
def test_markov_switching_with_derivatives(shape):
    values, means, rng = numbers(*shape), np.array([12.0, 5.0]), np.random.default_rng(2)
    regimes = np.arange(260)[:, None] % 2 + np.zeros(2000, int)
    lengths = rng.exponential(means[regimes])
    chain = je.Markov([[-1 / 12, 1 / 12], [1 / 5, -1 / 5]])
    found = je.sensitivity(declared(values, chain), ["v[1]", "speed"])

    def growth(values):
        return by_brute_force(values, regimes, lengths / values.pop("speed"))

    values |= {"speed": 1.0}
    assert_agrees(found.threshold, growth(dict(values)), 1e-4)
    assert found.threshold.error < 2e-5
    assert_agrees(found["v[1]"], slope(growth, values, "v", np.eye(4)[1]), 3e-3)
    assert_agrees(found["speed"], slope(growth, values, "speed", 1), 2e-5)


def test_three_regimes_with_gamma_holding_times():
    values, rng = numbers(4, 1), np.random.default_rng(3)
    values["C"] = np.stack([*values["C"], 1.5 * values["C"][0]])
    shapes, scales = np.array([3.0, 0.7, 2.0]), np.array([4.0, 8.0, 2.0])
    chances = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])

    def growth(first):
        """With this chance that regime 1 follows regime 0."""
        edges, regimes = np.cumsum([[0, first, 1 - first], *chances[1:]], 1), [np.zeros(2000, int)]
        for level in rng.random((400, 2000)):
            regimes.append((level[:, None] > edges[regimes[-1]]).sum(1))
        regimes = np.array(regimes)
        return by_brute_force(values, regimes, rng.gamma(shapes[regimes], scales[regimes]))

    holding = [je.Gamma(shape, 1 / scale) for shape, scale in zip(shapes, scales, strict=True)]
    found = je.sensitivity(declared(values, je.SemiMarkov(chances, holding)), "transitions[0,1]")
    assert_agrees(found.threshold, growth(0.3), 1e-4)
    assert_agrees(found["transitions[0,1]"], (growth(0.35) - growth(0.25)) / 0.1, 1e-3)


def test_the_error_covers_a_place_that_has_not_yet_overtaken_the_others():
    """On average the first is worse off, but switching favours the second, by a little."""
    model = je.Model(
        axes={"place": 4},
        initial={"H[place]": 0, "V[place]": 0},
        infected=["H", "V"],
        flows=["-> H[p]: a[p] * V[p]", "-> V[p]: b[p] * H[p]", "H[p] -> : H[p]", "V[p] -> : V[p]"],
        parameters={
            "a[regime, place]": [[4, 1.265, 0.5, 0.5], [0.1, 1.265, 0.5, 0.5]],
            "b[regime, place]": [[0.1, 1.265, 0.5, 0.5], [4, 1.265, 0.5, 0.5]],
        },
        environment=je.Markov([[-1, 1], [1, -1]]),
    )
    # Alone, the first place has λ = 0.2631 and the second 0.265.
    assert_covers(je.threshold(model), 0.265, max_error=5e-3)


def test_a_large_model_that_no_method_suits_is_refused():
    model = declared(numbers(4, 40), je.Markov([[-1, 1], [1, -1]]))
    with pytest.raises(je.ThresholdError, match="cannot be sampled for these 640 states"):
        je.threshold(model.with_parameters(v=np.array([[0.01] * 4, [0.02] * 4])))


def test_a_budget_in_doses_is_spent_as_scipy_spends_it():
    values = numbers(4, 1)
    sizes, budget = values["sizes"][:, 0], 400.0

    def doses(v):
        return v @ (sizes * WANING / (WANING + v))

    right = optimize.minimize(
        lambda x: 100 * floquet(values | {"v": 0.02 * x}),
        np.full(4, 0.2),
        method="SLSQP",
        bounds=[(0, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda x: 1 - doses(0.02 * x) / budget},
        options={"ftol": 1e-12},
    )
    model = declared(values, TERMS)
    policy = je.optimize(model, {"v": (0, 0.02)}, "sum(v[a] * S[a, p])", budget=budget)
    assert policy.converged
    assert policy.cost <= budget
    assert_allclose(policy.cost, doses(np.asarray(policy.parameters["v"])), rtol=1e-10)
    assert_allclose(policy.threshold.value, right.fun / 100, atol=1e-8)
    assert_allclose(policy.parameters["v"], 0.02 * right.x, atol=2e-5)

    enough = je.critical(model, "v", (0, 0.1))
    assert abs(floquet(values | {"v": np.full(4, float(enough))})) < 1e-9
    swept = je.sweep(model, {"v[2]": [0, 0.01]})["threshold"]
    changed = (np.where(np.arange(4) == 2, x, values["v"]) for x in (0, 0.01))
    assert_allclose(swept, [floquet(values | {"v": v}) for v in changed], atol=1e-11)


def waning(environment):
    flows = ["S -> I: S * I / 2000", "I -> S: 0.2 * I", "S -> V: q * S", "V -> S: 0.02 * V"]
    given = {"infected": ["I"], "parameters": {"q": [0.05, 0.01]}, "environment": environment}
    return je.Model({"S": 990, "I": 10, "V": 0}, flows, **given)


def test_a_compartment_in_a_cost_is_its_mean_over_the_regimes():
    rates, generator = np.array([0.07, 0.03]), np.array([[-0.1, 0.1], [0.3, -0.3]])
    parts = linalg.solve(np.diag(rates) - generator.T, 20 * np.array([0.75, 0.25]))
    means, faults = disease_free_means(waning(je.Markov(generator)), ["S"])
    assert_allclose(means["S"], parts.sum(), rtol=1e-12)
    assert faults == 0

    # Over each stay, S relaxes towards that regime's level.
    levels, lengths = 20 / rates, np.array([10, 20])
    decays = np.exp(-rates * lengths)
    starts = linalg.solve([[-decays[0], 1], [1, -decays[1]]], levels * (1 - decays))
    right = np.sum(levels * lengths + (starts - levels) * (1 - decays) / rates) / 30
    means, faults = jax.jit(lambda model: disease_free_means(model, ["S"]))(
        waning(je.Schedule([10], [0, 1], period=30))
    )
    assert_allclose(means["S"], right, rtol=1e-9)
    assert faults == 0

    spells = je.SemiMarkov([[0, 1], [1, 0]], [je.Gamma(2, 1)] * 2)
    with pytest.raises(je.ThresholdError, match="long-run mean of S without the disease cannot"):
        disease_free_means(waning(spells), ["S"])


def river(places, upstream, environment=None):
    """The infected are washed down a chain of places. Also λ, from the symmetric form of that."""
    model = je.Model(
        axes={"place": places},
        initial={"I[place]": 0},
        infected=["I"],
        flows=[
            "-> I[p]: beta * I[p]",
            "I[p] -> : 0.2 * I[p]",
            "I[p] -> I[p + 1]: I[p]",
            "I[p] -> I[p - 1]: upstream * I[p]",
            f"I[{places - 1}] -> : I[{places - 1}]",
        ],
        parameters={"beta": [0.4, 0.2] if environment else 0.3, "upstream": upstream},
        environment=environment,
    )
    diagonal = np.r_[-1, np.full(places - 1, -1 - upstream)]
    return model, 0.1 + linalg.eigvalsh_tridiagonal(diagonal, np.full(places - 1, upstream**0.5))[
        -1
    ]


@pytest.mark.parametrize("environment", [None, je.Schedule([5], [0, 1], period=10)])
@pytest.mark.parametrize(("places", "upstream"), [(8, 1e-6), (60, 0.1)])
def test_an_eigenvector_that_spans_many_orders(places, upstream, environment):
    model, right = river(places, upstream, environment)
    found = je.sensitivity(model, "upstream")
    assert_covers(found.threshold, right, slack=1e-15)
    up, down = (river(places, upstream * (1 + step))[1] for step in (1e-4, -1e-4))
    assert_allclose(found["upstream"].value, (up - down) / (2e-4 * upstream), rtol=1e-6)


def test_growth_that_outlasts_the_paths_and_is_then_washed_out():
    chain = je.Markov([[-1, 1], [1, -1]])
    model, right = river(60, 0.1, chain)
    assert_covers(je.threshold(model), right, max_error=0.3)
    for environment in (None, chain):
        with pytest.raises(je.ThresholdError, match="one way along a long chain"):
            je.threshold(river(200, 0.1, environment)[0])


def countries(towns, environment):
    """Two that are alike and apart, each with λ = 0.1. Only `link` can join them."""
    return je.Model(
        axes={"country": 2, "town": towns},
        initial={"S[country, town]": 1 / towns, "I[country, town]": 0},
        infected=["I"],
        flows=[
            "S[c, p] -> I[c, p]: beta * local[c] * S[c, p] * sum(I[c, q])",
            "I[c, p] -> S[c, p]: 0.2 * I[c, p]",
            "I[c, p] -> I[d, p]: link * I[c, p]",
        ],
        parameters={"beta": [0.5, 0.1] if environment else 0.3, "local[country]": 1, "link": 0},
        environment=environment,
    )


@pytest.mark.parametrize(
    ("towns", "environment"),
    [(40, None), (6, je.Schedule([5], [0, 1], period=10)), (6, je.Markov([[-1, 1], [1, -1]]))],
)
def test_groups_that_tie_are_warned_of_when_a_derivative_is_taken(towns, environment):
    model = countries(towns, environment)
    assert_covers(je.threshold(model), 0.1, slack=1e-14, max_error=1e-3)
    with pytest.warns(je.AccuracyWarning, match="never infect one another"):
        je.sensitivity(model, "local")
    if environment is None:
        with pytest.warns(je.AccuracyWarning, match="never infect one another"):
            jax.grad(lambda x: je.threshold(model.with_parameters(local=x)).value)(np.ones(2))
    behind = 0.5 if isinstance(environment, je.Markov) else 0.995
    for changes, right in [({"link": 0.05}, 0.15), ({"local": np.array([behind, 1])}, [0, 0.3])]:
        found = je.sensitivity(model.with_parameters(**changes), "local")["local"]
        assert_within(found.value, right, found.error, max_error=3e-3, slack=1e-9)
