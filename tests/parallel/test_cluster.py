"""Dask workers in processes of their own, on the loopback interface."""

import io
import os
import signal
import threading
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from assertions import assert_allclose
from common import noisy_sis, python, sis
from distributed import Client, LocalCluster

import jaxepi as je

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def test_the_result_is_the_local_one_though_a_worker_is_killed(client, tmp_path):
    arguments, options = (noisy_sis(), np.linspace(0, 40, 5)), {"key": 2, "paths": 2**16, "dt": 0.1}
    # This comes first so that the workers find their code in the cache.
    local = je.summarize(*arguments, **options)
    victim, finished = next(iter(client.run(os.getpid).values())), []

    def kill_midway():
        while not (pieces := list(tmp_path.glob("piece-*"))):
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        finished.extend(pieces)

    killer = threading.Thread(target=kill_midway, daemon=True)
    killer.start()
    remote = je.summarize(*arguments, **options, client=client, store=tmp_path)
    killer.join()
    assert len(finished) < len(list(tmp_path.glob("piece-*")))
    assert all(values.notnull().all() for values in remote.values())
    xarray.testing.assert_allclose(remote, local, rtol=1e-12)


def test_workers_take_the_callers_precision_and_functions(client, precision):
    model = sis(
        flows=["S -> I: g(beta) * S * I / N", "I -> S: gamma * I"],
        functions={"g": lambda x: jnp.sin(x)},
    )
    grid = {"beta": np.linspace(0.1, 1, 70)}
    found = je.sweep(model, grid, client=client)["threshold"]
    assert found.dtype == precision
    assert_allclose(found, np.sin(grid["beta"]) - 0.4, atol=8 * np.finfo(precision).eps)


def test_the_command_line_takes_an_address(client):
    address = client.scheduler.address
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    done = python("-m", "jaxepi", "sweep", "sirs-mice", "mu=0.005:0.007:3", "--scheduler", address)
    assert done.returncode == 0, done.stderr
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    table = pd.read_csv(io.StringIO(done.stdout))
    models = (je.example("sirs-mice").with_parameters(mu=mu) for mu in (0.005, 0.006, 0.007))
    local = [float(je.threshold(model)) for model in models]
    assert_allclose(table["threshold"], local, rtol=1e-12)
