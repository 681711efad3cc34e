"""`monte_carlo`: simulate, estimate, and compare with the truth."""

import hashlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxlattice.lattice.aliases import InnovationsLike, MaskLike, PyTree
from jaxlattice.lattice.field import known_gaps, take_mask
from jaxlattice.lattice.options import PerAxis, as_integer, as_number
from jaxlattice.models.model import ParametricSpectrum
from jaxlattice.models.spectrum import Spectrum
from jaxlattice.montecarlo.batches import run_replications
from jaxlattice.montecarlo.study import Study, count_lost, is_fit
from jaxlattice.numerics.tracing import is_traced
from jaxlattice.simulation.fields import draw, plan_simulation
from jaxlattice.simulation.innovations import Law


def monte_carlo(
    key: Array,
    spectrum: Spectrum,
    shape: PerAxis,
    estimator: Callable[[Array], PyTree],
    replications: int,
    *,
    innovations: InnovationsLike = "gaussian",
    mask: MaskLike | None = None,
    tolerance: float | None = None,
    padding: PerAxis | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Apply `estimator` to many simulated fields, and return a `Study`.

    Replication i estimates from `simulate(jax.random.fold_in(key, i), spectrum, shape)`. The
    estimator may return any pytree, so a dict of fits compares estimators on the same fields.
    `mask` is True where a cell is observed: the estimator gets NaN in the other cells, and the
    library's estimators take those as gaps. `level` is that of the intervals whose coverage is
    counted. The other options are those of `simulate` and `replicate`.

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
    truth = {}
    if isinstance(spectrum, ParametricSpectrum):
        truth = spectrum.family.canonical(spectrum.flat_params)
    design: dict[str, Any] = {
        "shape": plan.shape,
        "innovations": str(plan.sampler) if isinstance(plan.sampler, Law) else "custom",
        "true parameters": truth,
    }
    notes = {"spectrum": repr(spectrum), "torus": str(plan.torus and plan.torus.shape)}
    if mask is not None:
        mask = take_mask(mask, plan.shape)
        if not is_traced(mask):
            design["mask"] = hashlib.sha256(np.packbits(mask).tobytes()).hexdigest()[:16]

    def one(key: Array) -> Any:
        field = draw(key, spectrum, plan)
        if mask is None:
            return estimator(field)
        with known_gaps(mask):
            return estimator(jnp.where(mask, field, jnp.nan))

    results, notice = run_replications(
        key, one, count, batch_size, progress, mesh, checkpoint, design, notes
    )
    if not is_traced(results):
        _warn_of_losses(results, count)
    return Study(results, truth, count, plan.shape, level, notice)


def _warn_of_losses(results: Any, count: int) -> None:
    fits = filter(is_fit, jax.tree.leaves(results, is_leaf=is_fit))
    if lost := max(map(count_lost, fits), default=0):
        warnings.warn(
            f"{lost} of {count} replications gave no estimate, and the statistics leave them out; "
            "study.summary() names the causes",
            RuntimeWarning,
            stacklevel=3,
        )
