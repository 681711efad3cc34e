"""Keeping only the compiled programs that were used last.

`jax.jit` keeps a program for every shape that it has seen, for as long as its function lives. One
fit takes some 70 MB and 900 memory mappings, and XLA aborts when Linux has no more of those to
give. So each shape gets a `jax.jit` of its own here, and JAX frees the program when that is
dropped. The user's own compiled functions are left alone.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxlattice.numerics.unstable import program_size

T = TypeVar("T")

MOST_BYTES = 3 * 2**29
# About the memory that a program takes on a CPU, and that each of its steps adds.
_BYTES_PER_PROGRAM, _BYTES_PER_STEP = 2_000_000, 12_000
# Room for the largest program that may be compiled next.
_SPARE_MAPPINGS = 10_000


class _Entry(NamedTuple):
    jitted: jax.stages.Wrapped
    nbytes: int


_LOCK = threading.Lock()
# The least recently used comes first.
_ENTRIES: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()


class BoundedJit(Generic[T]):
    """`jax.jit(fn)`, whose programs are dropped when they have long been out of use.

    A static argument must be passed as it is declared, by position or by name.
    """

    def __init__(
        self,
        fn: Callable[..., T],
        static_argnums: int | tuple[int, ...] = (),
        static_argnames: tuple[str, ...] = (),
        compiler_options: dict[str, int] | None = None,
    ) -> None:
        self.fn, self.compiler_options = fn, compiler_options
        self.numbers = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
        self.names = static_argnames

    def __call__(self, *arguments: object, **keywords: object) -> T:
        return self.for_arguments(*arguments, **keywords)(*arguments, **keywords)

    def for_arguments(self, *arguments: object, **keywords: object) -> jax.stages.Wrapped:
        """Return the `jax.jit` that serves arguments like these."""
        key = self._key(arguments, keywords)
        with _LOCK:
            if (entry := _ENTRIES.pop(key, None)) is not None:
                _ENTRIES[key] = entry
                return entry.jitted
        # JAX's caches go by the function, so this must be a new one.
        afresh = functools.wraps(self.fn)(lambda *args, **kwargs: self.fn(*args, **kwargs))
        jitted = jax.jit(
            afresh,
            static_argnums=self.numbers,
            static_argnames=self.names,
            compiler_options=self.compiler_options,
        )
        size = program_size(jitted.trace(*arguments, **keywords))
        nbytes = _BYTES_PER_PROGRAM + size.steps * _BYTES_PER_STEP + size.constant_bytes
        with _LOCK:
            _make_room(nbytes)
            return _ENTRIES.setdefault(key, _Entry(jitted, nbytes)).jitted

    def _key(self, arguments: tuple[object, ...], keywords: dict[str, object]) -> Hashable:
        """Return what tells programs apart. Rarer differences are left to the `jax.jit` itself."""
        traced = dict[object, object]([*enumerate(arguments), *keywords.items()])
        static = tuple(traced.pop(place, None) for place in (*self.numbers, *self.names))
        leaves, structure = jax.tree.flatten(list(traced.values()))
        return self, static, structure, tuple(map(np.shape, leaves))


def _make_room(nbytes: int) -> None:
    """Drop the programs that were used longest ago, until one more of this size fits."""
    total = nbytes + sum(entry.nbytes for entry in _ENTRIES.values())
    while _ENTRIES and total > MOST_BYTES:
        total -= _ENTRIES.popitem(last=False)[1].nbytes
    while _ENTRIES and _lacks_mappings():
        for _ in range((len(_ENTRIES) + 1) // 2):
            _ENTRIES.popitem(last=False)


def _lacks_mappings() -> bool:
    """Return whether the process is near Linux's limit. Other systems have none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit - _SPARE_MAPPINGS
    except OSError:
        return False
