"""Several devices, and the code that a GPU would get."""

import functools
import re

import equinox as eqx
import jax
import jax.export
import numpy as np
import pytest
from assertions import assert_allclose
from common import noisy_sis, python

import jaxepi as je

WORK = """
import numpy as np, jaxepi as je
from common import noisy_sis

def work():
    model, ts = noisy_sis(), [0, 1, 2]
    return np.concatenate([
        je.simulate(model, ts, key=0, paths=4500)["I"].ravel(),
        je.summarize(model, ts, key=0, paths=4500)["quantiles"].values.ravel(),
        je.sweep(model, {"gamma": np.linspace(0, 1, 15)})["threshold"],
    ])
"""
ON_FOUR_DEVICES = """
import sys, jax
from jaxepi.parallel.kernels import Kernel

used, build = [], Kernel.__init__

def spy(kernel, *arguments):
    build(kernel, *arguments)
    used.append(jax.tree.leaves(kernel.compiled.output_shardings)[0])

Kernel.__init__ = spy
np.save(sys.argv[1], work())
print([(len(sharding.device_set), sharding.is_fully_replicated) for sharding in used])
"""


@pytest.mark.slow
def test_paths_and_points_are_sharded_over_all_devices(tmp_path, request):
    saved, tests = str(tmp_path / "found.npy"), request.config.rootpath / "tests"
    variables = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "PYTHONPATH": str(tests)}
    done = python("-c", WORK + ON_FOUR_DEVICES, saved, **variables)
    assert done.stdout.strip() == str([(4, False)] * 3), done.stderr
    exec(WORK, names := {})
    assert_allclose(np.load(saved), names["work"](), rtol=1e-12, atol=1e-15)


def assert_exports_for_cuda(function, model):
    """`jax.export` refuses any callback to the host."""

    def of_parameters(values, model):
        return function(eqx.tree_at(lambda model: model.parameter_values, model, values))

    both = jax.jit(lambda model: jax.value_and_grad(of_parameters)(model.parameter_values, model))
    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda *leaves: both(structure.unflatten(leaves)))
    export = jax.export.export(flat, platforms=["cuda"])
    text = export(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("callback|lapack|xla_cpu|stablehlo.map|_eig", text)
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert all("HIGHEST" in line for line in products)
    return products


@pytest.mark.slow
@pytest.mark.parametrize("example", ["svirs-extinction", "sairs-persistence"])
def test_paths_and_their_gradients_export_for_cuda(example, float32, as_on_a_gpu):
    model = je.example(example)
    assert_exports_for_cuda(lambda m: je.simulate(m, [0, 1], key=0, throw=False)["I"].sum(), model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "method"),
    [("svirs-extinction", "exact"), ("dengue-reversal", "collocation"), (None, "monte-carlo")],
)
def test_thresholds_and_their_gradients_export_for_cuda(
    example, method, float32, as_on_a_gpu, monkeypatch
):
    model = je.example(example) if example else noisy_sis()
    # The checks before and after the computation give NaN, as under EQX_ON_ERROR=nan.
    for name in ("error_if", "branched_error_if"):
        monkeypatch.setattr(eqx, name, functools.partial(getattr(eqx, name), on_error="nan"))
    products = assert_exports_for_cuda(lambda m: je.threshold(m, method=method).value, model)
    assert products
