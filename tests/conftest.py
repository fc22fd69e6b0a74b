import functools
import gc
import math
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import jaxepi as je
from jaxepi import compiling
from jaxepi.jobs import kernels

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# The same examples every time, and nothing that depends on the speed of the machine.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Most of the time goes on tracing, which makes many objects and little garbage, and on compiling.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version__.startswith("0.10."):
    # The older emitters speed up the tests' own jit and grad; the package's kernels make their own
    # choice. Splitting a kernel, to compile it on several cores, only adds work when all are busy.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# For the workers, which already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# For them too: the compiler spends a fifth of its time in malloc, and less with these.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    f"glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=4096:glibc.malloc.top_pad={2**26}"
    f":glibc.malloc.mmap_threshold={2**25}",
)

# A worker that holds this many has about 3 GB of memory.
_MOST_MEMORY_MAPS = 8000
_jitted, _jitted_kernel = compiling._jitted, kernels._jitted
_unoptimised_kernel = functools.cache(_jitted_kernel.__wrapped__)


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "optimised(wanted): with False, everything is compiled with the least effort, in a third "
        "of the time, and runs up to ten times slower. Its noise matches that of optimised code "
        "only to single precision. The mark closest to a test counts.",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    mark, least = item.get_closest_marker("optimised"), compiling.Effort.LEAST
    optimised = mark is None or mark.args[0]
    jax.config.update("jax_disable_most_optimizations", not optimised)
    # Only the processes that tests start gain from the cache, and they are always optimised.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5 if optimised else math.inf)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(item, "runtest", functools.partial(_on_a_roomy_stack, item.runtest))
        if not optimised:
            patch.setattr(compiling, "_jitted", lambda f, effort: _jitted(f, effort and least))
            patch.setattr(kernels, "_jitted", _unoptimised_kernel)
            patch.setattr(kernels, "options", lambda effort: compiling.options(least))
        return (yield)


def _on_a_roomy_stack(function):
    """CPython maps and unmaps its stack 16 kB at a time, which is a tenth of the cost of tracing.

    A frame just over 1 MB makes it map 2 MB, and the calls inside have the rest.
    """
    return function()


_on_a_roomy_stack.__code__ = _on_a_roomy_stack.__code__.replace(co_stacksize=2**17)


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """With the processes that tests start, but not with the user's cache."""
    folder = je.cache_compiled_code(tmp_path_factory.mktemp("compiled"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
        yield


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each kernel holds memory maps, of which a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > _MOST_MEMORY_MAPS:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    # What has been traced so far is here to stay, and need not be searched for garbage.
    gc.freeze()
