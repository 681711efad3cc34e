"""One replication as a traced program, and batches of it on any number of devices."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlattice.numerics.compiling import in_cache_options
from jaxlattice.numerics.tracing import in_plain_call

Replication = Callable[[list[Any], Array], list[Any]]

# The largest array of a batch. On a CPU, batches are fastest when they stay in the cache.
_BATCH_BYTES = {"cpu": 3 * 2**20}
_ACCELERATOR_BATCH_BYTES = 2**27
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


class Program:
    """`fn(key)` traced, with the arrays that it closes over set apart in `arrays`.

    Tracing afresh means that a function which reads a changed variable is never stale. Programs
    compare by their operations, so a lambda that is written anew still compiles nothing.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.signature = _signature(jaxpr)

    def __call__(self, arrays: list[Any], key: Array) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, arrays, key)

    def __hash__(self) -> int:
        return hash(self.signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature

    def batch_size(self, platform: str) -> int:
        """Return the power of two that bounds the memory of one device's batch."""
        budget = _BATCH_BYTES.get(platform, _ACCELERATOR_BATCH_BYTES)
        fits = budget // _largest_array(self.jaxpr, (True,) * len(self.jaxpr.invars))
        return 2 ** int(math.log2(min(max(fits, 1), 2**16)))


def trace(fn: Callable[[Array], Any], key: Array) -> tuple[Program, list[Any], Any]:
    """Return the program of `fn`, the arrays that it reads, and the shapes of its result."""
    closed, result = jax.make_jaxpr(lambda key: fn(key), return_shape=True)(key)
    return Program(closed.jaxpr), list(closed.consts), result


def _signature(jaxpr: Jaxpr) -> tuple[Any, ...]:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Any:
        if isinstance(var, Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def option(value: Any) -> Any:
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            eqn.primitive,
            tuple((key, option(value)) for key, value in eqn.params.items()),
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


@functools.lru_cache(maxsize=256)
def _largest_array(jaxpr: Jaxpr, batched_inputs: tuple[bool, ...]) -> int:
    """Return the bytes of the largest array that differs from one replication to the next."""
    batched, largest = set(itertools.compress(jaxpr.invars, batched_inputs)), 8
    for eqn in jaxpr.eqns:
        reads = [not isinstance(var, Literal) and var in batched for var in eqn.invars]
        if not any(reads):
            continue
        batched.update(eqn.outvars)
        for var in eqn.outvars:
            aval: Any = var.aval
            if hasattr(aval, "dtype"):
                largest = max(largest, aval.size * aval.dtype.itemsize)
        for inner in jaxprs_in_params(eqn.params):
            inputs = reads if eqn.primitive.name == "jit" else [True] * len(inner.invars)
            largest = max(largest, _largest_array(inner, tuple(inputs)))
    return largest


@functools.lru_cache(maxsize=256)
def calls_lapack(jaxpr: Jaxpr) -> bool:
    """Return whether a program factorises matrices, which two batches must not do at once."""
    return any(
        eqn.primitive.name in _LAPACK or any(map(calls_lapack, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _run_batch(
    program: Replication,
    mesh: Mesh | None,
    key: Array,
    arrays: list[Any],
    numbers: Array,
    lanes: int | None = None,
) -> list[Array]:
    """Return the leaves of the results of these replications; random keys come as their data.

    A device runs as many at once as there are `lanes`, and by default all of its share.
    """

    def one(key: Array, arrays: list[Any], number: Array) -> list[Array]:
        leaves = program(arrays, jax.random.fold_in(key, number))
        return [jax.random.key_data(v) if is_key(v) else v for v in map(jnp.asarray, leaves)]

    def batch(key: Array, arrays: list[Any], numbers: Array) -> list[Array]:
        each = functools.partial(one, key, arrays)
        # Under vmap, the rbg generators draw all lanes from the first lane's key.
        if "rbg" in str(jax.random.key_impl(key)):
            return jax.lax.map(each, numbers)
        if lanes is not None and lanes < len(numbers):
            return jax.lax.map(each, numbers, batch_size=lanes)
        return jax.vmap(each)(numbers)

    if mesh is None:
        return batch(key, arrays, numbers)
    # Each device runs its own loops and FFTs. Left to itself, XLA would gather the fields.
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    sharded = functools.partial(jax.shard_map, mesh=mesh, check_vma=False)
    results = sharded(batch, in_specs=(whole, whole, split), out_specs=split)(key, arrays, numbers)
    if mesh.is_multi_process:
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return results


run_batch = jax.jit(_run_batch, static_argnums=(0, 1, 5))


@functools.cache
def batch_in_rounds() -> Any:
    """Return `run_batch` for a plain call on a CPU, whose arrays all stay in the cache."""
    return jax.jit(_run_batch, static_argnums=(0, 1, 5), compiler_options=in_cache_options())


def take_mesh(mesh: Any) -> Mesh | None:
    """Return one axis over the mesh's devices, or over all; None if there is nothing to share."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    is_set = not jax.sharding.get_abstract_mesh().empty
    # In a traced program the mesh that is set rules, and no other may be laid over it.
    if jax.device_count() == 1 or (is_set and not in_plain_call()):
        return None
    if mesh is None and is_set:
        mesh = jax.sharding.get_mesh()
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), ("replications",))
