import json
import shutil
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from assertions import assert_allclose, assert_array_equal
from common import TWO_REGIMES, noisy_sis, sis

import jaxepi as je
from jaxepi.compat import enable_x64

pytestmark = pytest.mark.parametrize("ending", [".nc", ".csv"])

SAVED = Path(__file__).parent / "format-1"
TS = np.array([0, 1, 300.0])
NAMES = ["=1+1", "wet, mild"]


@pytest.fixture(scope="module")
def run():
    """With two sets, a hidden regime, and an infection that falls below the smallest float."""
    hidden = je.Filtered(je.Markov(TWO_REGIMES, names=NAMES), [0, 1])
    model = noisy_sis().with_environment(hidden)
    return je.simulate(model, TS, key=2**63 + 5, paths=2, over={"gamma": [0.4, 5]}, dt=0.1)


def assert_same(one, other):
    assert eqx.tree_equal(one.model, other.model)
    xarray.testing.assert_identical(one.to_xarray(), other.to_xarray())
    for name in ("steps", "failed", "dt"):
        assert_array_equal(getattr(one, name), getattr(other, name))
    assert repr(one) == repr(other)


@pytest.mark.slow
def test_a_run_loads_back_and_can_be_run_again(run, tmp_path, ending):
    run.save(tmp_path / f"run{ending}")
    loaded = je.load(tmp_path / f"run{ending}")
    assert loaded.log("I").min() < -1000
    assert_same(loaded, run)
    assert_same(loaded.select(1), run.select(1))
    asked = {"paths": 2, "over": loaded.over, **loaded.request.arguments()}
    assert_same(je.simulate(loaded.model, loaded.ts, **asked), run)


@pytest.mark.slow
def test_other_programs_open_it(run, tmp_path, ending):
    run.save(path := tmp_path / f"run{ending}")
    if ending == ".nc":
        opened = xarray.load_dataset(path)
        about = opened.attrs
    else:
        table = pandas.read_csv(path)
        opened = table.set_index(["set", "path", "time"]).to_xarray()
        about = json.loads(path.with_suffix(".csv.json").read_text("utf-8"))["attrs"]
        assert_allclose(opened["posterior_wet, mild"], run.posterior[..., 1], 1e-12)
        assert table["gamma"].tolist() == [0.4] * 6 + [5] * 6
    assert_allclose(opened["I"], run["I"], 1e-12)
    assert (about["key"], about["dt"], about["precision"]) == (2**63 + 5, 0.1, "float64")
    assert f"jax {jax.__version__}" in about["versions"]


@pytest.mark.slow
def test_a_run_keeps_its_precision(run, tmp_path, ending):
    run.save(path := tmp_path / f"run{ending}")
    expected = np.asarray(run.log("I"))
    with enable_x64(False):
        assert_array_equal(je.load(path).log("I"), expected)


@pytest.mark.slow
def test_large_counts_and_failed_paths_in_single_precision(float32, tmp_path, ending):
    births = je.Model({"time": 2**24 - 1}, ["-> time: 3"])
    run = je.simulate(births, [0, 2, 99], key=0, method="gillespie", max_steps=50, throw=False)
    run.save(path := tmp_path / f"run{ending}")
    assert run.failed.all()
    assert_same(je.load(path), run)


def test_functions_a_solver_and_limited_flows_are_kept(tmp_path, ending):
    model = sis(flows=["S -> I: g(2000)"], functions={"g": jnp.abs})
    with pytest.warns(je.LimitWarning):
        run = je.simulate(model, [0, 1], key=0, solver=diffrax.Bosh3(), tolerance=1e-4)
    run.save(path := tmp_path / f"run{ending}")
    with pytest.raises(je.StoreError, match=r"functions \['g'\]"):
        je.load(path)
    loaded = je.load(path, functions={"g": jnp.abs})
    assert_same(loaded, run)
    assert eqx.tree_equal(loaded.request, run.request)


@pytest.mark.parametrize("name", ["run", "summary", "sweep"])
def test_format_1_still_opens(name, tmp_path, ending):
    loaded = je.load(SAVED / f"{name}{ending}")
    je.save(loaded, tmp_path / f"again{ending}")
    again = je.load(tmp_path / f"again{ending}")
    if name == "run":
        assert_same(again, loaded)
        assert loaded.model.regimes == ("wet", "dry")
        assert_allclose(loaded.log("I")[:, 1, 2], np.log(10) - 10 * np.array([4, 400]))
        return
    xarray.testing.assert_identical(again, loaded)
    assert 'kind = "markov"' in loaded.attrs["model"]
    if name == "sweep":
        assert_allclose(loaded["threshold"], [[0.2 - 0.005, 0.2], [-0.005, 0]], atol=1e-12)
    else:
        assert loaded["quantiles"].sel(compartment="S", time=0).values.tolist() == [990, 990]
        assert loaded["below"].shape == (1, 3)


@pytest.mark.slow
def test_a_failed_write_leaves_the_old_file(run, tmp_path, ending):
    run.save(path := tmp_path / f"run{ending}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="cannot keep"):
        je.save(run.to_xarray().assign_attrs(unwritable=object()), path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    with pytest.raises(je.StoreError, match="Cannot write"):
        run.save(tmp_path / "absent" / path.name)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path, ending, monkeypatch):
    folder = shutil.copytree(SAVED, tmp_path / "copy")
    path, dataset = folder / f"sweep{ending}", je.load(SAVED / f"sweep{ending}")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(je.StoreError, match=r"damaged|has changed"):
        je.load(path)
    foreign = tmp_path / path.name
    if ending == ".nc":
        dataset.to_netcdf(foreign, engine="h5netcdf")
    else:
        dataset.to_dataframe().to_csv(foreign)
    with pytest.raises(je.StoreError, match=r"not saved by jaxepi|use read_cases"):
        je.load(foreign)
    with monkeypatch.context() as patch:
        patch.setattr("jaxepi.io.results.saving.FORMAT", 2)
        je.save(dataset, path)
    with pytest.raises(je.StoreError, match=r"format 2.*Upgrade"):
        je.load(path)


def test_text_is_never_a_formula(tmp_path, ending):
    dataset = xarray.Dataset({"=A1": ("name", [1.5, np.nan])}, {"name": NAMES})
    je.save(dataset, path := tmp_path / f"table{ending}")
    xarray.testing.assert_identical(je.load(path), dataset)
    if ending == ".csv":
        assert path.read_text().splitlines()[:2] == ["name,'=A1", "'=1+1,1.5"]
