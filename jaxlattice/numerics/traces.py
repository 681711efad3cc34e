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
from jax.extend.core import JaxprEqn

from jaxlattice.numerics.files import write_atomically
from jaxlattice.numerics.first_calls import FirstCalls, Trace, write_script

# The packages whose functions and classes are known by their names and a version.
_VERSIONED = ("jax", "jaxlib", "numpy")
_KNOWN = {*_VERSIONED, "builtins", "copyreg", "functools", "jaxlattice"}


class _Describer(pickle.Pickler):
    """A pickler that refuses a user's code, which can change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{value!r} is not the library's")
        return NotImplemented


class _ScriptWriter(pickle.Pickler):
    """A pickler that leaves out JAX's own equations, which hold code."""

    def reducer_override(self, value: Any) -> Any:
        return (type(None), ()) if isinstance(value, JaxprEqn) else NotImplemented


class Traces:
    """A folder of programs. Whoever can write to it can run code as the user."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, tuple[Callable[..., Any], Any] | None] = {}
        self._interpreted: dict[str, FirstCalls] = {}

    def first_calls(self, trace: Trace, name: str, arguments: Any) -> FirstCalls | None:
        """Return the interpreter of a call's program; None if that cannot be kept."""
        try:
            key = self._key(name, arguments)
            if key not in self._interpreted:
                path = self.folder / f"{key}-script"
                packed = _read(path) or _write(path, _pack_script(trace()))
                self._interpreted[key] = FirstCalls(pickle.loads(packed))
        except Exception:
            # If the fault is the call's own, the usual way raises it again.
            return None
        return self._interpreted[key]

    def call(self, fn: Callable[[Any], Any], name: str, arguments: Any, options: Any) -> Any:
        """Return `fn(arguments)`, compiled with these options; None if it cannot be kept."""
        leaves, structure = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if _is_array(leaf)}

        def of_arrays(*values: Any) -> Any:
            placed = dict(enumerate(leaves)) | dict(zip(arrays, values, strict=True))
            return fn(jax.tree.unflatten(structure, placed.values()))

        try:
            key = self._key((name, options), arguments)
            if key not in self._loaded:
                # A call that cannot be exported is tried only once.
                self._loaded[key] = None
                path = self.folder / f"{key}-trace"
                # The first run takes the same way as the next, so that JAX's cache knows it.
                packed = _read(path) or _write(path, _export(of_arrays, list(arrays.values())))
                serialized, layout = pickle.loads(packed)
                exported = jax.export.deserialize(serialized)
                self._loaded[key] = jax.jit(exported.call, compiler_options=options), layout
        except Exception:
            return None
        if (loaded := self._loaded[key]) is None:
            return None
        compiled, layout = loaded
        return jax.tree.unflatten(layout, compiled(*arrays.values()))

    def _key(self, function: Any, arguments: Any) -> str:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = [str(jax.typeof(leaf)) if _is_array(leaf) else (leaf,) for leaf in leaves]
        call = function, structure, kinds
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


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def _read(path: Path) -> bytes | None:
    """Return what was written, or None if the file is not whole."""
    with contextlib.suppress(OSError):
        found = path.read_bytes()
        if hashlib.sha256(found[32:]).digest() == found[:32]:
            return found[32:]
    return None


def _write(path: Path, packed: bytes) -> bytes:
    with contextlib.suppress(OSError):
        write_atomically(path, lambda file: file.write(hashlib.sha256(packed).digest() + packed))
    return packed


def _pack_script(traced: jax.stages.Traced) -> bytes:
    text = io.BytesIO()
    _ScriptWriter(text).dump(write_script(traced))
    return text.getvalue()


def _export(fn: Callable[..., Any], arrays: list[Any]) -> bytes:
    """Return a program for XLA, and the structure of its results."""
    layouts = []

    def program(*values: Any) -> list[Any]:
        leaves, layout = jax.tree.flatten(fn(*values))
        layouts.append(layout)
        return leaves

    return pickle.dumps((jax.export.export(jax.jit(program))(*arrays).serialize(), layouts[0]))
