"""What each plot draws, against the data that it was given."""

import jax
import matplotlib
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxepi as je
from jaxepi.plots.style import COLOURS

TS = np.linspace(0, 8, 81)
PATHS = 21


def decay(environment, **changes):
    declaration = {
        "initial": {"S": 1, "I": 2, "R": 0},
        "infected": ["I"],
        "flows": ["-> S: 1", "I -> R: gamma * I"],
        "parameters": {"gamma": [100, 300, 100]},
        "environment": environment,
    }
    return je.Model(**declaration | changes)


@pytest.fixture(scope="module")
def known():
    """S = 1 + t, and ln I falls by 100 a unit of time, or by 300 from 1.95 to 4.95."""
    schedule = je.Schedule([1.95, 4.95, 6.05], [0, 1, 0, 2], names=["dry", "wet", "$"])
    return je.simulate(decay(schedule), TS, key=0)


@pytest.fixture(scope="module")
def hidden():
    """A regime can drain S at a rate that is undefined beyond t = `end`."""
    model = decay(
        je.Filtered(je.Markov([[-1, 1], [2, -2]]), signal=[3, -1]),
        flows=["S -> : S * sqrt(end - t) / 10", "I -> R: gamma * I"],
        noise=["I: I"],
        parameters={"gamma": [0.1, 2], "end": 9},
    )
    return je.simulate(model, TS, key=0, paths=PATHS, dt=0.02)


@pytest.fixture(autouse=True)
def _no_global_style_changes():
    before = dict.copy(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict.copy(matplotlib.rcParams) | {"backend": None} == before | {"backend": None}


def blank(**options):
    return Figure().add_subplot(**options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def spans(collection):
    return [(box.vertices[:, 0].min(), box.vertices[:, 0].max()) for box in collection.get_paths()]


def test_the_shading_follows_the_switches(known):
    ax = blank()
    assert known.plot("S", ax=ax, shade=True) is ax
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([TS, 1 + TS]))
    dry, wet, last = ax.collections
    assert_allclose(spans(dry), [(0, 1.95), (4.95, 6.05)])
    assert_allclose(spans(wet), [(1.95, 4.95)])
    assert_allclose(spans(last), [(6.05, 8)])
    assert len({to_hex(shading.get_facecolor()[0]) for shading in ax.collections}) == 3
    assert legend(ax) == ["S", "dry", "wet", r"\$"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "S")
    assert ax.get_ylim() == pytest.approx(known.plot("S").get_ylim())


def test_the_log_axis_goes_below_underflow_with_its_slope(known):
    rate = je.Threshold(np.float64(50), np.float64(2), "monte-carlo")
    ax = known.plot("S", "I", log=True, slope=rate)
    _, infected, guide = ax.lines
    assert known["I"][0, -1] == 0
    expected = np.log(2) - 100 * TS - 200 * np.clip(TS - 1.95, 0, 3)
    assert_allclose(infected.get_ydata(), expected, atol=1e-5)
    assert (*guide.get_xy1(), guide.get_slope()) == pytest.approx((0, np.log(2), 50))
    assert legend(ax) == ["S", "I", "slope λ = 50 ± 2"]
    low, high = ax.get_ylim()
    assert low < -1399
    assert high < 100, "the guide must not stretch the axis"


def test_an_empty_compartment_leaves_a_gap_in_the_logarithm(known):
    drawn, guide = known.plot("R", log=True, slope=0).lines
    assert np.isnan(drawn.get_ydata()).tolist() == [True] + [False] * 80
    assert guide.get_xy1() == pytest.approx((0.1, np.log(2)), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ranks"), [({}, [(5, 15), (1, 19)]), ({"bands": [1]}, [(0, 20)])]
)
def test_a_fan_chart_holds_the_order_statistics(hidden, options, ranks):
    ax, ordered = hidden.plot("I", color="red", **options), np.sort(hidden["I"], axis=0)
    assert_array_equal(ax.lines[0].get_ydata(), ordered[10])
    for band, (low, high) in zip(ax.collections, ranks, strict=True):
        corners = {tuple(corner) for corner in band.get_paths()[0].vertices}
        assert corners == {
            (t, y) for at in (low, high) for t, y in zip(TS, ordered[at], strict=True)
        }
        assert to_hex(band.get_facecolor()[0]) == "#ff0000"


@pytest.mark.slow
def test_one_path_of_many(hidden):
    ax = hidden.plot("I", path=7, shade=True, label="eighth")
    assert_array_equal(ax.lines[0].get_ydata(), hidden["I"][7])
    shaded = [any(left <= t <= right for left, right in spans(ax.collections[1])) for t in TS]
    assert_array_equal(shaded, hidden.regime[7] == 1)
    assert legend(ax) == ["eighth", "regime 0", "regime 1"]


@pytest.mark.slow
def test_a_phase_portrait_is_coloured_by_regime(hidden):
    ax = blank()
    assert je.plot_phase(hidden, "S", "I", ax=ax, path=3) is ax
    points, (orbit,) = np.column_stack([hidden["S"][3], hidden["I"][3]]), ax.collections
    assert_array_equal(orbit.get_segments(), np.stack([points[:-1], points[1:]], 1))
    key = {line.get_label(): line for line in ax.lines}
    expected = [key[f"regime {k}"].get_color() for k in hidden.regime[3, :-1]]
    assert [to_hex(tint).upper() for tint in orbit.get_colors()] == expected
    assert set(expected) == set(COLOURS[:2])
    assert_array_equal(key["start"].get_xydata()[0], points[0])
    assert_array_equal(key["end"].get_xydata()[0], points[-1])
    assert ax.viewLim.contains(*points.min(0))
    assert ax.viewLim.contains(*points.max(0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "I")


@pytest.mark.slow
def test_a_phase_portrait_in_three_dimensions(hidden):
    ax = je.plot_phase(hidden, "I", "S", "R", log=True)
    # R starts empty, so its logarithm starts at the second time.
    points = np.column_stack([hidden.log(name)[0, 1:] for name in "ISR"])
    assert_array_equal(np.asarray(ax.collections[0]._segments3d)[:, 0], points[:-1])
    limits = np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()])
    assert np.all((limits[:, 0] <= points) & (points <= limits[:, 1]))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("ln I", "ln S", "ln R")
    ax.figure.canvas.draw()


@pytest.mark.slow
def test_the_signal_against_its_filter(hidden):
    second, chance = np.asarray(hidden.regime[2]), np.asarray(hidden.posterior[2, :, 1])
    ax = blank()
    assert je.plot_filter(hidden, ax=ax, path=2) is ax
    assert_allclose([line.get_ydata() for line in ax.lines], 3 - 4 * np.array([second, chance]))
    assert (legend(ax), ax.get_ylabel()) == (["hidden", "filter"], "signal")
    ax = je.plot_filter(hidden, path=2, regime=1)
    assert_allclose([line.get_ydata() for line in ax.lines], [second, chance])
    assert ax.get_ylabel() == "probability of regime 1"


@pytest.mark.slow
def test_a_failed_path_is_drawn_only_as_far_as_it_got(hidden):
    model = hidden.model.with_parameters(end=4.05)
    run = je.simulate(model, TS, key=0, paths=PATHS, dt=0.02, throw=False)
    with pytest.raises(ValueError, match="Every path failed"):
        run.plot()
    shadings = run.plot(path=0, shade=True).collections
    assert max(right for shading in shadings for _, right in spans(shading)) == 4
    assert len(je.plot_phase(run, "S", "I").collections[0].get_segments()) == 40
    assert je.plot_filter(run).lines[0].get_xdata()[-1] == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda run: run.plot(path=0, shade=True),
        lambda run: je.plot_phase(run, "S", "I"),
        je.plot_filter,
    ],
)
def test_sojourns_shorter_than_the_output_step_bring_a_warning(hidden, draw):
    coarse = je.simulate(hidden.model.with_parameters(end=81), 10 * TS, key=0, paths=PATHS, dt=0.02)
    with pytest.warns(je.AccuracyWarning, match="switches about 1.3 times"):
        draw(coarse)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda run: run.plot("i"), "Did you mean 'I'"),
        (lambda run: run.plot(shade=True), "path=0"),
        (lambda run: run.plot(path=PATHS), "from 0 to 20, not 21"),
        (lambda run: run.plot(path=0.5), "whole number"),
        (lambda run: run.plot(slope=-1), "log=True"),
        (lambda run: run.plot(log=True, slope=True), "threshold"),
        (lambda run: run.plot(log=True, slope=[1, 2]), "one number"),
        (lambda run: run.plot(bands=(50, 90)), "shares"),
        (lambda run: run.plot(ax=Figure().subplots(2)), "one Matplotlib Axes"),
        (lambda run: je.plot_run(run.model), "result of simulate, not a Model"),
        (lambda run: jax.tree.map(lambda leaf: leaf[None], run).plot(), "stack of runs"),
        (lambda run: jax.jit(je.plot_run)(run), "inside jit"),
        (lambda run: je.plot_phase(run, "S"), "two or three"),
        (lambda run: je.plot_phase(run, "S", "I", "R", ax=blank()), 'projection="3d"'),
        (lambda run: je.plot_phase(run, "S", "I", ax=blank(projection="3d")), "two dimensions"),
        (lambda run: je.plot_filter(run, regime=2), "no regime 2"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(hidden, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(hidden)
    assert not pyplot.get_fignums()


def test_a_run_without_a_filter_has_none_to_draw(known):
    with pytest.raises(ValueError, match="Filtered"):
        je.plot_filter(known)
