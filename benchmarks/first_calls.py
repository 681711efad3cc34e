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
LOOP = """
warnings.simplefilter("ignore", RuntimeWarning)
y, model = np.load({path!r}), jl.models.arma(ar=[1, 2], ma=[1])
fit = {wrap}(lambda y: jl.fit(model, y))
assert all(np.isfinite(fit(y[start : start + 200]).aic) for start in range(100))
"""
COMMAND = """
import os, runpy, sys
os.environ["JAXLATTICE_CACHE"] = {cache!r}
sys.argv[1:] = "fit", {path!r}
runpy.run_module("jaxlattice", run_name="__main__")
"""
TRUTH = {"length": 4.0, "nu": 1.0, "sigma_1": 1.0, "sigma_2": 0.3}


def new_process(work: str, code: str, target: float, repeats: int = 9) -> Row:
    pairs = [
        [seconds(lambda code=code: python(code)) for code in (code, "import jax, optax")]
        for _ in range(repeats)
    ]
    return Row(f"A new process: {work}", "import jax, optax", *np.median(pairs, axis=0), -target)


def start() -> Iterator[Row]:
    # An installed package has its bytecode, as JAX has. A clone may lack it.
    compileall.compile_dir(Path(jl.__file__).parent, quiet=1)
    yield new_process("simulate, and modified Whittle, 64 x 64", HEAD + SIMULATE_AND_FIT, 3)
    truth = (jl.models.matern(2) + jl.models.white_noise(2))(**TRUTH)
    x = np.array(jl.simulate(jax.random.key(0), truth, (20, 25)))
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        field, series, cache = (os.fspath(Path(folder, n)) for n in ("x.npy", "y.npy", "cache"))
        np.save(field, x)
        np.save(series, peer("sunspots", x)[1])
        fit = f"assert np.isfinite(jl.fit(matern, np.load({field!r})).aic)"
        yield new_process("`fit`, Matérn plus nugget, 20 x 25 with gaps", HEAD + fit, 2.5)
        code = f"{HEAD}assert jl.krige(matern(**{TRUTH}), np.load({field!r})).converged"
        yield new_process("`krige` of that field", code, 2)
        uncached = COMMAND.format(cache="", path=field)
        yield new_process("`jaxlattice fit` of that field, with no cache", uncached, math.inf)
        command = COMMAND.format(cache=cache, path=field)
        python(command)
        yield new_process("a second `jaxlattice fit` of that field", command, 2)
        yield new_process(
            "ten ARMA orders on the sunspots", HEAD + ORDERS.format(path=series), 15, 3
        )
        # The price of interpreting is paid by a loop, whose program is compiled all the same.
        loops = [HEAD + LOOP.format(path=series, wrap=wrap) for wrap in ("", "jax.jit")]
        times = [seconds(lambda code=code: python(code)) for code in loops]
        work = "A new process: 100 ARMA(2, 1) fits in a Python loop"
        yield Row(work, "the same under `jax.jit`", *times, -math.inf)
