"""Stopping a job and taking it up again."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import pandas as pd
import pytest
import xarray
from assertions import assert_allclose
from common import sis

import jaxepi as je
from jaxepi.cli import main

SAVED = Path(__file__).parent / "format-1"
# A shell starts background jobs with SIGINT ignored, and their children inherit that.
INTERRUPTIBLE = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxepi", run_name="__main__")
"""


def decay(function=jnp.tanh, **changes):
    declaration = {"parameters": {"k": [1, 2]}, "environment": je.Markov([[-1, 1], [1, -1]])}
    return je.Model(
        {"X": 1}, ["X -> : k * g(X)"], functions={"g": function}, **declaration | changes
    )


def summary(store, model=None, **changes):
    options = {"ts": [0, 1], "key": 0, "paths": 100, "below": {"X": 0.3}} | changes
    return je.summarize(model or decay(), **options, store=store)


def grid(store, **changes):
    return je.sweep(sis(), **{"grid": {"beta": [0.5, 1]}} | changes, store=store)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.LimitWarning")
def test_a_job_resumes_after_ctrl_c_and_after_a_kill(tmp_path):
    store, out = tmp_path / "store", tmp_path / "out.csv"
    arguments = ["summarize", "svirs-extinction", "--horizon", "3", "--times", "4", "--dt", "0.02"]
    arguments += ["--paths", "65536", "--store", str(store), "--out", str(out)]
    command = [sys.executable, "-c", INTERRUPTIBLE, *arguments]

    def pieces():
        return {path: path.stat().st_mtime_ns for path in store.glob("piece-*")}

    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = len(pieces())
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while len(pieces()) == before and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(stop)
            said = process.communicate()[1]
        assert process.returncode == status, said
        assert said == "jaxepi: stopped. The same command resumes.\n" * (stop == signal.SIGINT)
    kept = pieces()
    assert not out.exists()
    assert main(arguments) == 0
    assert kept.items() < pieces().items()

    whole = je.summarize(je.example("svirs-extinction"), [0, 1, 2, 3], key=0, paths=65_536, dt=0.02)
    table = pd.read_csv(out)
    assert_allclose(table["mean"], whole["mean"].values.ravel(), rtol=1e-12)
    highest = whole["quantiles"][-1].values.ravel()
    assert_allclose(table["quantiles_0.95"], highest, rtol=1e-12)


@pytest.mark.parametrize(("job", "name"), [(summary, "summarize"), (grid, "sweep")])
def test_stores_of_format_1_resume(job, name, tmp_path):
    store = shutil.copytree(SAVED / name, tmp_path / name)
    assert [path.name for path in sorted(store.iterdir())] == ["job.json", "piece-0.npz"]
    resumed = job(store)
    assert all(values.notnull().all() for values in resumed.values())
    xarray.testing.assert_allclose(resumed, job(None), rtol=1e-6)
    assert (store / "piece-0.npz").read_bytes() == (SAVED / name / "piece-0.npz").read_bytes()


@pytest.mark.parametrize(
    ("job", "changes", "named"),
    [
        (summary, lambda: {"key": 1}, "key"),
        (summary, lambda: {"ts": [0, 2]}, "ts"),
        (summary, lambda: {"paths": 101}, "paths"),
        (summary, lambda: {"dt": 0.1}, "dt"),
        (summary, lambda: {"below": {"X": 0.4}}, "below"),
        (summary, lambda: {"model": decay().with_parameters(k=[1, 2 + 1e-12])}, "parameters"),
        (
            summary,
            lambda: {"model": decay(environment=je.Markov([[-1, 1], [2, -2]]))},
            "environment",
        ),
        (summary, lambda: {"model": decay(jnp.arctan)}, "functions"),
        (grid, lambda: {"grid": {"gamma": [0.5, 1]}}, "points"),
        (grid, lambda: {"method": "exact"}, "method"),
    ],
)
def test_the_store_of_another_job_is_refused(job, changes, named, tmp_path):
    store = shutil.copytree(SAVED / ("sweep" if job is grid else "summarize"), tmp_path / "store")
    with pytest.raises(je.StoreError, match=f"differs in: {named}\\."):
        job(store, **changes())


def test_damaged_and_foreign_folders_are_refused(tmp_path):
    store = shutil.copytree(SAVED / "sweep", tmp_path / "store")
    piece, manifest = store / "piece-0.npz", store / "job.json"
    piece.write_bytes(piece.read_bytes()[:-30])
    with pytest.raises(je.StoreError, match=r"piece-0\.npz is damaged"):
        grid(store)
    newer = json.dumps(json.loads(manifest.read_text()) | {"format": 2})
    for text, message in ((newer, "newer jaxepi"), ("[]", "damaged"), ("", "damaged")):
        manifest.write_text(text)
        with pytest.raises(je.StoreError, match=message):
            grid(store)
    with pytest.raises(je.StoreError, match="has other files"):
        grid(tmp_path)
    with pytest.raises(je.StoreError, match="is a file"):
        grid(manifest)


@pytest.mark.parametrize(
    ("job", "name", "size"), [(summary, "summarize", [1, 128]), (grid, "sweep", 2)]
)
def test_pieces_of_another_size_than_is_on_record_are_refused(job, name, size, tmp_path):
    manifest = shutil.copytree(SAVED / name, tmp_path / name) / "job.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"piece size": size}))
    with pytest.raises(je.StoreError, match="do not have the size"):
        job(manifest.parent)


def test_progress_shows_only_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("jaxepi.parallel.job._SECONDS_BEFORE_PROGRESS", 0)
    grid(None)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    grid(None)
    assert "Sweeping" in capsys.readouterr().err


@pytest.mark.slow
def test_a_change_to_a_function_between_the_probes_is_refused(tmp_path):
    def with_bump(height):
        return decay(lambda x: jnp.tanh(x) + height * (jnp.abs(x - 0.5) < 1e-9))

    summary(tmp_path, with_bump(1))
    with pytest.raises(je.StoreError, match="differs in: functions"):
        summary(tmp_path, with_bump(2))
    summary(tmp_path, with_bump(1))
