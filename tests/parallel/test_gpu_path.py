"""What a GPU would be given, run on the CPU: the same results, from launches that are full."""

import concurrent.futures
import contextlib
import json
import shutil
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import xarray
from assertions import assert_allclose, assert_array_equal
from common import noisy_sis, seir, seir_matrix, sis

import jaxepi as je
from jaxepi._backends import compiling
from jaxepi.cli import main
from jaxepi.parallel import devices
from jaxepi.parallel.devices import Devices
from jaxepi.parallel.kernels import Kernel
from jaxepi.report import device_check

TS = [0, 1, 2.5]
T4 = Devices(is_gpu=True, number=1, threads=2, memory=11_500_000_000, host_memory=11_500_000_000)


@contextlib.contextmanager
def on_a_gpu(memory=T4.memory):
    jax.clear_caches()
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(devices, "free_memory", return_value=memory),
    ):
        yield
    jax.clear_caches()


@pytest.fixture
def launches(monkeypatch):
    """The items of each launch so far."""
    seen, launch = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda k, items: seen.append(items) or launch(k, items))
    return seen


def gamma_sis(**changes):
    weather = je.SemiMarkov([[0, 1], [1, 0]], [je.Gamma(0.3, 2), je.Gamma(2, 9)])
    return sis(parameters={"beta": [0.8, 0.2], "gamma": 0.4}, environment=weather, **changes)


def test_settings_for_one_kind_of_device_stay_off_the_other():
    try:
        je.configure_gpu(cuda_graphs=True)
        assert not any("gpu" in name for name in compiling.options(compiling.Effort.MOST))
        assert Devices.here().chunk_for(10**6) == 1024
        with on_a_gpu():
            assert list(compiling.options(compiling.Effort.MOST)) == [
                "xla_gpu_enable_command_buffer"
            ]
            assert Devices.here().chunk_for(10**6) == 2**17
    finally:
        je.configure_gpu()
    with on_a_gpu():
        assert compiling.options(compiling.Effort.MOST) == {}
    with pytest.raises(ValueError, match="steps_per_wait"):
        je.configure_gpu(steps_per_wait=0)
    with pytest.raises(ValueError, match="cuda_graphs"):
        je.configure_gpu(cuda_graphs="no")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({"noise": ["I: 0.2 * I"]}, "continuous"),
        ({"events": ["when I > 12: I -> S: 0.1 * I"]}, "continuous"),
        ({}, "gillespie"),
        ({}, "tau-leap"),
    ],
)
def test_paths_are_those_of_a_cpu(changes, method):
    model = gamma_sis(**changes)
    usual = je.simulate(model, TS, key=5, paths=70, method=method)
    with on_a_gpu():
        run = je.simulate(model, TS, key=5, paths=70, method=method)
    assert_allclose(run["I"], usual["I"], rtol=2e-6)
    assert_array_equal(run.regime, usual.regime)
    assert_array_equal(run.steps, usual.steps)


@pytest.mark.slow
def test_a_gradient_is_that_of_a_cpu():
    def final(gamma):
        model = gamma_sis(noise=["I: 0.2 * I"]).with_parameters(gamma=gamma)
        return je.simulate(model, TS, key=5, paths=8, dt=0.05)["I"][:, -1].mean()

    usual = (final(0.4 + 1e-5) - final(0.4 - 1e-5)) / 2e-5
    with on_a_gpu():
        assert_allclose(jax.grad(final)(0.4), usual, rtol=1e-5)


@pytest.mark.slow
def test_statistics_from_one_launch_are_those_of_the_paths(launches):
    model, paths, levels = noisy_sis(), 40_000, [0, 0.001, 0.5, 0.9, 1]
    infected = np.asarray(je.simulate(model, TS, key=0, paths=paths)["I"])
    launches.clear()
    with on_a_gpu():
        asked = {"names": ["I"], "below": {"I": 12}, "quantiles": levels}
        found = je.summarize(model, TS, key=0, paths=paths, **asked).squeeze()
    assert len(launches) == 1
    assert_allclose(found["mean"], infected.mean(0), rtol=1e-7)
    assert_allclose(found["std"], infected.std(0, ddof=1), rtol=1e-7)
    assert_allclose(found["below"], np.mean(infected < 12, axis=0), rtol=0, atol=1.5 / paths)
    ranks = np.sum(infected[:, -1, None] < found["quantiles"].values[:, -1], axis=0)
    sampling = np.sqrt(paths * np.multiply(levels, np.subtract(1, levels)))
    assert np.all(np.abs(ranks - np.multiply(levels, paths)) <= 1 + sampling / 4)


@pytest.mark.slow
def test_filters_share_a_launch(launches):
    model = gamma_sis(observations={"cases": "poisson(new(I))"})
    data = {"time": [1, 2, 3], "cases": [7, 8, 8]}
    asked = {"particles": 256, "replicates": 6, "method": "tau-leap"}
    usual = je.loglik(model, data, **asked)
    launches.clear()
    with on_a_gpu():
        found = je.loglik(model, data, **asked)
    assert list(map(len, launches)) == [6]
    assert_allclose([found.value, found.error], [usual.value, usual.error], rtol=1e-9)


@pytest.mark.slow
def test_the_points_of_a_sweep_share_a_launch(launches):
    beta = np.linspace(0.1, 2, 3000)
    with on_a_gpu():
        found = je.sweep(seir(1), {"beta": beta})["threshold"]
    assert len(launches) == 1
    assert_allclose(found, [np.linalg.eigvals(seir_matrix(b)).max() for b in beta], rtol=1e-10)


@pytest.mark.slow
def test_monte_carlo_points_share_a_launch(launches):
    model = seir([0.9, 0.1], je.Markov([[-1, 1], [1, -1]]))
    grid, method = {"gamma": [0.2, 0.3, 0.5]}, je.MonteCarlo(paths=256)
    with on_a_gpu():
        found = je.sweep(model, grid, method=method)
    assert list(map(len, launches)) == [3, 3]
    exact = je.sweep(model, grid)["threshold"]
    assert found["error"].max() < 1e-3
    assert np.all(np.abs(found["threshold"] - exact) < 4 * found["error"])


def test_a_launch_narrows_to_fit_the_memory():
    def kernel():
        return Kernel(lambda _, x: x * np.ones(10**5), None, 1.0, 1, 64, compiling.Effort.LEAST)

    with on_a_gpu(memory=10**7):
        assert kernel().size == 4
    with on_a_gpu():
        assert kernel().size == 64


@pytest.mark.slow
@pytest.mark.parametrize("memory", [T4.memory, 10**9])
def test_a_million_paths_at_daily_times_are_cut_to_fit(memory, monkeypatch):
    def refuse(kernel, items):
        raise InterruptedError(kernel.compiled.memory_analysis())

    monkeypatch.setattr(Kernel, "__call__", refuse)
    with on_a_gpu(memory), pytest.raises(InterruptedError) as caught:
        je.summarize(je.example("svirs-extinction"), np.arange(366), key=0, paths=10**6, dt=0.01)
    (needs,) = caught.value.args
    assert (
        memory / 10 < T4.threads * (needs.temp_size_in_bytes + needs.output_size_in_bytes) < memory
    )


def test_memory_is_the_devices_own(monkeypatch):
    device = mock.Mock(memory_stats=lambda: {"bytes_limit": 900, "bytes_in_use": 200})
    with on_a_gpu():
        monkeypatch.setattr(jax, "local_devices", lambda: [device])
        assert Devices.here() == T4._replace(memory=700)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "size"), [([T4], 4096), ([T4, T4._replace(is_gpu=False)], 1024)]
)
def test_pieces_suit_the_workers(workers, size, tmp_path):
    class Cluster(concurrent.futures.ThreadPoolExecutor):
        def submit(self, function, *arguments, pure):
            function = (lambda: workers[0]) if function == Devices.here else function
            found = (
                x.result() if isinstance(x, concurrent.futures.Future) else x for x in arguments
            )
            return super().submit(function, *found)

        def run(self, function, on_error):
            return dict(enumerate(workers))

        def nthreads(self):
            return {0: 1}

    with Cluster(1) as client:
        found = je.summarize(noisy_sis(), TS, key=0, paths=4000, client=client, store=tmp_path)
    assert json.loads((tmp_path / "job.json").read_text())["piece size"] == [1, size]
    xarray.testing.assert_allclose(
        found, je.summarize(noisy_sis(), TS, key=0, paths=4000), rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("begun_on_gpu", [True, False])
@pytest.mark.parametrize("job", ["summarize", "sweep"])
def test_a_store_resumes_on_the_other_kind_of_device(job, begun_on_gpu, tmp_path, monkeypatch):
    def call(store):
        if job == "sweep":
            return je.sweep(seir(1), {"beta": np.linspace(0.1, 2, 5000)}, store=store)[
                ["threshold"]
            ]
        over = {"gamma": np.linspace(0.1, 0.5, 7)}
        return je.summarize(noisy_sis(), TS, key=0, paths=1500, over=over, store=store)

    monkeypatch.setattr(devices, "_GPU_CHUNK", 8192)
    first, second = (on_a_gpu, contextlib.nullcontext)[:: 1 if begun_on_gpu else -1]
    with first():
        whole = call(tmp_path)
    pieces = sorted(tmp_path.glob("piece-*"))
    assert len(pieces) > 1
    for piece in pieces[::2]:
        piece.unlink()
    kept = pieces[1].stat().st_mtime_ns
    with second():
        resumed = call(tmp_path)
    assert (sorted(tmp_path.glob("piece-*")), pieces[1].stat().st_mtime_ns) == (pieces, kept)
    assert all(values.notnull().all() for values in resumed.values())
    xarray.testing.assert_allclose(resumed, whole, rtol=2e-6, atol=1e-12)


@pytest.mark.slow
def test_a_store_of_format_1_resumes_on_a_gpu(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "format-1" / "sweep", tmp_path / "store")
    with on_a_gpu():
        found = je.sweep(sis(), {"beta": [0.5, 1]}, store=store)
    assert_allclose(found["threshold"], [0.1, 0.6], rtol=1e-12)


@pytest.mark.slow
def test_this_device_passes_its_check(capsys):
    assert main(["check-device", "--float32", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)["results"]
    assert [result["agrees"] for result in results] == [True] * 8


@pytest.mark.slow
def test_a_device_with_wrong_random_numbers_fails_its_check(monkeypatch):
    monkeypatch.setattr(device_check, "_PROBLEMS", dict([*device_check._PROBLEMS.items()][3:4]))
    monkeypatch.setattr("jaxepi.solvers.discrete.gillespie.exponential", lambda word: 2.0)
    jax.clear_caches()
    check = je.check_device()
    jax.clear_caches()
    assert not check.agrees
    assert "WRONG" in repr(check)
