"""`monte_carlo`: simulate, estimate, and compare with the truth."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxlattice.lattice.options import PerAxis, as_integer, as_number
from jaxlattice.models.model import ParametricSpectrum
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.montecarlo.batches import replicate
from jaxlattice.montecarlo.study import Study, count_lost, is_fit
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.simulation.fields import draw, plan_simulation


def monte_carlo(
    key: Array,
    spectrum: Spectrum,
    shape: PerAxis,
    estimator: Callable[[Array], Any],
    replications: int,
    *,
    innovations: Any = "gaussian",
    tolerance: float = 1e-4,
    padding: PerAxis | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Study:
    """Apply `estimator` to many simulated fields, and return a `Study`.

    Replication i estimates from `simulate(jax.random.fold_in(key, i), spectrum, shape)`. The
    estimator may return any pytree, so a dict of fits compares estimators on the same fields.
    `level` is that of the intervals whose coverage is counted. The other options are those of
    `simulate` and `replicate`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.white_noise(2)
    >>> fit = lambda x: jl.whittle(model, x)
    >>> study = monte_carlo(jax.random.key(0), model(sigma=2), (20, 10), fit, 2000)
    >>> print(f"{study.std['sigma']:.2f}", study.failures)
    0.10 0
    """
    if not callable(estimator):
        raise TypeError(
            "estimator must be a function of the field, such as lambda x: jl.whittle(model, x)"
        )
    count, level = as_integer(replications, "replications", 1), as_number(level, "level", 0, 1)
    plan = plan_simulation(spectrum, shape, innovations, tolerance, padding)
    results = replicate(
        key,
        lambda key: estimator(draw(key, spectrum, plan)),
        count,
        batch_size=batch_size,
        progress=progress,
        mesh=mesh,
    )
    if not is_traced(results):
        _warn_of_losses(results, count)
    truth = dict(spectrum.params) if isinstance(spectrum, ParametricSpectrum) else {}
    return Study(results, truth, count, plan.shape, level)


def _warn_of_losses(results: Any, count: int) -> None:
    fits = filter(is_fit, jax.tree.leaves(results, is_leaf=is_fit))
    if lost := max(map(count_lost, fits), default=0):
        warnings.warn(
            f"{lost} of {count} replications gave no estimate, and the statistics leave them out; "
            "study.summary() names the causes",
            RuntimeWarning,
            stacklevel=3,
        )
