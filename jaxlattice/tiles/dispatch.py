"""The public functions that take a field in tiles."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlattice.estimators import fit as chooser
from jaxlattice.estimators import likelihood as likelihoods
from jaxlattice.estimators import modified_whittle as modified
from jaxlattice.estimators import vecchia as approximate
from jaxlattice.fitting.result import Fit
from jaxlattice.lattice.chunks import bare_chunks, count_cells, is_chunked
from jaxlattice.lattice.jobs import Runner
from jaxlattice.lattice.labels import take_labels
from jaxlattice.lattice.tiled import Recipe, TiledField
from jaxlattice.lattice.tiling import is_large
from jaxlattice.models.model import Model
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.numerics.precision import in_precision
from jaxlattice.numerics.unstable import in_plain_call
from jaxlattice.prediction import filling, kriging
from jaxlattice.prediction.filled import Filled, in_chunks, with_fits_in_precision
from jaxlattice.prediction.result import Prediction
from jaxlattice.spectral import ar_estimate, statistics
from jaxlattice.spectral import variogram as variograms

F = TypeVar("F", bound=Callable[..., Any])


def dask_runner() -> Runner:
    require("dask.array", "dask", "a chunked field")
    from jaxlattice.tiles.runner import DaskRunner

    return DaskRunner()


def _in_tiles(fn: F) -> F:
    """Return a function that gives `fn` a large chunked `x` as a `TiledField`.

    The tiles then work in the caller's precision, and all that is made of their sums in float64.
    """
    signature = inspect.signature(fn)
    place = list(signature.parameters).index("x")

    @functools.wraps(fn)
    def public(*arguments: Any, **options: Any) -> Any:
        x: Any = arguments[place] if len(arguments) > place else options.get("x")
        if not is_chunked(x):
            return fn(*arguments, **options)
        count_cells(x)
        if not is_large(x.shape):
            result = fn(*arguments, **options)
            is_lazy = isinstance(result, Filled)
            return in_chunks(result, dask_runner().chunked) if is_lazy else result
        if not in_plain_call():
            raise TypeError(
                "Dask reads a large chunked field, so it cannot be used under jit, vmap or grad; "
                "what likelihood returns can"
            )
        call, field = signature.bind(*arguments, **options), _tiled(x)
        with jax.enable_x64(True):
            wide = {k: in_precision(v) for k, v in call.arguments.items() if isinstance(v, Model)}
            result = fn(**(call.arguments | wide | {"x": field}))
        return result if field.recipe.x64 else _narrowed(result)

    # A function is pickled by the name under which it can be imported.
    public.__module__ = __name__
    return public  # type: ignore[return-value]


def _tiled(x: Any) -> TiledField:
    labels = take_labels(x, lazy=True)
    values = bare_chunks(x if labels is None else labels.grid)
    if values.dtype.kind not in "biufO":
        raise TypeError(f"the field must hold real numbers, not {values.dtype}")
    recipe = Recipe(values.shape, working_dtype() == np.float64)
    return TiledField(dask_runner(), (values,), recipe, labels)


def _narrowed(result: Any) -> Any:
    """Return a result in float32, with what a transformation would drop."""
    if isinstance(result, Prediction):
        return with_fits_in_precision(result) if isinstance(result, Filled) else result
    narrow = in_precision(result)
    return dataclasses.replace(narrow, notes=result.notes) if isinstance(result, Fit) else narrow


autocovariance = _in_tiles(statistics.autocovariance)
variogram = _in_tiles(variograms.variogram)
ar_spectrum = _in_tiles(ar_estimate.ar_spectrum)
modified_whittle = _in_tiles(modified.modified_whittle)
vecchia = _in_tiles(approximate.vecchia)
likelihood = _in_tiles(likelihoods.likelihood)
fit = _in_tiles(chooser.fit)
krige = _in_tiles(kriging.krige)
fill = _in_tiles(filling.fill)
