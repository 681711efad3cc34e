"""Keeping traced programs in a folder, so that the next process need not trace them.

JAX's own cache saves only the compiling, since it knows a program by its trace. This one knows a
call by its arguments, which is safe only if all the code in them is the library's own.
"""

import contextlib
import functools
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlattice.numerics.files import write_atomically

# The packages whose functions and classes are known by their names and a version.
_VERSIONED = ("jax", "jaxlib", "numpy", "optax")
_KNOWN = {*_VERSIONED, "builtins", "copyreg", "functools", "jaxlattice"}


class _Describer(pickle.Pickler):
    """A pickler that refuses a user's code, which can change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{value!r} is not the library's")
        return NotImplemented


class Traces:
    """A folder of programs. Whoever can write to it can run code as the user."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, tuple[Callable[..., Any], Any] | None] = {}

    def call(self, fn: Callable[[Any], Any], name: str, arguments: Any, options: Any) -> Any:
        """Return `fn(arguments)`, compiled with these options; None if it cannot be kept."""
        leaves, structure = jax.tree.flatten(arguments)
        arrays = {i: v for i, v in enumerate(leaves) if isinstance(v, jax.Array | np.ndarray)}
        kinds = [str(jax.typeof(v)) if i in arrays else (v,) for i, v in enumerate(leaves)]

        def of_arrays(*values: Any) -> Any:
            placed = dict(enumerate(leaves)) | dict(zip(arrays, values, strict=True))
            return fn(jax.tree.unflatten(structure, placed.values()))

        try:
            key = self._key((name, structure, kinds, options))
            if key not in self._loaded:
                # A call that cannot be exported is tried only once.
                self._loaded[key] = None
                path = self.folder / f"{key}-trace"
                exported, layout = _read(path) or _write(path, of_arrays, list(arrays.values()))
                self._loaded[key] = jax.jit(exported.call, compiler_options=options), layout
        except Exception:
            # If the fault is the call's own, the usual way raises it again.
            return None
        if (loaded := self._loaded[key]) is None:
            return None
        compiled, layout = loaded
        return jax.tree.unflatten(layout, compiled(*arrays.values()))

    def _key(self, call: Any) -> str:
        text = io.BytesIO()
        describer = _Describer(text)
        # Without a memo, equal values give equal bytes, whichever of them are one object.
        describer.fast = True
        describer.dump((call, _release(), repr(jax.config.values), jax.default_backend()))
        return hashlib.sha256(text.getvalue()).hexdigest()


@functools.cache
def _release() -> str:
    """Return a digest of the code that traces: the library's source, and the versions below it."""
    versions = [__import__(name).__version__ for name in _VERSIONED]
    digest = hashlib.sha256(repr((sys.version, versions)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _read(path: Path) -> tuple[jax.export.Exported, Any] | None:
    """Return a program and the structure of its results, or None if the file is not whole."""
    with contextlib.suppress(OSError):
        found = path.read_bytes()
        if hashlib.sha256(found[32:]).digest() == found[:32]:
            return _unpack(found[32:])
    return None


def _write(
    path: Path, fn: Callable[..., Any], arrays: list[Any]
) -> tuple[jax.export.Exported, Any]:
    layouts = []

    def program(*values: Any) -> list[Any]:
        leaves, layout = jax.tree.flatten(fn(*values))
        layouts.append(layout)
        return leaves

    packed = pickle.dumps((jax.export.export(jax.jit(program))(*arrays).serialize(), layouts[0]))
    with contextlib.suppress(OSError):
        write_atomically(path, lambda file: file.write(hashlib.sha256(packed).digest() + packed))
    # The first run takes the same way as the next, so that JAX's cache knows the program.
    return _unpack(packed)


def _unpack(packed: bytes) -> tuple[jax.export.Exported, Any]:
    serialized, layout = pickle.loads(packed)
    return jax.export.deserialize(serialized), layout
