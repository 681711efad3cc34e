"""The rows of speed.py that time a whole new process, beside one that only imports JAX."""

import compileall
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from rows import Row, peer, python
from timing import seconds

import jaxlattice as jl

HEAD = """
import warnings, jax, numpy as np, jaxlattice as jl
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
matern = jl.models.matern(2) + jl.models.white_noise(2)
"""
SIMULATE_AND_FIT = """
model = jl.models.symmetric_ma(2)
x = jl.simulate(jax.random.key(0), model(rho=0.05, sigma=1.0), (64, 64))
assert jl.modified_whittle(model, x).converged
"""
ORDERS = """
warnings.simplefilter("ignore", RuntimeWarning)
for p, q in (1, 0), (2, 0), (3, 0), (9, 0), (0, 2), (1, 1), (2, 1), (1, 2), (2, 2), (3, 1):
    model = jl.models.arma(ar=list(range(1, p + 1)), ma=list(range(1, q + 1)))
    assert np.isfinite(jl.fit(model, np.load({path!r})).aic)
"""
CACHE = """
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", {cache!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
"""
COMMAND = """
import os, runpy, sys
os.environ["JAXLATTICE_CACHE"] = {cache!r}
sys.argv[1:] = "fit", {path!r}
runpy.run_module("jaxlattice", run_name="__main__")
"""
TRUTH = {"length": 4.0, "nu": 1.0, "sigma_1": 1.0, "sigma_2": 0.3}


def new_process(work: str, code: str, repeats: int = 3, most: float = math.inf) -> Row:
    pairs = [
        [seconds(lambda code=code: python(code)) for code in (code, "import jax, optax")]
        for _ in range(repeats)
    ]
    return Row(f"A new process: {work}", "import jax, optax", *np.median(pairs, axis=0), -most)


def start() -> Iterator[Row]:
    # An installed package has its bytecode, as JAX has. A clone may lack it.
    compileall.compile_dir(Path(jl.__file__).parent, quiet=1)
    yield new_process("simulate, and modified Whittle, 64 x 64", HEAD + SIMULATE_AND_FIT)
    truth = (jl.models.matern(2) + jl.models.white_noise(2))(**TRUTH)
    x = np.array(jl.simulate(jax.random.key(0), truth, (20, 25)))
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        field, series, cache = (os.fspath(Path(folder, n)) for n in ("x.npy", "y.npy", "cache"))
        np.save(field, x)
        np.save(series, peer("sunspots", x)[1])
        fit = f"assert np.isfinite(jl.fit(matern, np.load({field!r})).aic)"
        yield new_process("`fit`, Matérn plus nugget, 20 x 25 with gaps", HEAD + fit, most=4)
        cached = HEAD + CACHE.format(cache=f"{cache}-of-jax") + fit
        python(cached)
        yield new_process("the same, with JAX's persistent cache warm", cached, most=2.5)
        code = f"{HEAD}assert jl.krige(matern(**{TRUTH}), np.load({field!r})).converged"
        yield new_process("`krige` of that field", code)
        uncached = COMMAND.format(cache="", path=field)
        yield new_process("`jaxlattice fit` of that field, with no cache", uncached)
        command = COMMAND.format(cache=cache, path=field)
        python(command)
        yield new_process("a second `jaxlattice fit` of that field", command)
        yield new_process(
            "ten ARMA orders on the sunspots", HEAD + ORDERS.format(path=series), most=15
        )
