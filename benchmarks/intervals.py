"""How often the intervals of `profile` cover, and what they cost.

    python benchmarks/intervals.py coverage [--replications 1500] [--only TEXT] [--float32]
    python benchmarks/intervals.py cost

The fields come from a dense factor of their covariance, and not from the library's simulator.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist

import jaxlattice as jl
from jaxlattice.models import exponential, matern, white_noise


class Design(NamedTuple):
    shape: tuple[int, ...]
    nu: float
    length: float
    nugget: float = 0.0

    def __str__(self) -> str:
        kind = "exponential" if self.nu == 0.5 else "Matérn 3/2"
        sides = " × ".join(map(str, self.shape))
        return f"{sides}, {kind}, length {self.length:g}" + ", nugget" * bool(self.nugget)

    @property
    def model(self) -> jl.Model:
        ndim = len(self.shape)
        signal = exponential(ndim) if self.nu == 0.5 else matern(ndim).fix(nu=self.nu)
        return signal + white_noise(ndim) if self.nugget else signal

    def fields(self, count: int) -> np.ndarray:
        cells = np.indices(self.shape).reshape(len(self.shape), -1).T
        reach = cdist(cells, cells) * np.sqrt(2 * self.nu) / self.length
        cov = np.exp(-reach) * (1 if self.nu == 0.5 else 1 + reach)
        factor = np.linalg.cholesky(cov + self.nugget**2 * np.eye(len(cov)))
        rng = np.random.default_rng([int(10 * number) for number in (*self.shape, *self[1:])])
        return (rng.standard_normal((count, len(cov))) @ factor.T).reshape(count, *self.shape)


SERIES, MAP = (200,), (18, 20)
PLAIN = [
    *(Design(SERIES, 0.5, length) for length in (20, 100, 200)),
    *(Design(MAP, 0.5, length) for length in (2, 8, 10, 20)),
    *(Design(MAP, 1.5, length) for length in (6, 10, 20)),
]
NOISY = [design._replace(nugget=0.5) for design in PLAIN if design.length != 10]
DESIGNS = [*PLAIN, *NOISY, Design((96, 80), 0.5, 40)]
TIMED = [
    Design(MAP, 0.5, 8),
    Design(MAP, 1.5, 6, 0.5),
    Design((40, 36), 0.5, 8),
    Design((40, 36), 0.5, 8, 0.5),
    Design((96, 80), 0.5, 40),
    Design((96, 80), 0.5, 40, 0.5),
]


def coverage(design: Design, replications: int) -> dict[str, float]:
    """Return the shares of all fields, flagged or not, whose 95% intervals hold the truth."""
    model = design.model
    truth = dict(zip(model.layout.ranges, (design.length, 1.0, design.nugget), strict=False))

    @jax.jit
    def score(x: jax.Array) -> dict[str, jax.Array]:
        found = jl.profile(model, x)
        ends = found.conf_int() | {"mean": [end[0] for end in found.trend_conf_int()]}
        covers = lambda name, value: (ends[name][0] <= value) & (value <= ends[name][1])
        return {
            **{name: covers(name, value) for name, value in (truth | {"mean": 0}).items()},
            "no upper end": ends["length"][1] == np.inf,
            "flagged": ~found.converged,
        }

    # One field at a time, so that none waits for another's search.
    rows = [jax.device_get(score(x)) for x in design.fields(replications)]
    order = [*truth, "mean", "no upper end", "flagged"]
    return {name: float(np.mean([row[name] for row in rows])) for name in order}


def cost(design: Design) -> str:
    """Return the time of a first plain call, and the mean of later ones, beside those of `fit`."""

    def seconds(call: Callable[..., object], x: np.ndarray) -> float:
        start = time.perf_counter()
        jax.block_until_ready(call(design.model, x))
        return time.perf_counter() - start

    fields = design.fields(13)
    # A profile starts with a fit, whose compilation counts for both.
    first_fit = seconds(jl.fit, fields[0])
    first = first_fit + seconds(jl.profile, fields[0])
    for x in fields:
        # Some fields need another program, such as Vecchia's with more neighbours.
        seconds(jl.profile, x)
    fits, profiles = ([seconds(call, x) for x in fields[1:]] for call in (jl.fit, jl.profile))
    later_fit, later = statistics.mean(fits), statistics.mean(profiles)
    return (
        f"first call {first:.1f} s, or {first / first_fit:.1f} fits; "
        f"later calls {later:.2f} s, or {later / later_fit:.1f} fits"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "cost"])
    parser.add_argument("--replications", type=int, default=1500)
    parser.add_argument("--only", default="", help="the designs whose names hold this text")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore", RuntimeWarning)
    for design in DESIGNS if options.what == "coverage" else TIMED:
        if options.only not in str(design):
            continue
        if options.what == "cost":
            jax.clear_caches()
            print(f"{design}: {cost(design)}", flush=True)
        else:
            shares = coverage(design, options.replications)
            print(f"{design}:", ", ".join(f"{k} {v:.1%}" for k, v in shares.items()), flush=True)


if __name__ == "__main__":
    main()
