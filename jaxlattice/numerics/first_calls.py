"""Interpreting a program's first calls, until they have cost as much as compiling it would."""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlattice.numerics.interpreter import Block, Meter, NoSourceError, compiling_cost
from jaxlattice.numerics.memory import keep_freed_memory
from jaxlattice.numerics.programs import HasEffectsError, Program, flatten, is_plain, on_host

Trace = Callable[[], jax.stages.Traced]
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
# NumPy stores every array, where XLA may only sum it. Up to the second size, what was worked out
# from the constants is kept for the next call.
_MOST_ENTRIES, _MOST_KEPT = 2**22, 2**18
# The allocator gives an array of this many entries back to the system, unless it is stopped.
_BULKY = 2**14


class Script(NamedTuple):
    """A program, with the structure of its results and which of them have a weak type."""

    program: Program
    structure: Any
    weak: list[bool]


def write_script(traced: jax.stages.Traced) -> Script | None:
    """Return what the interpreter needs of a trace, or None if only XLA can run it."""
    given, found = traced.jaxpr.in_avals, traced.jaxpr.out_avals
    # A weak type can be given back only as a Python number.
    if not all(map(is_plain, [*given, *found])) or any(k.weak_type and k.ndim for k in found):
        return None
    try:
        program = flatten(traced.jaxpr)
    except HasEffectsError:
        return None
    weak = [kind.weak_type for kind in found]
    return Script(program, traced.out_tree, weak) if program.largest <= _MOST_ENTRIES else None


class FirstCalls:
    """The calls of one program so far."""

    def __init__(self, script: Script | None) -> None:
        self._script = script
        self._block: Block | None = None
        self._allowance = compiling_cost(script.program) if script else 0.0
        self._spent = 0.0
        self._seen: set[bytes] = set()

    def run(self, arguments: list[Any], trace: Trace) -> Any:
        """Return the result for these leaves of the arguments, or None if it is time to compile."""
        if (script := self._script) is None:
            return None
        arrays = list(map(on_host, arguments, script.program.kinds))
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
        # Compiled code rounds differently. A call that is repeated gets a second allowance, so
        # that it gives the same digits even if other calls are compiled by then.
        if self._spent >= self._allowance * (1 + (digest in self._seen)):
            return None
        self._seen.add(digest)
        if script.program.largest >= _BULKY:
            keep_freed_memory()
        meter = Meter()
        try:
            with np.errstate(all="ignore"):
                block = self._block or Block(script.program)
                results = block.enter(meter)(*arrays)
        except NoSourceError:
            self._script, self._block = write_script(trace()), None
            return self.run(arguments, trace)
        self._spent += meter.work
        is_worth_keeping = self._spent < self._allowance and script.program.largest <= _MOST_KEPT
        self._block = block if is_worth_keeping else None
        if self._spent >= 2 * self._allowance:
            self._script = None
        pairs = zip(results, script.weak, strict=True)
        leaves = [value.item() if is_weak else np.array(value) for value, is_weak in pairs]
        return jax.tree.unflatten(script.structure, jax.device_put(leaves))


_BY_TRACE: weakref.WeakKeyDictionary[Any, FirstCalls] = weakref.WeakKeyDictionary()


def first_calls_of(traced: jax.stages.Traced) -> FirstCalls:
    if traced.jaxpr not in _BY_TRACE:
        _BY_TRACE[traced.jaxpr] = FirstCalls(write_script(traced))
    return _BY_TRACE[traced.jaxpr]


def can_interpret(arguments: list[Any]) -> bool:
    """Return whether the results belong on the CPU, and nothing asks to watch XLA at work."""
    is_placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in arguments)
    is_watched = any(getattr(jax.config, name) for name in _DEBUGGING)
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return jax.default_backend() == "cpu" and not (is_placed or is_watched or has_mesh)
