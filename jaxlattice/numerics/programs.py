"""A traced program as a flat list of operations on numbered registers."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_PLAIN = frozenset(map(np.dtype, [*"?bhilqBHILQ", "f4", "f8", "c8", "c16"]))
# The primitives that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# The library's compiled functions that are one operation, since NumPy has a rule for the whole.
_WHOLE = {"_inverse_by_cholesky"}


class HasEffectsError(Exception):
    """The program prints, calls back or mutates, in an order that only XLA keeps."""


class Operation(NamedTuple):
    """A primitive. Its `source` is None in a program that was read from a file."""

    name: str
    params: dict[str, Any]
    reads: list[int]
    writes: list[int]
    has_many_results: bool
    source: JaxprEqn | None


@dataclasses.dataclass(eq=False)
class Program:
    """The first `arity` registers hold the arguments, and `kinds` are the types of all."""

    arity: int
    kinds: list[Any]
    constants: dict[int, Any]
    operations: list[Operation]
    results: list[int]

    def walk(self) -> Iterator["Program"]:
        """Go through this program and those of its loops and branches."""
        yield self
        for operation in self.operations:
            for value in operation.params.values():
                for inner in value if isinstance(value, list) else [value]:
                    if isinstance(inner, Program):
                        yield from inner.walk()

    @functools.cached_property
    def largest(self) -> int:
        """The number of entries in the largest array that is made."""
        made = (p.kinds[i] for p in self.walk() for own in p.operations for i in own.writes)
        return max((getattr(kind, "size", 0) for kind in made), default=0)


def is_plain(kind: Any) -> bool:
    """Return whether NumPy has arrays of this type, as it has none of random keys."""
    return getattr(kind, "dtype", None) in _PLAIN


def on_host(value: Any, kind: Any) -> Any:
    """Return a NumPy array or number, if there is one of this type."""
    return np.asarray(value, kind.dtype)[()] if is_plain(kind) else value


def flatten(traced: ClosedJaxpr) -> Program:
    """Return the program for a CPU, with its calls inlined and nothing that no result needs."""
    builder, arity = _Builder(), len(traced.in_avals)
    results = builder.inline(traced, list(map(builder.new, traced.in_avals)))
    live, kept = set(results), []
    for operation in reversed(builder.operations):
        if not live.isdisjoint(operation.writes):
            live.update(operation.reads)
            kept.append(operation)
    constants = {i: value for i, value in builder.constants.items() if i in live}
    return Program(arity, builder.kinds, constants, kept[::-1], results)


class _Builder:
    def __init__(self) -> None:
        self.kinds: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        # The registers of booleans that were turned into numbers.
        self._flags: set[int] = set()

    def new(self, kind: Any) -> int:
        self.kinds.append(kind)
        return len(self.kinds) - 1

    def _constant(self, value: Any, kind: Any) -> int:
        # The owner of a NumPy array may change it.
        value = value.copy() if isinstance(value, np.ndarray) else value
        self.constants[register := self.new(kind)] = on_host(value, kind)
        return register

    def inline(self, traced: Any, arguments: list[int]) -> list[int]:
        jaxpr = getattr(traced, "jaxpr", traced)
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            places[variable] = self._constant(value, variable.aval)
        read = lambda v: self._constant(v.val, v.aval) if type(v) is Literal else places[v]
        for eqn in jaxpr.eqns:
            writes = self._add(eqn, list(map(read, eqn.invars)))
            places.update(zip(eqn.outvars, writes, strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(self, eqn: JaxprEqn, reads: list[int]) -> list[int]:
        """Add the operations of an equation, and return the registers of its results."""
        name, params = eqn.primitive.name, eqn.params
        if eqn.effects:
            raise HasEffectsError(name)
        if name == "jit" and params["name"] in _WHOLE:
            name, params = params["name"], {}
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], reads)
        if name in ("optimization_barrier", "stop_gradient"):
            return reads
        if name == "convert_element_type" and self.kinds[reads[0]].dtype == params["new_dtype"]:
            return reads
        if name == "platform_index":
            suits = [own is None or "cpu" in own for own in params["platforms"]]
            return [self._constant(suits.index(True), eqn.outvars[0].aval)]
        if name == "cond" and reads[0] in self.constants:
            return self.inline(params["branches"][self.constants[reads[0]]], reads[1:])
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            own = reads[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.inline(params["jaxprs"].solve, own + reads[sum(lengths) :])
        writes = [self.new(variable.aval) for variable in eqn.outvars]
        if name == "convert_element_type" and self.kinds[reads[0]].dtype == bool:
            self._flags.update(writes)
        if name == "mul" and not self._flags.isdisjoint(reads):
            # XLA selects here, so (r < 1) * sqrt(1 - r) is zero and not NaN beyond one.
            name, reads = "masked", reads if reads[0] in self._flags else reads[::-1]
        many = eqn.primitive.multiple_results
        self.operations.append(Operation(name, _taken(name, params), reads, writes, many, eqn))
        return writes


def _taken(name: str, params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters that say what to compute, with their own programs flattened."""
    if name == "cond":
        return {"branches": list(map(flatten, params["branches"]))}
    if name == "scan":
        return {"body": flatten(params["jaxpr"])} | {k: params[k] for k in ("length", "reverse")}
    if name == "while":
        parts = {"test": flatten(params["cond_jaxpr"]), "body": flatten(params["body_jaxpr"])}
        return parts | {k: params[k] for k in ("cond_nconsts", "body_nconsts")}
    if name == "reduce":
        return {"body": flatten(params["jaxpr"]), "dimensions": params["dimensions"]}
    if name == "scatter-add":
        params = params | {"update_jaxpr": None}
    # None asks for nothing, and on one device a sharding changes nothing.
    return {k: v for k, v in params.items() if v is not None and "sharding" not in k}
