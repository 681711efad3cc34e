"""Models: families of spectra with named parameters."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlattice.lattice.aliases import Value, Values
from jaxlattice.lattice.status import Status
from jaxlattice.models.cascade import chain_families
from jaxlattice.models.combining import Operand, add_families, separable_family
from jaxlattice.models.declarations import Ranges, require_call, take_layout
from jaxlattice.models.family import Family
from jaxlattice.models.layout import Layout
from jaxlattice.models.parametric import ParametricSpectrum, describe_params
from jaxlattice.models.ranges import Nested, Params, flat
from jaxlattice.models.reparametrized import reparametrized_family
from jaxlattice.models.spectrum import require_one_variable
from jaxlattice.numerics.compiling import Closure, HasUserCode
from jaxlattice.numerics.tracing import (
    STATIC,
    evaluate_now,
    is_traced,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model(HasUserCode):
    """A family of spectra with named parameters, which an estimator fits to a field.

    Take one from the catalogue `jl.models`, or make one of a function with `from_density`,
    `from_transfer` or `from_covariance`. Then

    - `model(**params)` gives the `Spectrum` at those values;
    - `model.fix(**params)` holds some parameters, so that a fit estimates only the others;
    - `model.reparametrize(fn, params=...)` ties parameters, or expresses them in others;
    - `a + b` is the model of a sum of independent fields, such as a signal and a nugget;
    - `a * b` is the model of two filters in series, such as a seasonal ARMA.

    Attributes:
        fixed: the values that `fix` holds, by name.

    >>> import jaxlattice as jl
    >>> jl.models.sar(2).fix(sigma=2.0)(rho=[0.2, 0.1])
    Spectrum(sar(2): sigma=2, rho=[0.2, 0.1])
    """

    family: Family = dataclasses.field(metadata=STATIC)
    fixed: Params = dataclasses.field(default_factory=dict)
    # An estimator keeps its `penalty=` here while it runs.
    penalty: Closure | None = None

    def __repr__(self) -> str:
        parts = [f"{name} in {range_}" for name, range_ in self.layout.items]
        parts += [describe_params(self.fixed)] if self.fixed else []
        return f"Model({self.name}: {', '.join(parts)})"

    @property
    def name(self) -> str:
        """The name that summaries print, such as `sar(2) + white_noise(2)`."""
        return self.family.name

    @property
    def ndim(self) -> int:
        """The number of lattice dimensions."""
        return self.family.ndim

    @property
    def variables(self) -> int | None:
        """The number of variables, or None for a model of one that has no axis for them."""
        return self.family.variables

    def __call__(self, /, **params: Value) -> ParametricSpectrum:
        """Return the spectrum at the given values.

        Values that are out of range or not valid raise `ValueError`. Traced values cannot be
        checked at once, so whatever is computed from invalid ones is NaN.

        Args:
            **params: a value for each free parameter.
        """
        values = self.layout.take(params)
        if missing := [name for name in self.layout.ranges if name not in values]:
            raise TypeError(f"{self.name} needs a value for {', '.join(missing)}")
        spectrum = self.bind(values)
        status = None if is_traced(spectrum) else evaluate_now(spectrum.check)
        if status is not None and status != Status.OK:
            raise ValueError(f"{spectrum}: {Status(int(status)).message}")
        return spectrum

    def fix(self, /, **params: Value) -> "Model":
        """Return the model with some parameters held at given values, and the others still free.

        Args:
            **params: the values to hold, by name.
        """
        return Model(self.family, self.fixed | self.layout.take(params))

    def reparametrize(
        self, fn: Callable[..., Values], *, params: Ranges, scale: str | None = None
    ) -> "Model":
        """Return the model as a function of new parameters, which may be fewer.

        It keeps the model's filter, covariances and poles, and is valid only where the model is.
        Values that `fix` holds stay fixed.

        Args:
            fn: a JAX function that takes the new parameters by name, and returns a dict of the
                model's free ones. It may leave out those that are among the new ones too.
            params: each new parameter's range, as in `from_density`.
            scale: the new `Positive()` parameter that multiplies the field, if there is one.

        >>> import jaxlattice as jl
        >>> ranges = {"reach": jl.Positive(), "sigma": jl.Positive()}
        >>> to_length = lambda reach, sigma: {"length": reach / 3}
        >>> model = jl.models.exponential(1).reparametrize(to_length, params=ranges, scale="sigma")
        >>> print(f"{model(reach=6, sigma=1).covariance(6):.3f}")
        0.050
        """
        layout = take_layout(params, scale)
        require_call("fn", fn, [], list(params))
        return Model(reparametrized_family(self.family, self.fixed, fn, layout, scale), self.fixed)

    def __add__(self, other: "Model") -> "Model":
        """Return the model of the sum of two independent fields, whose density is f_a + f_b.

        A parameter name that several terms have gets the term's position: `sigma_1`, `sigma_2`.
        Adding `white_noise` gives a model a nugget.
        """
        if not isinstance(other, Model):
            return NotImplemented
        return _combined(add_families, self, other)

    def __mul__(self, other: "Model") -> "Model":
        """Return the model of two filters in series, whose density is (2π)^d f_a f_b.

        The two scales would multiply, so only the first free one is kept. None is kept if a factor
        is a sum, whose terms have their own. Names are numbered as in a sum.

        >>> import jaxlattice as jl
        >>> (jl.models.arma(ar=[1]) * jl.models.arma(ar=[12]))(ar_1=0.5, ar_2=0.8, sigma=2)
        Spectrum(arma(ar=[1]) * arma(ar=[12]): ar_1=[0.5], ar_2=[0.8], sigma=2)
        """
        if not isinstance(other, Model):
            return NotImplemented
        return _combined(chain_families, self, other)

    def snapshot(self) -> Hashable:
        return self.family.snapshot()

    def canonical(self, vector: Array, layout: Layout) -> Array:
        """Return the conventional one of the parameter vectors that have this spectrum.

        The vector stays as it is if that would change a fixed value.
        """
        unit_scale = {self.scale: jnp.ones(())} if self.scale else {}
        params = unit_scale | self.fixed | layout.unpack(vector)
        canonical = self.family.canonical(params)
        keeps_fixed = all(canonical[name] is params[name] for name in self.fixed)
        return layout.pack(canonical) if keeps_fixed else vector

    @property
    def layout(self) -> Layout:
        """The free parameters."""
        return self.family.layout.without(*self.fixed)

    @property
    def scale(self) -> str | None:
        """The parameter that can be concentrated out."""
        return None if self.family.scale in self.fixed else self.family.scale

    def bind(self, params: Nested) -> ParametricSpectrum:
        """Bind the free parameters without checking them."""
        return ParametricSpectrum(self.family, self.family.layout.nest(self.fixed | flat(params)))

    def allows(self, vector: Array) -> Array:
        """Return whether a vector of the free parameters is in range and valid."""
        return self.family.allows(self.fixed | self.layout.unpack(vector))


def _combined(operation: Callable[[list[Operand]], Operand], *models: Model) -> Model:
    counts = [model.variables for model in models]
    if any(counts) and (operation is not add_families or len({*counts}) > 1):
        raise ValueError(
            "a model of several variables can only be added to another of as many; multiply "
            "models of one variable, and then pass them to coregional"
        )
    result = operation([Operand(model.family, model.fixed) for model in models])
    return Model(result.family, result.fixed)


def separable(first: Model, second: Model) -> Model:
    """Return the separable product of two models, each on its own axes, such as time × space.

    With the lag j on the leading axes and k on the others, the covariance is

        γ(j, k) = γ_first(j) γ_second(k),

    and the density is the product of the two densities. The scale of `second` is held at one,
    since the two scales would multiply. A parameter name that both have gets `_1` or `_2`.

    `separable(white_noise(1), model)` is a panel: independent fields with one model, stacked on a
    first axis.

    Args:
        first: the model of the leading `first.ndim` axes.
        second: the model of the remaining axes.

    >>> import jaxlattice as jl
    >>> separable(jl.models.arma(ar=[1]), jl.models.exponential(2)).ndim
    3
    """
    if not isinstance(first, Model) or not isinstance(second, Model):
        raise TypeError("separable takes two models, with no values bound")
    return _combined(separable_family, first, second)


def require_model(model: object, several: bool = False) -> Model:
    """Return `model` if it has something to estimate, or say what to pass.

    Only a caller that takes `several` variables gets a model of them.
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"the first argument must be a Model, not {type(model).__name__}: take one such as "
            "jl.models.sar(2), with no values bound, or decorate a function with jl.from_density"
        )
    if not several:
        require_one_variable(model.variables)
    if not model.layout.size:
        raise ValueError(f"every parameter of {model.name} is fixed, so there is nothing to fit")
    return model
