"""Which devices run a study, and how many replications each takes at once."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxlattice.numerics.alerts import warn
from jaxlattice.numerics.platforms import default_device, platform_of
from jaxlattice.numerics.threads import count_cores
from jaxlattice.numerics.unstable import Program, in_plain_call

# The size of a batch's largest array on a CPU, where batches are fastest if they stay in the cache.
_CPU_BYTES = 3 * 2**20
# The shares of an accelerator's memory for that array and for the whole batch. A fit holds some
# dozens of such arrays.
_SHARE_FOR_ONE_ARRAY, _SHARE_FOR_ALL = 1 / 64, 1 / 2
# The memory of an accelerator that does not report its own.
_ASSUMED_MEMORY = 2**33
_LARGEST_BATCH = 2**16
# A batch of small fields takes a few milliseconds on a CPU, and starting it can add half as much.
# So one call runs this many rounds in turn, each small enough for a core's own cache.
ROUNDS = 16
_SMALLEST_ROUND = 8
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


class Devices(NamedTuple):
    """This process's first device, and the mesh if the replications are shared out."""

    first: jax.Device
    mesh: Mesh | None

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def platform(self) -> str:
        return self.first.platform

    @property
    def memory(self) -> int:
        """The bytes that JAX may take on one accelerator."""
        return (self.first.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def take_devices(mesh: Mesh | None, key: Array) -> Devices:
    """Return the devices of `mesh`, of `jax.set_mesh` or of `jax.default_device`, or else all."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    platform, is_set = platform_of(key), not jax.sharding.get_abstract_mesh().empty
    if is_set and not in_plain_call():
        if mesh is not None:
            warn(
                "mesh= has no effect here: in traced code no mesh can be laid over that of "
                "jax.set_mesh or shard_map, so the replications are not shared out"
            )
        return Devices(jax.local_devices(backend=platform)[0], None)
    if mesh is None and is_set and not jax.sharding.get_mesh().empty:
        mesh = jax.sharding.get_mesh()
    if mesh is not None:
        chosen = list(mesh.devices.flat)
    else:
        chosen = [device] if (device := default_device()) else jax.devices(platform)
    first = min(chosen, key=lambda device: device.process_index != jax.process_index())
    # Traced code can be sent to a device only by a mesh.
    needs_mesh = len(chosen) > 1 or (mesh is not None and not in_plain_call())
    return Devices(first, Mesh(np.array(chosen), ("replications",)) if needs_mesh else None)


def default_batch(program: Program, devices: Devices) -> int:
    """Return the most replications, as a power of two, that one device should run at once."""
    on_cpu = devices.platform == "cpu"
    budget = _CPU_BYTES if on_cpu else _SHARE_FOR_ONE_ARRAY * devices.memory
    count = budget // program.largest_array(devices.platform)
    return 2 ** int(math.log2(min(max(count, 1), _LARGEST_BATCH)))


def excess_factor(compiled: jax.stages.Compiled, devices: Devices) -> int:
    """Return the power of two by which a compiled batch is too large for an accelerator."""
    if devices.platform == "cpu" or (sizes := compiled.memory_analysis()) is None:
        return 1
    needed = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return 2 ** math.ceil(math.log2(max(needed / (_SHARE_FOR_ALL * devices.memory), 1)))


def round_size(program: Program, devices: Devices) -> int | None:
    """Return the replications in a round, or None if a batch should not be run in rounds."""
    size = default_batch(program, devices) // 4
    return size if devices.platform == "cpu" and size >= _SMALLEST_ROUND else None


def count_threads(program: Program, devices: Devices) -> int:
    """Return how many batches run at once on other threads. With none, the caller runs them."""
    operations = program.operations(devices.platform)
    # JAX's context managers apply to one thread only. Compiled code no longer needs them, but a
    # callback does, and so does the search for a NaN.
    calls_back = any("callback" in name or name.startswith("debug") for name in operations)
    if calls_back or jax.debug_nans.value or jax.debug_infs.value:
        return 0
    # LAPACK's batches wait for XLA's threads, and two can deadlock.
    if devices.platform != "cpu" or devices.mesh is not None or operations & _LAPACK:
        return 1
    # XLA runs most of a small batch on one core, so each core gets two of its own.
    return 2 * count_cores(16)
