"""Settings for the tests and for the examples in docstrings."""

import gc
import importlib.util
import os
import sys
from collections.abc import Iterator

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
# Each worker, and each process that a test starts, would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# The GPU's tests run with pytest alone.
if importlib.util.find_spec("hypothesis"):
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "quick",
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=10,
        suppress_health_check=[HealthCheck.too_slow],
    )
    settings.load_profile("quick")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--on-cpu", action="store_true", help="run the GPU's tests small, on a CPU")


@pytest.hookimpl(trylast=True)
def pytest_configure(config: pytest.Config) -> None:
    """The slow tests and the GPU's run the code that users get. The others mostly compile."""
    if config.getoption("-m") in ("slow", "gpu"):
        return
    # Each core has a worker, so the threads of BLAS would only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if hasattr(config, "cache"):
        # The workers share compiled programs, and so do later runs until `--cache-clear`.
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        # One worker may read an entry while another writes it, and then compiles it too.
        config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation")
    # Tracing makes many objects that last, and each collection would go through them all.
    gc.set_threshold(100_000, 20, 100)
    if jax.__version_info__[:2] == (0, 10):
        # The older code generator, as in a plain call, and one thread for each worker.
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"


@pytest.fixture(autouse=True)
def _close_figures() -> Iterator[None]:
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
