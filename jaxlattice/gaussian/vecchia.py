"""Vecchia's likelihood with shared patterns.

Each pattern of neighbours has one filter, which turns a cell and its neighbours into a
standardised innovation. The data of a common pattern enter through one Gram matrix, so an
evaluation costs a small factorisation for each pattern, however many cells there are.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlattice.gaussian.conditionals import last_row_change, last_rows, whiteners
from jaxlattice.gaussian.groups import Groups
from jaxlattice.gaussian.interface import Expansion, Gaussian, Terms, bordered, regress
from jaxlattice.gaussian.ordering import Window
from jaxlattice.gaussian.patterns import ABSENT, Patterns, find_patterns, merge_equal
from jaxlattice.gaussian.tables import WindowTables
from jaxlattice.lattice.aliases import PyTree
from jaxlattice.lattice.options import Shape
from jaxlattice.lattice.status import Status, failed_if
from jaxlattice.models.parametric import ParametricSpectrum
from jaxlattice.models.torus import perturbed_shifts
from jaxlattice.numerics.hermitian import in_units_of
from jaxlattice.numerics.lanes import any_lane
from jaxlattice.numerics.levinson import prediction_filter
from jaxlattice.numerics.linalg import dot, least_pivot
from jaxlattice.numerics.platforms import with_size
from jaxlattice.numerics.tracing import STATIC
from jaxlattice.trends.least_squares import Detrended

# The runs that are summed at once.
_RUNS = 64

T = TypeVar("T")


def row_width(window: Window, terms: int) -> int:
    """Return the length of a cell's row: each varying column at its neighbours, and then a one."""
    varying = max(terms - (window.variables or 1), 0)
    return (window.neighbours + 1) * (1 + varying) + 1


def listed_covariances(spectrum: ParametricSpectrum, lags: np.ndarray, torus: Shape) -> Array:
    """Return the covariances at the columns of `lags`, never asking for the density at zero."""
    return spectrum.family.listed_covariances(
        lags, torus, (0.5,) * len(torus), spectrum.flat_params
    ).real


class _Sums(NamedTuple):
    """What the patterns give, each counted once for every cell that has it."""

    log_determinant: Array
    traces: Array
    information: Array
    amplification: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class VecchiaGaussian(Gaussian):
    """`columns` are the flat field and the regressors that vary. `sizes` count cells by pattern."""

    columns: Array
    patterns: Patterns
    sizes: Array
    grams: Array
    gram_patterns: Array
    loose: Array
    loose_patterns: Array
    count: Array
    tables: WindowTables
    has_constant: bool = dataclasses.field(metadata=STATIC)
    torus: Shape = dataclasses.field(metadata=STATIC)
    sums_eps: float = dataclasses.field(default=0.0, metadata=STATIC)

    @classmethod
    def of(
        cls,
        data: Detrended,
        ranking: Array | None,
        groups: Groups,
        tables: WindowTables,
        torus: Shape,
    ) -> "VecchiaGaussian":
        """Find the patterns, and make the one pass over the data."""
        columns = data.values[None]
        if data.columns is not None:
            columns = jnp.concatenate([columns, data.columns])
        columns = columns.reshape(len(columns), -1)
        find = functools.partial(find_patterns, tables, ranking, data.mask)
        in_chunks = lambda chunk: _in_used_chunks(find, groups.members, groups.sizes > 0, chunk)
        count = len(groups.sizes)
        patterns = with_size(in_chunks, cpu=math.gcd(256, count), default=math.gcd(4096, count))
        places, sizes = jnp.arange(len(groups.sizes)), groups.sizes
        if not groups.distinct:
            patterns, places = merge_equal(patterns, sizes > 0)
            sizes = jnp.zeros_like(sizes).at[places].add(sizes)
        gram_patterns = places[: groups.common]
        return cls(
            columns,
            patterns,
            sizes.astype(float),
            _grams(columns, groups, patterns.steps[gram_patterns]),
            gram_patterns,
            groups.loose,
            places[groups.loose_groups],
            sizes.sum().astype(float),
            tables,
            len(data.weights) > 0,
            torus,
        )

    def with_neighbours(self, count: Array | int) -> "VecchiaGaussian":
        """Return the likelihood of the same cells, given only their first `count` neighbours."""
        index = np.arange(self.tables.neighbours + 1)
        kept = (index < count) | (index == self.tables.neighbours)
        numbers = jnp.where(kept[None], self.patterns.numbers, ABSENT)
        return dataclasses.replace(self, patterns=self.patterns._replace(numbers=numbers))

    def covariances(self, spectrum: ParametricSpectrum) -> Array:
        return listed_covariances(spectrum, self.tables.lags, self.torus)

    def range_status(self, spectrum: ParametricSpectrum) -> Array:
        if spectrum.has_covariance:
            return jnp.int32(0)
        # As in `wrap_errors`, the change that a shift makes measures the wrap-around.
        lags, window = self.tables.lags, self.tables.window
        assert window is not None
        lags = lags[:, (window.lattice > np.abs(lags).T).all(1)]
        found, *turned = (
            spectrum.family.listed_covariances(lags, self.torus, shifts, spectrum.flat_params)
            for shifts in [(0.5,) * len(lags), *perturbed_shifts(len(lags), 0.5)]
        )
        error = sum(jnp.abs(in_units_of(other - found, found[0].real)).max() for other in turned)
        return failed_if(error > 1e-3, Status.LONG_RANGE)

    def season_status(self, spectrum: ParametricSpectrum) -> Array:
        """Return whether, along some axis, a cell leans on one too far away to be a neighbour."""
        if spectrum.family.isotropic or spectrum.variables:
            return jnp.int32(0)
        tables, length = self.tables, max(self.tables.lines)
        steps = [np.minimum(np.arange(length), line - 1) for line in tables.lines]
        lags = np.hstack(list(map(np.outer, np.eye(len(steps), dtype=int), steps)))
        lines = listed_covariances(spectrum, lags, self.torus).reshape(len(steps), length)
        orders = jnp.minimum(tables.sides, np.array(tables.lines)) - 1
        # Without a little noise, a smooth field has large weights at every lag.
        weights = jax.vmap(prediction_filter)(lines.at[:, 0].multiply(1.01), orders)
        is_beyond = np.arange(length)[None] > tables.reaches[:, None]
        return failed_if((is_beyond & (jnp.abs(weights) > 0.2)).any(), Status.APPROXIMATE)

    def _correlations(self, table: Array, at_zero: Array) -> Array:
        """Return a flat table in units of the variances, with a zero for absent neighbours."""
        return jnp.append(in_units_of(table, at_zero), 0)

    def _common_scale(self, at_zero: Array) -> tuple[Array, Callable[[Array, Patterns], Array]]:
        """Return one variance, and what makes filters of correlations act on a field of that."""
        if not (count := self.tables.variables):
            return at_zero, lambda rows, _: rows
        gains = lax.rsqrt(jnp.diagonal(at_zero) / at_zero[0, 0])
        spread = lambda rows, patterns: jnp.broadcast_to(
            gains[patterns.owners(count).T], rows.shape
        )
        return at_zero[0, 0], lambda rows, patterns: rows * spread(rows, patterns)

    def terms(self, covariances: Array) -> Terms:
        variance, rescale = self._common_scale(covariances[0])
        correlations = self._correlations(covariances, covariances[0])

        def factorize(patterns: Patterns, sizes: Array) -> tuple[Array, Array]:
            places = patterns.places(covariances.size, self.tables.variables)
            rows = rescale(last_rows(correlations[places]), patterns)
            return rows.T[:, None], -2 * dot(sizes, jnp.log(jnp.where(sizes > 0, rows[-1], 1)))

        filters, log_determinant = self._each_pattern(factorize)
        products = self._products(filters)[0] / variance
        return Terms(log_determinant + self.count * jnp.log(variance), products)

    def expand(self, covariances: Array, slopes: Array, restricted: bool, final: bool) -> Expansion:
        variance, rescale = self._common_scale(covariances[0])
        every = jnp.concatenate([covariances[None], slopes])
        tables = jax.vmap(self._correlations, (0, None))(every, covariances[0])

        def factorize(patterns: Patterns, sizes: Array) -> tuple[Array, _Sums]:
            places = patterns.places(covariances.size, self.tables.variables)
            factors = whiteners(tables[0][places])
            rows = factors[-1]
            change = jax.vmap(lambda table: last_row_change(factors, table[places]))(tables[1:])
            # Fisher's information in a conditional law (Guinness 2021).
            at_cell = change.whitened[:, -1]
            weighted = change.whitened * sizes[None, None]
            information = 2 * jnp.einsum(
                "aib,cib->ac", weighted, change.whitened, precision="highest"
            )
            information -= dot(weighted[:, -1], at_cell.T)
            left_out = ((jnp.diagonal(factors) == 0) & (patterns.numbers != ABSENT)).any(1)
            amplification = (rows**2).sum(0) + jnp.where(left_out, 100 / least_pivot(), 0)
            filters = rescale(jnp.concatenate([rows[None], change.row]), patterns)
            sums = _Sums(
                -2 * dot(sizes, jnp.log(jnp.where(sizes > 0, filters[0, -1], 1))),
                dot(at_cell, sizes),
                information,
                dot(amplification, sizes),
            )
            return jnp.moveaxis(filters, -1, 0), sums

        filters, sums = self._each_pattern(factorize)
        products = self._products(filters) / variance
        changes = products[1:] + products[1:].mT
        terms = Terms(sums.log_determinant + self.count * jnp.log(variance), products[0])
        regression = regress(terms, self.count, restricted)
        falls = -dot(dot(changes, regression.residual), regression.residual)
        traces, information = sums.traces, sums.information
        shares = -dot(regression.cov[None], changes[:, 1:, 1:])
        if restricted:
            # The information that the trend takes, as if it were spanned by eigenvectors of Σ.
            traces -= jnp.trace(shares, axis1=1, axis2=2)
            information -= jnp.einsum("aij,bji->ab", shares, shares, precision="highest")
        information = bordered(information, traces, regression.freedom)
        amplification = sums.amplification / self.count
        return Expansion(regression, traces, falls, information, variance, amplification, shares)

    def _each_pattern(
        self, factorize: Callable[[Patterns, Array], tuple[Array, T]]
    ) -> tuple[Array, T]:
        """Return every pattern's filters, and the total of the sums. Padding costs nothing."""

        def in_chunks(chunk: int) -> tuple[Array, T]:
            parts = self.patterns, self.sizes
            filters, sums = _over_chunks(factorize, parts, self.sizes > 0, chunk)
            return lax.collapse(filters, 0, 2), jax.tree.map(lambda part: part.sum(0), sums)

        # A larger chunk leaves a processor's cache, and a smaller one is not vectorised.
        count = len(self.sizes)
        return with_size(in_chunks, cpu=math.gcd(64, count), default=math.gcd(4096, count))

    def _innovations(self, filters: Array, rows: Array, patterns: Array) -> Array:
        """Apply filters (batch, f, m) to rows (batch, r, width), giving (batch, f, r, columns)."""
        values = rows[..., :-1].reshape(*rows.shape[:2], len(self.columns), filters.shape[-1])
        if rows.shape[1] * len(self.columns) > 1:
            varying = jnp.einsum("bfm,brcm->bfrc", filters, values, precision="highest")
        else:
            varying = (filters[:, :, None, None] * values[:, None]).sum(-1)
        if not self.has_constant:
            return varying
        if count := self.tables.variables:
            owners = jax.tree.map(lambda part: part[patterns], self.patterns).owners(count)
            sums = dot(filters, jax.nn.one_hot(owners, count, dtype=filters.dtype))
        else:
            sums = filters.sum(-1, keepdims=True)
        constant = sums[:, :, None] * rows[:, None, :, -1:]
        return jnp.concatenate([varying[..., :1], constant, varying[..., 1:]], -1)

    def _products(self, filters: Array) -> Array:
        """Return the sums over the cells of each filter's output times the first filter's."""

        def loose(cells: Array, patterns: Array) -> Array:
            rows = cell_rows(self.columns, cells, self.patterns.steps[patterns])
            white = self._innovations(filters[patterns], rows[:, None], patterns)[:, :, 0]
            return jnp.einsum("bfc,bd->fcd", white, white[:, 0], precision="highest")

        parts, count = (self.loose, self.loose_patterns), len(self.loose)
        in_chunks = lambda chunk: _over_chunks(loose, parts, self.loose >= 0, chunk).sum(0)
        most = 1024 if self.grams.shape[-1] < 2048 else 256
        total = with_size(in_chunks, cpu=math.gcd(most, count), default=math.gcd(64 * most, count))
        if len(self.grams):
            common = filters[self.gram_patterns]
            half = self._innovations(common[:, :1], self.grams, self.gram_patterns)[:, 0]
            total += self._innovations(common, half.mT, self.gram_patterns).sum(0).mT
        return total


def _over_chunks(work: Callable[..., T], arrays: tuple[PyTree, ...], used: Array, chunk: int) -> T:
    """Return `work` on each chunk of the arrays, stacked, and zeros for a chunk that is unused."""
    split = lambda array: array.reshape(-1, chunk, *array.shape[1:])
    work = jax.jit(work)

    @jax.checkpoint
    def step(job: tuple[Array, tuple[PyTree, ...]]) -> T:
        wanted, parts = job
        blank = lambda *parts: jax.tree.map(jnp.zeros_like, jax.eval_shape(work, *parts))
        return lax.cond(wanted, work, blank, *parts)

    return lax.map(step, (any_lane(split(used).any(1)), jax.tree.map(split, arrays)))


def _in_used_chunks(work: Callable[[Array], T], items: Array, used: Array, chunk: int) -> T:
    """Return `work(items)`, which has a row for each item."""
    parts = _over_chunks(work, (items,), used, chunk)
    return jax.tree.map(lambda part: lax.collapse(part, 0, 2), parts)


def cell_rows(columns: Array, cells: Array, steps: Array) -> Array:
    """Return the rows of these cells, and zeros for the padding."""
    values = columns.at[:, cells[..., None] + steps].get(mode="clip")
    values = jnp.moveaxis(values, 0, -2).reshape(*cells.shape, -1)
    rows = jnp.concatenate([values, jnp.ones((*cells.shape, 1))], -1)
    return jnp.where(cells[..., None] >= 0, rows, 0)


def run_grams(columns: Array, runs: Array, steps: Array) -> Array:
    """Return the Gram matrix of the rows of each run of cells."""
    rows = cell_rows(columns, runs, steps[:, None])
    return dot(rows.mT, rows)


def _grams(columns: Array, groups: Groups, steps: Array) -> Array:
    """Return the Gram matrix of the rows of each common group."""
    width = len(columns) * steps.shape[1] + 1
    zeros = jnp.zeros((groups.common, width, width))
    if not groups.common:
        return zeros

    @jax.checkpoint
    def add(total: Array, job: tuple[Array, Array]) -> tuple[Array, None]:
        runs, owners = job
        added = lambda total: total.at[owners].add(run_grams(columns, runs, steps[owners]))
        # Skipping the padding would make an accelerator wait at every step.
        if_used = lambda total: lax.cond(runs.max() >= 0, added, lambda total: total, total)
        return lax.platform_dependent(total, cpu=if_used, default=added), None

    # A running sum of a million terms would lose half the digits of float32, so it has two stages.
    jobs = len(groups.runs) // _RUNS
    outer = math.isqrt(jobs // 16) or 1
    extra = -jobs % outer * _RUNS
    runs = jnp.pad(groups.runs, [(0, extra), (0, 0)], constant_values=-1)
    owners = jnp.pad(groups.run_groups, (0, extra))
    stage = jax.checkpoint(lambda total, part: (total + lax.scan(add, zeros, part)[0], None))
    parts = runs.reshape(outer, -1, _RUNS, runs.shape[1]), owners.reshape(outer, -1, _RUNS)
    return lax.scan(stage, zeros, parts)[0]
