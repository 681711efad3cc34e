"""JAX's primitives in NumPy, with the meanings that XLA gives them.

A rule takes the types of a result and of its operands, and the primitive's parameters. It returns
a function of arrays, or None to leave that case to XLA. It names every parameter that it
understands, so one that a later JAX adds is left to XLA too.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from jax import lax
from jax.core import ShapedArray

from jaxlattice.numerics.programs import Program
from jaxlattice.numerics.routines import routine

Function = Callable[..., Any]
Rule = Callable[..., Function | None]
Axes = Sequence[int]

RULES: dict[str, Rule] = {}
# NumPy and SciPy each have a BLAS whose threads spin after a call, and slow the other's down. So
# products with this many entries, which use threads, go where the factors go.
_THREADED = 2**15
_FEW = 256


def registrar(rules: dict[str, Rule]) -> Callable[[str], Callable[[Rule], Rule]]:
    """Return a decorator that enters a rule under a primitive's name."""
    return lambda name: lambda fn: rules.setdefault(name, fn)


rule = registrar(RULES)


def same(x: Any) -> Any:
    return x


def _entrywise(fn: Function, kinds: str, out: ShapedArray, *given: ShapedArray) -> Function | None:
    dtype = given[0].dtype
    return fn if dtype.kind in kinds and all(x.dtype == dtype for x in given) else None


def _is_tame(x: Any) -> bool:
    """Return whether `x` is a few positive numbers, for which SciPy's import would not pay."""
    return x.size <= _FEW and ((x > 0) & (x < 1e30)).all()


def _log_gamma(x: Any) -> Any:
    if _is_tame(x):
        return np.vectorize(math.lgamma, [x.dtype])(x)[()]
    return np.where(np.isinf(x), np.inf, scipy.special.gammaln(x))


def _digamma(x: Any) -> Any:
    if not _is_tame(x):
        return scipy.special.digamma(x)
    # Twenty steps of ψ(x) = ψ(x + 1) − 1/x, and then Stirling's series.
    steps = np.add.outer(x, np.arange(21.0))
    far = steps[..., -1]
    series = np.polyval([1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0], far**-2)
    return (np.log(far) - 0.5 / far - series - (1 / steps[..., :-1]).sum(-1)).astype(x.dtype)


# By the kinds of operand for which NumPy means the same. On single numbers, an operator takes a
# tenth of the time of its ufunc.
_ENTRYWISE: dict[str, dict[str, Function]] = {
    "biufc": {"eq": operator.eq, "ne": operator.ne, "copy": same},
    "biuf": {
        **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
        "max": np.maximum,
        "min": np.minimum,
        "clamp": lambda low, x, high: np.minimum(np.maximum(low, x), high),
    },
    "biu": {"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert},
    "iufc": {
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
        "add_any": operator.add,
        "square": lambda x: x * x,
    },
    "fc": {"exp": np.exp},
    "f": {
        **{name: getattr(np, name) for name in ("log", "log1p", "expm1", "sqrt", "floor", "ceil")},
        **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
        **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "atanh", "atan2")},
        "pow": np.power,
        "lgamma": _log_gamma,
        "digamma": _digamma,
        "is_finite": np.isfinite,
        "rsqrt": lambda x: 1 / np.sqrt(x),
        "logistic": lambda x: 1 / (1 + np.exp(-x)),
    },
    "c": {"real": np.real, "imag": np.imag},
}
RULES.update(
    (name, functools.partial(_entrywise, fn, kinds))
    for kinds, table in _ENTRYWISE.items()
    for name, fn in table.items()
)


@rule("conj")
def _conjugate(out: ShapedArray, x: ShapedArray, *, input_dtype: Any) -> Function | None:
    return np.conj if x.dtype == out.dtype else None


@rule("complex")
def _complex(out: ShapedArray, *_: ShapedArray) -> Function:
    def join(real: Any, imaginary: Any) -> Any:
        z = np.empty(out.shape, out.dtype)
        z.real, z.imag = real, imaginary
        return z

    return join


@rule("sign")
def _sign(out: ShapedArray, _: ShapedArray) -> Function | None:
    if out.dtype.kind == "f":
        return lambda x: np.copysign(np.sign(x), x)
    return None if out.dtype.kind == "c" else np.sign


@rule("div")
def _divide(out: ShapedArray, *_: ShapedArray) -> Function | None:
    towards_zero = lambda x, y: np.where(y == 0, -1, (x - np.fmod(x, y)) // y)
    return {"i": towards_zero, "f": operator.truediv, "c": operator.truediv}.get(out.dtype.kind)


@rule("rem")
def _remainder(out: ShapedArray, *_: ShapedArray) -> Function:
    return np.fmod if out.dtype.kind == "f" else lambda x, y: np.where(y == 0, x, np.fmod(x, y))


@rule("integer_pow")
def _integer_power(out: ShapedArray, _: ShapedArray, *, y: int) -> Function | None:
    if y == 2:
        return lambda x: x * x
    return (lambda x: x ** int(y)) if out.dtype.kind == "f" else None


@rule("convert_element_type")
def _convert(out: ShapedArray, x: ShapedArray, *, new_dtype: Any, weak_type: bool) -> Function:
    dtype = out.dtype
    part = np.real if dtype.kind != "c" and x.dtype.kind == "c" else same
    if dtype.kind not in "iu" or x.dtype.kind not in "fc":
        return lambda x: part(x).astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max

    def saturate(x: Any) -> Any:
        x = np.nan_to_num(part(x))
        return np.where(x >= high, high, np.where(x <= low, low, x.astype(dtype)))

    return saturate


@rule("masked")
def _masked(out: ShapedArray, *_: ShapedArray) -> Function:
    return lambda flags, x: np.where(flags, x, out.dtype.type(0))


@rule("select_n")
def _select(out: ShapedArray, which: ShapedArray, *cases: ShapedArray) -> Function | None:
    if which.dtype != bool or len(cases) != 2:
        return None
    if not which.shape:
        return lambda which, no, yes: yes if which else no
    return lambda which, no, yes: np.where(which, yes, no)


def _widened(dtype: np.dtype) -> np.dtype:
    """Return the type to accumulate in. A running sum in float32 would lose digits."""
    return np.promote_types(dtype, np.float64) if dtype.kind in "fc" else dtype


def _identity_of(ufunc: np.ufunc, dtype: np.dtype) -> Any:
    if ufunc.identity is not None:
        return ufunc.identity
    low, high = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    return low if ufunc is np.maximum else high


def _reduce(
    ufunc: np.ufunc, kinds: str, out: ShapedArray, x: ShapedArray, *, axes: Axes
) -> Function | None:
    if x.dtype.kind not in kinds:
        return None
    dtype, start = _widened(x.dtype), _identity_of(ufunc, x.dtype)
    reduce = functools.partial(ufunc.reduce, axis=tuple(axes), dtype=dtype, initial=start)
    return reduce if dtype == out.dtype else lambda x: reduce(x).astype(out.dtype)


RULES.update(
    reduce_sum=functools.partial(_reduce, np.add, "iufc"),
    reduce_prod=functools.partial(_reduce, np.multiply, "iuf"),
    reduce_max=functools.partial(_reduce, np.maximum, "biuf"),
    reduce_min=functools.partial(_reduce, np.minimum, "biuf"),
    reduce_and=functools.partial(_reduce, np.logical_and, "b"),
    reduce_or=functools.partial(_reduce, np.logical_or, "b"),
)


@rule("reduce")
def _joint_sums(
    outs: list[ShapedArray], *_: ShapedArray, body: Program, dimensions: Axes
) -> Function | None:
    count = len(outs)
    found = [(operation.name, *operation.reads, *operation.writes) for operation in body.operations]
    if found != [("add", i, count + i, result) for i, result in enumerate(body.results)]:
        return None
    total = lambda x, start: x.sum(tuple(dimensions), _widened(x.dtype)).astype(x.dtype) + start
    return lambda *given: list(map(total, given[:count], given[count:]))


def _place_of(
    fn: Function, out: ShapedArray, _: ShapedArray, *, axes: Axes, index_dtype: Any
) -> Any:
    return lambda x: fn(x, axes[0]).astype(out.dtype)


RULES.update(
    argmax=functools.partial(_place_of, np.argmax), argmin=functools.partial(_place_of, np.argmin)
)


def _accumulate(
    ufunc: np.ufunc, out: ShapedArray, _: ShapedArray, *, axis: int, reverse: bool
) -> Function:
    turn = functools.partial(np.flip, axis=axis) if reverse else same
    return lambda x: turn(ufunc.accumulate(turn(x), axis, _widened(x.dtype)).astype(out.dtype))


RULES.update(
    cumsum=functools.partial(_accumulate, np.add),
    cumprod=functools.partial(_accumulate, np.multiply),
)


@rule("sort")
def _sort(
    outs: list[ShapedArray], *_: ShapedArray, dimension: int, is_stable: bool, num_keys: int
) -> Function | None:
    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return None if any(out.dtype.kind == "c" for out in outs) else sort


@rule("fft")
def _fft(out: ShapedArray, x: ShapedArray, *, fft_type: Any, fft_lengths: Axes) -> Function:
    name = lax.FftType(fft_type).name.lower()
    if len(fft_lengths) == 1:
        return functools.partial(getattr(np.fft, name), n=fft_lengths[0])
    axes = tuple(range(-len(fft_lengths), 0))
    return functools.partial(getattr(np.fft, f"{name}n"), s=fft_lengths, axes=axes)


@rule("dot_general")
def _product(
    out: ShapedArray,
    a: ShapedArray,
    b: ShapedArray,
    *,
    dimension_numbers: Any,
    precision: Any = None,
    preferred_element_type: Any = None,
) -> Function | None:
    if np.result_type(a.dtype, b.dtype) != out.dtype or out.dtype == bool:
        return None
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    free = lambda x, *taken: [axis for axis in range(x.ndim) if axis not in taken]
    a_groups = a_batch, free(a, *a_batch, *a_summed), a_summed
    b_groups = b_batch, b_summed, free(b, *b_batch, *b_summed)

    def as_matrices(kind: ShapedArray, groups: Sequence[Axes]) -> Function:
        order = [axis for group in groups for axis in group]
        shape = [math.prod(kind.shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(shape)

    left, right = as_matrices(a, a_groups), as_matrices(b, b_groups)
    if not a_batch and out.dtype.kind == "f" and out.size and max(a.size, b.size) >= _THREADED:
        return lambda a, b: _threaded_product(left(a)[0], right(b)[0]).reshape(out.shape)
    is_usual = (tuple(a_summed), tuple(b_summed)) == ((a.ndim - 1,), (0,))
    if is_usual and not a_batch and b.ndim <= 2:
        return operator.matmul
    return lambda a, b: (left(a) @ right(b)).reshape(out.shape)


def _threaded_product(a: Any, b: Any) -> Any:
    # BLAS reads by columns, so it sees a transpose without a copy.
    first, turn_first = (b, True) if b.flags.f_contiguous else (b.T, False)
    second, turn_second = (a, True) if a.flags.f_contiguous else (a.T, False)
    multiply = routine("blas", "gemm", np.result_type(a, b))
    return multiply(1, first, second, trans_a=turn_first, trans_b=turn_second).T


def _is_real_matrix(kind: ShapedArray) -> bool:
    return kind.ndim == 2 and kind.size > 0 and kind.dtype.kind == "f"


@rule("cholesky")
def _cholesky(out: ShapedArray, _: ShapedArray) -> Function | None:
    def factor(matrix: Any) -> Any:
        upper, failure = routine("lapack", "potrf", out.dtype)(matrix.T)
        return np.full_like(matrix, np.nan) if failure else upper.T

    return factor if _is_real_matrix(out) else None


@rule("triangular_solve")
def _substitute(
    out: ShapedArray,
    *_: ShapedArray,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Function | None:
    def solve(a: Any, b: Any) -> Any:
        flags = {"side": left_side, "lower": not lower, "trans_a": transpose_a}
        substitute = routine("blas", "trsm", out.dtype)
        return substitute(1, a.T, b.T, diag=unit_diagonal, **flags).T

    return solve if _is_real_matrix(out) else None


@rule("_inverse_by_cholesky")
def _inverse(outs: list[ShapedArray], kind: ShapedArray) -> Function | None:
    def invert(matrix: Any) -> list[Any]:
        upper, failure = routine("lapack", "potrf", kind.dtype)(matrix.T)
        if failure:
            return [np.full_like(matrix, np.nan), kind.dtype.type(np.nan)]
        # The first solve gives a triangle, so it takes a third of the work.
        half = routine("lapack", "trtri", kind.dtype)(upper)[0]
        substitute = routine("blas", "trsm", kind.dtype)
        inverse = substitute(1, upper, half, side=True, trans_a=True, overwrite_b=True)
        return [inverse.T, kind.dtype.type(2 * np.log(upper.diagonal()).sum(dtype=float))]

    return invert if _is_real_matrix(kind) and [out.ndim for out in outs] == [2, 0] else None
