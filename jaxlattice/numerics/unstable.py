"""All that the package takes from the parts of JAX that may change in any release.

That is `jax.core`, `jax.extend`, `jax.interpreters`, `jax.experimental`, XLA's options, and the
insides of a traced program. A new release of JAX should need changes in this file alone.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_context, eval_jaxpr
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    get_opaque_trace_state,
    jaxprs_in_params,
)
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jax.interpreters import ad, batching, mlir

__all__ = ["Tracer", "eval_context"]

Atom = Var | Literal

# JAX wraps the rules in these steps anew in every trace.
_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"


def in_plain_call() -> bool:
    """Return whether no transformation is running, not even one that traces no argument."""
    with eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside


def lean_compilation(platform: str | None, is_brief: bool = False) -> dict[str, int] | None:
    """Return the options that compile many small kernels in the least memory.

    In jaxlib 0.10 the CPU's older code generator needs a third as much, though large kernels may
    run at half the speed. Later releases have no such choice. Only an outer `jit` takes options.

    If the work `is_brief`, its machine code is not optimised, which halves the time to compile it.
    """
    options: dict[str, int] = {}
    if platform == "cpu" and jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    if platform == "cpu" and is_brief:
        options["xla_backend_optimization_level"] = 0
    return options or None


class Program:
    """A traced function, which takes and returns flat lists of arrays.

    Two programs are equal if their steps are, so a function that is traced again compiles nothing
    new. The rules of custom derivatives cannot be compared, so `source` decides how they count:

    - If the program is a user's formula, `source` is that function. Its custom derivatives are then
      taken to be equal whenever the source is the same.
    - With no source, custom derivatives are compared by identity. So are the bodies of `jit` calls,
      which may have thousands of steps.
    """

    def __init__(self, jaxpr: Jaxpr, source: object = None) -> None:
        self.jaxpr, self.source = jaxpr, source
        if source is not None:
            # A literal may share its memory with an array that the user changes later.
            hash(self)

    def __call__(self, *arrays: object) -> list[Array]:
        return eval_jaxpr(self.jaxpr, [], *arrays)

    def __hash__(self) -> int:
        return len(self.signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature

    @functools.cached_property
    def signature(self) -> list[object]:
        return _describe(self.jaxpr, self.source)

    def operations(self, platform: str) -> set[str]:
        """Return the names of all the steps that a platform runs, at any depth."""
        return _operations(self.jaxpr, platform)

    @property
    def has_custom_derivative(self) -> bool:
        return not self.operations("cpu").isdisjoint(_CUSTOM_DERIVATIVES)

    def largest_array(self, platform: str) -> int:
        """Return the bytes of the largest array that depends on the last input."""
        others = len(self.jaxpr.invars) - 1
        return _largest_array(self.jaxpr, (False,) * others + (True,), platform)

    def split(self, fixed: int) -> tuple["Program", "Program"]:
        """Return the steps that need only the first `fixed` inputs, and the rest.

        The second program takes the results of the first, and then the other inputs.
        """
        inputs, outputs = self.jaxpr.invars, self.jaxpr.outvars
        varying, once, always = set(inputs[fixed:]), [], []
        for step in self.jaxpr.eqns:
            if step.effects or not varying.isdisjoint(_variables(step.invars)):
                varying.update(step.outvars)
                always.append(step)
            else:
                once.append(step)
        read = _variables([*(atom for step in always for atom in step.invars), *outputs])
        shared = [variable for variable in dict.fromkeys(read) if variable not in varying]
        return (
            _program(self.jaxpr, inputs[:fixed], once, shared),
            _program(self.jaxpr, [*shared, *inputs[fixed:]], always, outputs),
        )

    def without_literals(self) -> tuple["Program", list[np.ndarray]]:
        """Return a program that takes this one's real constants first, and those constants."""
        constants: dict[Var, np.ndarray] = {}

        def replace(atom: Atom) -> Atom:
            kind: Any = atom.aval
            if not isinstance(atom, Literal) or not jnp.issubdtype(kind.dtype, jnp.inexact):
                return atom
            variable = Var(kind)
            constants[variable] = np.asarray(atom.val, kind.dtype)
            return variable

        steps = [step.replace(invars=list(map(replace, step.invars))) for step in self.jaxpr.eqns]
        inputs = [*constants, *self.jaxpr.invars]
        program = _program(self.jaxpr, inputs, steps, self.jaxpr.outvars, self.source)
        return program, list(constants.values())


class Traced(NamedTuple):
    """A function's trace. `program` takes the arrays `closed_over`, then the arguments' leaves.

    `result` is the pytree that the function returns, with a shape and a type for each array.
    """

    program: Program
    closed_over: list[Array]
    result: Any


def trace(fn: Callable[..., object], *examples: object, source: object = None) -> Traced:
    """Trace `fn` as it is now, on arguments with the shapes and types of `examples`."""
    # JAX would give an earlier trace for a function that it has seen.
    afresh = lambda *arguments: fn(*arguments)
    closed, result = jax.make_jaxpr(afresh, return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    program = _program(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars, source)
    return Traced(program, list(closed.consts), result)


class ProgramSize(NamedTuple):
    steps: int
    constant_bytes: int


def program_size(traced: jax.stages.Traced) -> ProgramSize:
    """Count a program's steps at any depth. A body that is called twice counts once."""
    seen, waiting, steps = set(), [traced.jaxpr.jaxpr], 0
    while waiting:
        if id(jaxpr := waiting.pop()) not in seen:
            seen.add(id(jaxpr))
            steps += len(jaxpr.eqns)
            waiting += (body for step in jaxpr.eqns for body in jaxprs_in_params(step.params))
    return ProgramSize(steps, sum(getattr(array, "nbytes", 0) for array in traced.jaxpr.consts))


def _program(
    whole: Jaxpr,
    inputs: Sequence[Var],
    steps: Sequence[JaxprEqn],
    outputs: Sequence[Atom],
    source: object = None,
) -> Program:
    effects = whole.effects if any(step.effects for step in steps) else frozenset()
    names = whole.debug_info.with_unknown_names()
    return Program(Jaxpr([], inputs, outputs, steps, effects, names), source)


def _variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _describe(jaxpr: Jaxpr, source: object) -> list[object]:
    """Return a program's inputs, steps and outputs as values that can be compared."""
    numbers: dict[Var, int] = {}

    def of_atom(atom: Atom) -> object:
        if isinstance(atom, Literal):
            return atom.aval, digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def of_option(option: object) -> object:
        if isinstance(option, ClosedJaxpr):
            return _describe(option.jaxpr, source), list(map(digest, option.consts))
        if isinstance(option, Jaxpr):
            return _describe(option, source)
        if isinstance(option, tuple | list):
            return list(map(of_option, option))
        return type(option), option if isinstance(option, Hashable) else _Identity(option)

    def of_step(step: JaxprEqn) -> object:
        name, options = step.primitive.name, dict(step.params)
        if source is None and name == "jit":
            options["jaxpr"] = _Identity(options["jaxpr"])
        if source is not None and name in _CUSTOM_DERIVATIVES:
            options = {"call_jaxpr": options["call_jaxpr"], "source": source}
        if source is not None and "callback" in options:
            callback = options["callback"]
            options["callback"] = _contents(getattr(callback, "callback_func", callback))
        atoms = list(map(of_atom, [*step.invars, *step.outvars]))
        return step.primitive, step.ctx, of_option(tuple(options.items())), atoms

    inputs = list(map(of_atom, [*jaxpr.constvars, *jaxpr.invars]))
    return [inputs, *map(of_step, jaxpr.eqns), list(map(of_atom, jaxpr.outvars))]


def _contents(value: object, depth: int = 8) -> object:
    """Return a callback's code and what it closes over, since a lambda is new in every trace."""
    if isinstance(value, np.ndarray | Array):
        return digest(value)
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts: list[object] = [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    else:
        return value
    return [_contents(part, depth - 1) for part in parts] if depth else _Identity(value)


def _inner_programs(step: JaxprEqn, platform: str) -> list[Jaxpr]:
    """Return the programs that a step runs. Of `platform_dependent` that is one branch."""
    inner = list(jaxprs_in_params(step.params))
    if branches := step.params.get("branches_platforms"):
        names = {"cuda", "rocm"} if platform == "gpu" else {platform}
        applies = [targets is None or not names.isdisjoint(targets) for targets in branches]
        return [inner[applies.index(True)]]
    return inner


@functools.lru_cache(maxsize=256)
def _operations(jaxpr: Jaxpr, platform: str) -> set[str]:
    inner = (body for step in jaxpr.eqns for body in _inner_programs(step, platform))
    names = {step.primitive.name for step in jaxpr.eqns}
    return names.union(*(_operations(body, platform) for body in inner))


@functools.lru_cache(maxsize=256)
def _largest_array(jaxpr: Jaxpr, varying_inputs: tuple[bool, ...], platform: str) -> int:
    varying, largest = set(itertools.compress(jaxpr.invars, varying_inputs)), 8
    for step in jaxpr.eqns:
        reads = [not isinstance(atom, Literal) and atom in varying for atom in step.invars]
        if not any(reads):
            continue
        varying.update(step.outvars)
        kinds: list[Any] = [result.aval for result in step.outvars if hasattr(result.aval, "dtype")]
        largest = max([largest, *(kind.size * kind.dtype.itemsize for kind in kinds)])
        for inner in _inner_programs(step, platform):
            inputs = reads if step.primitive.name == "jit" else [True] * len(inner.invars)
            largest = max(largest, _largest_array(inner, tuple(inputs), platform))
    return largest


def digest(array: object) -> Hashable:
    """Return a short key for an array's values. A traced array is known only by its identity."""
    if isinstance(array, Tracer):
        return _Identity(array)
    if isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """A value that is compared by identity."""

    value: object

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def varying_axes(array: Array) -> frozenset[Hashable]:
    """Return the axes of a `shard_map` along which an array is said to vary."""
    return jax.typeof(array).manual_axis_type.varying


def retype(array: Array, before: frozenset[Hashable], after: frozenset[Hashable]) -> Array:
    """Return the same array, with a type that varies along the axes `after` and not `before`."""
    return _retype.bind(array, before=before, after=after)


_retype = Primitive("retype")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(
    lambda aval, before, after: aval.update(
        manual_axis_type=aval.manual_axis_type.update(varying=after)
    )
)
mlir.register_lowering(_retype, lambda _, array, **__: [array])
ad.deflinear2(_retype, lambda cotangent, _, before, after: [retype(cotangent, after, before)])
batching.defvectorized(_retype)


def threefry_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    """Return the bits that JAX's default generator draws from a key's data."""
    return threefry_prng_impl.random_bits(key, width, shape)


def threefry_with(random_bits: Callable[[Array, int, tuple[int, ...]], Array], name: str) -> Any:
    """Return JAX's default generator with another function in place of `threefry_bits`."""
    return define_prng_impl(
        key_shape=threefry_prng_impl.key_shape,
        seed=threefry_prng_impl.seed,
        split=threefry_prng_impl.split,
        fold_in=threefry_prng_impl.fold_in,
        random_bits=random_bits,
        name=name,
        tag=name,
    )


def from_first_process(array: np.ndarray | np.generic) -> np.ndarray:
    """Return the first process's array in every process."""
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(array)
