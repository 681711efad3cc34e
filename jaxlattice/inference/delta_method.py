"""Functions of a fit's parameters, and their errors by the delta method."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from jaxlattice.inference.summary import Row, summarize
from jaxlattice.lattice.aliases import Numbers, Values
from jaxlattice.lattice.options import normal_quantile
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import describe_params
from jaxlattice.models.ranges import Nested, Params, Real, flat
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.linalg import dot, safe_sqrt
from jaxlattice.numerics.text import Text
from jaxlattice.numerics.tracing import is_traced


@jax.tree_util.register_pytree_with_keys_class
class Estimate:
    """Named estimates with their errors, as `Fit.derive` gives them. It is a pytree.

    Return one from an estimator of your own, and `monte_carlo` scores its intervals too.

    Args:
        params: the estimates, as a dict of numbers or arrays.
        stderr: their standard errors, in the same structure. By default they come from `cov`, and
            with neither they are NaN.
        cov: their covariance matrix, with rows in the order of `params`, which `names` records.

    >>> estimate = Estimate({"b": 2.0, "a": 1.0}, cov=[[4, 1], [1, 9]])
    >>> print(estimate.names, estimate.stderr["a"])
    ('b', 'a') 3.0
    """

    params: Nested
    stderr: Nested
    cov: Array | None

    def __init__(
        self, params: Values, stderr: Values | None = None, cov: Numbers | None = None
    ) -> None:
        values = _named_arrays(params, "params")
        self.layout = layout = _layout_of(values)
        self.cov = None if cov is None else jnp.asarray(as_real_array(cov, "cov"))
        if self.cov is not None and self.cov.shape != (layout.size, layout.size):
            raise ValueError(
                f"cov must have a row and a column for each of the {layout.size} estimates, not "
                f"the shape {self.cov.shape}"
            )
        if stderr is not None:
            errors = _named_arrays(stderr, "stderr")
            if _layout_of(errors).ranges != layout.ranges:
                raise ValueError("stderr must have the names and the shapes of params")
        elif self.cov is not None:
            errors = layout.unpack(safe_sqrt(jnp.diagonal(self.cov)))
        else:
            errors = layout.unpack(jnp.full(layout.size, jnp.nan))
        self.params, self.stderr = self._ordered(values), self._ordered(errors)

    def _ordered(self, values: Nested) -> Nested:
        # JAX sorts the keys of a dict, and `cov` follows the order in which they were given.
        leaves = flat(values)
        return self.layout.nest({name: leaves[name] for name in self.layout.ranges})

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, object]], Layout]:
        fields = ("params", "stderr", "cov")
        return [(GetAttrKey(name), getattr(self, name)) for name in fields], self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: tuple[Any, Any, Any]) -> Self:
        self = object.__new__(cls)
        self.layout, self.cov = layout, children[2]
        # A transformation may put anything in place of a dict.
        self.params, self.stderr = (
            self._ordered(node) if isinstance(node, dict) else node for node in children[:2]
        )
        return self

    def __repr__(self) -> str:
        return f"Estimate({describe_params(self.params)})"

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each row of `cov`, such as `reach[1]`."""
        return self.layout.labels

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Array, Array] | dict]:
        """Return each estimate's normal interval (lower, upper), nested like `params`."""
        quantile, stderr = normal_quantile(level), flat(self.stderr)
        return self.layout.nest(
            {
                name: (value - quantile * stderr[name], value + quantile * stderr[name])
                for name, value in flat(self.params).items()
            }
        )

    def summary(self, level: float = 0.95) -> Text:
        """Return a table of the estimates, with standard errors and intervals."""
        if is_traced(self) or self.layout.pack(self.params).size != self.layout.size:
            raise ValueError("summary() takes one finished estimate, outside jit and not a batch")
        values, errors = (np.asarray(self.layout.pack(v)) for v in (self.params, self.stderr))
        reach = normal_quantile(level) * errors
        columns = (column.tolist() for column in (values, errors, values - reach, values + reach))
        rows = [Row(*cells) for cells in zip(self.names, *columns, strict=True)]
        return summarize("Estimates", [], [rows], level, [])


def _named_arrays(values: object, what: str) -> Params:
    if not isinstance(values, Mapping) or not flat(values):
        raise TypeError(f"{what} must be a dict of numbers or arrays by name, not {values!r}")
    # A list may hold traced entries, which NumPy cannot read.
    arrays = {name: jnp.asarray(v) if is_traced(v) else v for name, v in flat(values).items()}
    return {name: jnp.asarray(as_real_array(value, name)) for name, value in arrays.items()}


def _layout_of(values: Params) -> Layout:
    return Layout(tuple((name, Real(value.shape)) for name, value in values.items()))


def call_by_name(fn: Callable[..., object], values: Nested, what: str = "fn") -> object:
    """Call `fn` with the parameters that it names, or with all if it takes `**params`."""
    if not callable(fn):
        raise TypeError(f"{what} must be a function of some of ({', '.join(values)}), not {fn!r}")
    signature = inspect.signature(fn)
    if not any(entry.kind is entry.VAR_KEYWORD for entry in signature.parameters.values()):
        wanted = {name: value for name, value in values.items() if name in signature.parameters}
    else:
        wanted = values
    try:
        signature.bind(**wanted)
    except TypeError as error:
        raise TypeError(
            f"{what} must be a function of some of ({', '.join(values)}): {error}"
        ) from None
    return fn(**wanted)


def linearize(
    fn: Callable[..., object], model: Model, params: Nested, may_be_bare: bool = False
) -> tuple[Params, Array]:
    """Return the dict that `fn` gives at `params`, and its Jacobian in the free parameters.

    If the result `may_be_bare`, an array will do in place of the dict.
    """
    layouts = []

    def packed(vector: Array) -> tuple[Array, Array]:
        result = call_by_name(fn, model.bind(model.layout.unpack(vector)).params)
        if may_be_bare and not isinstance(result, Mapping):
            result = {"the result of fn": result}
        values = _named_arrays(result, "the result of fn")
        layouts.append(_layout_of(values))
        return (layouts[0].pack(values),) * 2

    vector = model.layout.pack(params)
    if vector.size != model.layout.size:
        raise ValueError("this is a batch of fits; use it inside jax.vmap")
    jacobian, values = jax.jacfwd(packed, has_aux=True)(vector)
    return layouts[0].unpack(values), jacobian


def derive(fn: Callable[..., Values], model: Model, params: Nested, cov: Array) -> Estimate:
    """Return `fn` at the estimates `params`, whose covariance is `cov`."""
    values, jacobian = linearize(fn, model, params)
    return Estimate(values, cov=dot(jacobian, cov, jacobian.T))
