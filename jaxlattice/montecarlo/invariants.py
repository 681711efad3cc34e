"""Taking the work that no key touches out of a replication, so that a study does it once.

A simulation's filter and the densities at a search's candidates are such work.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxlattice.montecarlo.program import Program, Replication

# Work on fewer entries is not worth an argument, and a larger array is not worth its memory.
_FEWEST, _MOST = 2**10, 2**20
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# XLA does these on the way, which is quicker than reading their results.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"}


class Stages(NamedTuple):
    """`prepare` turns the arrays that a program reads into those that `each` reads."""

    prepare: Callable[[list[Any]], list[Any]]
    each: Replication


@functools.lru_cache(maxsize=64)
def in_stages(program: Program) -> Stages:
    """Split a program. It loses its own rules for derivatives, so this is for a plain call."""
    jaxpr = program.jaxpr
    if jaxpr.effects:
        return Stages(list, program)
    flat = _Flat()
    given = [*jaxpr.constvars, *jaxpr.invars]
    results = flat.inline(jaxpr, given)
    steps = _needed(flat.steps, results)
    # Outside its call, a step that names a user's mesh would clash with the batch's own.
    if any(_has_mesh(own) for step in steps for own in step.invars + step.outvars):
        return Stages(list, program)
    varying, dear = set(jaxpr.invars), set()
    for step in steps:
        is_large = _entries(step.outvars) > _MOST
        if is_large or not varying.isdisjoint(_variables(step.invars)):
            varying.update(step.outvars)
        elif step.primitive.name not in _FREE and _entries(step.invars + step.outvars) >= _FEWEST:
            dear.update(step.outvars)
    always = _needed([step for step in steps if dear.isdisjoint(step.outvars)], results)
    read = _variables([*results, *(own for step in always for own in step.invars)])
    if not (shared := [own for own in dict.fromkeys(read) if own in dear]):
        return Stages(list, program)

    def runner(steps: list[JaxprEqn], reads: list[Any], writes: list[Any]) -> Any:
        info = jaxpr.debug_info.with_unknown_names()
        part = Jaxpr([], [*flat.constants, *reads], writes, steps, debug_info=info)
        return functools.partial(jax.core.eval_jaxpr, part, [], *flat.constants.values())

    first = jax.jit(runner(_needed(steps, shared), jaxpr.constvars, shared))
    rest = runner(always, [*jaxpr.constvars, *shared, *jaxpr.invars], results)

    def each(arrays: list[Any], key: Array) -> list[Any]:
        return rest(*arrays, key)

    return Stages(lambda arrays: [*arrays, *first(*arrays)], each)


class _Flat:
    """The steps of a program, with those of the functions that it calls in their places."""

    def __init__(self) -> None:
        self.steps: list[JaxprEqn] = []
        self.constants: dict[Var, Any] = {}

    def inline(self, jaxpr: Jaxpr, arguments: list[Any]) -> list[Any]:
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
        read = lambda own: own if isinstance(own, Literal) else places[own]
        for step in jaxpr.eqns:
            reads, called = list(map(read, step.invars)), _called(step)
            if called is None:
                writes = [Var(own.aval) for own in step.outvars]
                self.steps.append(step.replace(invars=reads, outvars=writes))
            else:
                constants = [Var(own.aval) for own in called.jaxpr.constvars]
                self.constants.update(zip(constants, called.consts, strict=True))
                writes = self.inline(called.jaxpr, constants + reads)
            places.update(zip(step.outvars, writes, strict=True))
        return list(map(read, jaxpr.outvars))


def _called(step: JaxprEqn) -> Any:
    """Return the program that a step calls, if any of its work may be worth taking out."""
    if step.primitive.name not in _CALLS:
        return None
    called = step.params[_CALLS[step.primitive.name]]
    is_dear = lambda own: _entries(own.invars + own.outvars) >= _FEWEST or _called(own) is not None
    return called if any(map(is_dear, called.eqns)) else None


def _needed(steps: list[JaxprEqn], results: list[Any]) -> list[JaxprEqn]:
    live, kept = set(_variables(results)), []
    for step in reversed(steps):
        if not live.isdisjoint(step.outvars):
            live.update(_variables(step.invars))
            kept.append(step)
    return kept[::-1]


def _variables(atoms: list[Any]) -> list[Var]:
    return [own for own in atoms if not isinstance(own, Literal)]


def _has_mesh(atom: Any) -> bool:
    return hasattr(atom.aval, "sharding") and not atom.aval.sharding.mesh.empty


def _entries(atoms: list[Any]) -> int:
    return max((getattr(own.aval, "size", 0) for own in atoms), default=0)
