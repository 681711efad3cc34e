"""`sweep`: a table of Monte Carlo designs, run as one study."""

import functools
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxlattice.lattice.aliases import (
    AnyArray,
    InnovationsLike,
    MaskLike,
    PyTree,
    TruthLike,
    Values,
)
from jaxlattice.lattice.options import PerAxis, Shape, as_integer, as_number, as_shape, is_sequence
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.montecarlo.checkpoint import Description
from jaxlattice.montecarlo.monte_carlo import (
    estimate,
    mask_digest,
    require_estimator,
    take_study_mask,
    warn_of_losses,
)
from jaxlattice.montecarlo.replicate import run_replications
from jaxlattice.montecarlo.runner import is_key
from jaxlattice.montecarlo.study import Study, first_rank
from jaxlattice.montecarlo.sweep_result import Design, Sweep
from jaxlattice.montecarlo.truths import Truth
from jaxlattice.numerics.text import format_shape
from jaxlattice.numerics.tracing import require_plain_call
from jaxlattice.simulation.fields import SimulationPlan, draw, plan_simulation
from jaxlattice.simulation.innovations import Sampler, law_name, take_innovations


def sweep(
    key: Array,
    model: Model | Callable[[int], Model],
    values: Sequence[Values],
    shapes: Sequence[PerAxis],
    estimator: Callable[[Array], PyTree],
    replications: int,
    *,
    innovations: InnovationsLike | Mapping[str, InnovationsLike] = "gaussian",
    truth: TruthLike | Sequence[TruthLike] | None = None,
    mask: Callable[[Shape], MaskLike] | MaskLike | None = None,
    tolerance: float | None = None,
    padding: PerAxis | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Sweep:
    """Run `monte_carlo` for every combination of true values, shape and law of the innovations.

    Each design is `monte_carlo(key, model(**value), shape, estimator, replications)` with the same
    key, so the designs share their random numbers. The estimator is compiled once for each shape.
    Every batch of replications goes through all the designs, so there is one progress bar and one
    checkpoint. `sweep` runs on the host, and is not for `jit`.

    Args:
        model: the model that is simulated. For shapes of several dimensions, it is a function from
            the dimension to a model, such as `jl.models.symmetric_ma`.
        values: a list of dicts, each with a value for every free parameter.
        shapes: a list of shapes. One integer is the length of a series.
        innovations: a law as in `simulate`, or a dict of laws by the names that tables print.
        truth: as in `monte_carlo`, or a list with one such entry for each of `values`.
        mask: as in `monte_carlo`, or a function from a shape to its mask.

    The other arguments are as in `monte_carlo`.

    >>> import jax, jaxlattice as jl
    >>> model = jl.models.white_noise(1)
    >>> values, estimator = [{"sigma": 1}, {"sigma": 3}], lambda x: {"sigma": x.std()}
    >>> table = sweep(jax.random.key(0), model, values, [50, 200], estimator, 2000)
    >>> print(table.to_frame()["std"].round(2).tolist())
    [0.1, 0.05, 0.3, 0.15]
    """
    require_plain_call("sweep", "monte_carlo can")
    require_estimator(estimator)
    count, level = as_integer(replications, "replications", 1), as_number(level, "level", 0, 1)
    laws, sizes = _take_laws(innovations), _take_shapes(shapes, model)
    blocks = {}
    for shape in sizes:
        spectra = _take_spectra(model, values, len(shape))
        plans = [
            [plan_simulation(spectrum, shape, law, tolerance, padding) for law in laws.values()]
            for spectrum in spectra
        ]
        observed = mask(shape) if callable(mask) else mask
        if observed is not None:
            observed = take_study_mask(observed, shape, spectra[0].variables)
        blocks[format_shape(shape)] = _Block(spectra, _take_truths(truth, spectra), plans, observed)

    order: list[str] = []

    def recorded(field: Array) -> PyTree:
        # JAX sorts the keys of a dict, and a table keeps the order in which they were written.
        result = estimator(field)
        order.extend(map(str, result) if isinstance(result, dict) else [])
        return result

    parts: dict[str, Callable[[Array], PyTree]] = {
        name: functools.partial(block.run, estimator=recorded) for name, block in blocks.items()
    }
    options = batch_size, progress, mesh, checkpoint, _describe(blocks, laws)
    stacked: PyTree
    stacked, notice = run_replications(key, parts, count, *options)

    studies, designs, stacked = [], [], jax.tree.map(_on_host, stacked)
    for row, shape, (column, law) in itertools.product(range(len(values)), sizes, enumerate(laws)):
        block, pick = blocks[format_shape(shape)], functools.partial(_pick, row=row, column=column)
        results = jax.tree.map(pick, stacked[format_shape(shape)])
        true = block.truths[row].of(results, leading=1)
        studies.append(Study(results, true, count, shape, level, notice, first_rank(results)))
        designs.append(Design.of(block.spectra[row], shape, law))
    warn_of_losses([study.results for study in studies], count, "sweep")
    return Sweep(studies, designs, order, notice)


class _Block(NamedTuple):
    """The designs of one shape. `plans` has a row for each spectrum and a column for each law."""

    spectra: list[ParametricSpectrum]
    truths: list[Truth]
    plans: list[list[SimulationPlan]]
    mask: AnyArray | None

    def run(self, key: Array, estimator: Callable[[Array], PyTree]) -> PyTree:
        """Return one replication of every design, with the values and the laws as leading axes."""
        every = [plan for row in self.plans for plan in row]
        distinct = [plan for i, plan in enumerate(every) if plan not in every[:i]]
        ways = [functools.partial(draw, key, plan=plan) for plan in distinct]
        spectra = [spectrum for spectrum in self.spectra for _ in self.plans[0]]

        def one(design: tuple[Array, ParametricSpectrum]) -> PyTree:
            # All lanes of a batch are at the same design, so only one way is taken.
            field = lax.switch(design[0], ways, design[1])
            return estimate(estimator, field, self.mask, self.truths)

        choices = np.array([distinct.index(plan) for plan in every], np.int32)
        results = lax.map(one, (choices, jax.tree.map(lambda *rows: np.stack(rows), *spectra)))
        return jax.tree.map(
            lambda leaf: leaf.reshape(len(self.plans), -1, *leaf.shape[1:]), results
        )


def _on_host(leaf: Array) -> AnyArray:
    """Return a leaf that can be cut into designs without compiling anything."""
    return leaf if is_key(leaf) else np.asarray(leaf)


def _pick(leaf: AnyArray, row: int, column: int) -> Array:
    return jax.device_put(leaf[:, row, column])


def _take_laws(innovations: InnovationsLike | Mapping[str, InnovationsLike]) -> dict[str, Sampler]:
    if not isinstance(innovations, Mapping):
        if isinstance(innovations, list) and all(isinstance(n, str | tuple) for n in innovations):
            raise TypeError(
                "several laws go in a dict, such as innovations={'normal': 'gaussian', 'skewed': "
                "('chi2', 4)}"
            )
        sampler = take_innovations(innovations)
        return {law_name(sampler): sampler}
    if not innovations or not all(isinstance(name, str) for name in innovations):
        raise ValueError("a dict of innovations needs at least one law, and text as its keys")
    return {name: take_innovations(law) for name, law in innovations.items()}


def _take_shapes(shapes: Sequence[PerAxis], model: object) -> list[Shape]:
    ndim = model.ndim if isinstance(model, Model) else None
    is_list = is_sequence(shapes) and len(shapes) > 0
    if not is_list or ((ndim or 1) > 1 and not all(map(is_sequence, shapes))):
        raise TypeError(
            f"shapes must be a list of shapes, such as [(11, 9), (19, 17)], not {shapes!r}"
        )
    found = [as_shape(shape, ndim) for shape in shapes]
    if len({*found}) < len(found):
        raise ValueError(f"shapes has a shape twice: {found}")
    return found


def _take_spectra(model: object, values: Sequence[Values], ndim: int) -> list[ParametricSpectrum]:
    if callable(model) and not isinstance(model, Model):
        model = model(ndim)
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model with no values bound, not {type(model).__name__}; the values "
            "go in the list after it"
        )
    if (
        not is_sequence(values)
        or not len(values)
        or not all(isinstance(v, Mapping) for v in values)
    ):
        raise TypeError(
            f"values must be a list of dicts, each with {', '.join(model.layout.ranges)}, not "
            f"{values!r}"
        )
    spectra = []
    for number, value in enumerate(values):
        try:
            spectra.append(model(**value))
        except (TypeError, ValueError) as error:
            raise type(error)(f"in values[{number}], {error}") from None
    return spectra


def _take_truths(
    truth: TruthLike | Sequence[TruthLike] | None, spectra: list[ParametricSpectrum]
) -> list[Truth]:
    each = truth if isinstance(truth, Sequence) else [truth] * len(spectra)
    if len(each) != len(spectra):
        raise ValueError(f"truth has {len(each)} entries, and values has {len(spectra)}")
    return list(map(Truth, spectra, each))


def _describe(blocks: dict[str, _Block], laws: dict[str, Sampler]) -> Description:
    first = next(iter(blocks.values()))
    design: dict[str, object] = {
        "true parameters": [truth.own for truth in first.truths],
        "shapes": sorted(block.plans[0][0].shape for block in blocks.values()),
        "innovations": [[name, law_name(sampler)] for name, sampler in laws.items()],
    }
    if masks := {n: mask_digest(b.mask) for n, b in blocks.items() if b.mask is not None}:
        design["masks"] = masks
    return Description(design, {"model": first.spectra[0].family.name})
