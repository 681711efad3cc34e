"""What `profile` returns: the curves, and the intervals that are read off them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.gaussian.trend_mixture import TrendMixture
from jaxlattice.lattice.options import as_number, normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.models.layout import Layout
from jaxlattice.models.model import Model
from jaxlattice.models.parametric import describe_params
from jaxlattice.models.ranges import Nested, flat
from jaxlattice.numerics.compiling import local_jit
from jaxlattice.numerics.interpolation import Cubic
from jaxlattice.numerics.linalg import safe_sqrt
from jaxlattice.numerics.text import Text, align, wrapped
from jaxlattice.numerics.tracing import STATIC, is_traced
from jaxlattice.optimize.curves import Ending

HIGHEST_LEVEL = 0.999
_OBSTACLES = {
    Ending.ROUNDING: "rounding spoils the likelihood there",
    Ending.SHORT_TORUS: "the dependence then reaches too far for the covariances to be computed",
    Ending.NOT_CONVERGED: "the search failed there",
}


class Curves(NamedTuple):
    """The profiles of some entries. The second axis of each array is the lower and the upper side.

    Attributes:
        centres: the estimates, on the unconstrained scale. They have no axis for the side.
        distances: the knots' distances from there. The last is repeated as padding.
        deviances: twice the fall of the log-likelihood at each knot.
        endings: why each side ends, as an `Ending`.
        limits: the end of an interval that reaches beyond the last knot.
    """

    centres: Array
    distances: Array
    deviances: Array
    endings: Array
    limits: Array


def signed_roots(curves: Curves, sign: int) -> Cubic:
    """Return one entry's signed root of the deviance, against `sign` times its coordinate."""
    back, ahead = (0, 1)[::sign]
    roots = safe_sqrt(jnp.maximum(curves.deviances, 0))
    join = lambda sides: jnp.concatenate([-sides[back, ::-1], sides[ahead, 1:]])
    return Cubic.through(sign * curves.centres + join(curves.distances), join(roots))


@local_jit(static_argnums=1, is_brief=lambda *_: True)
def _ends(curves: Curves, layout: Layout, quantile: float) -> Array:
    """Return the lower and the upper end of each entry, as two rows."""

    def end(curves: Curves, sign: int) -> Array:
        cubic = signed_roots(curves, sign)
        # A profile may fall again, and the interval spans all the values that are not rejected.
        last = jnp.where(cubic.values < quantile, jnp.arange(len(cubic.values)), 0).max()
        return sign * cubic.crossing(jnp.minimum(last, len(cubic.values) - 2), quantile)

    free = jnp.stack([jax.vmap(end, (0, None))(curves, sign) for sign in (-1, 1)])
    is_open = (curves.deviances[..., -1] < quantile**2).T
    return jnp.where(is_open, curves.limits.T, jax.vmap(layout.constrain)(free))


@local_jit(is_brief=lambda *_: True)
def _trend_ends(mixture: TrendMixture, level: float, quantile: float) -> tuple[Array, Array]:
    return mixture.interval(level, quantile)


def _quantile(level: float) -> float:
    if as_number(level, "level", 0, 1) > HIGHEST_LEVEL:
        raise ValueError(f"a profile reaches only as far as level={HIGHEST_LEVEL}, not {level}")
    return normal_quantile(level)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ProfileLikelihood:
    """What `profile` returns. It is a pytree that does not hold the data.

    Attributes:
        model: the model that was profiled.
        method: the likelihood, in words.
        params: the estimates that maximise it, by name, nested as their ranges are. If it rises all
            the way to the end of a range, they are a point where it has levelled off.
        trend_names: the names of the trend's terms, if those were profiled.
        trend_coefficients: their estimates, by generalised least squares.
        status: a `Status` code. A maximum on the boundary does a profile no harm, and is `OK`.
    """

    model: Model
    params: Nested
    trend_coefficients: Array
    status: Array
    curves: Curves
    mixture: TrendMixture | None
    method: str = dataclasses.field(metadata=STATIC)
    trend_names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    profiled: Layout = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        return f"ProfileLikelihood({self.model.name}: {describe_params(self.params)})"

    @property
    def converged(self) -> Array:
        """Whether `status` is OK, so that every end of a 95% interval was found."""
        return self.status == Status.OK.value

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Array, Array] | dict]:
        """Return each profiled parameter's interval (lower, upper), nested like `params`.

        It holds the values that a likelihood ratio test does not reject. An end may be that of the
        parameter's range, and so infinite. The level may be up to 0.999. For a batch of profiles,
        the ends have the batch's leading axes.
        """
        layout, quantile = self.profiled, _quantile(level)
        if not layout.size:
            return {}
        ends = lambda curves: _ends(curves, layout, quantile)
        for _ in range(np.ndim(self.status)):
            ends = jax.vmap(ends)
        lower, upper = map(layout.unpack, jnp.moveaxis(ends(self.curves), -2, 0))
        return layout.nest({name: (lower[name], upper[name]) for name in layout.ranges})

    def trend_conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper ends for the terms in `trend_names`.

        They allow for the estimated covariance: each coefficient's Student law is averaged over the
        covariances that the likelihood supports.
        """
        if self.mixture is None:
            raise ValueError("no trend was profiled; there must be one, and of= must name a term")
        ends = lambda mixture: _trend_ends(mixture, float(level), _quantile(level))
        for _ in range(np.ndim(self.status)):
            ends = jax.vmap(ends)
        return ends(self.mixture)

    def summary(self, level: float = 0.95) -> Text:
        """Return a table of the estimates and their intervals, which explains any open end."""
        require_one(self, "summary()")
        values = [*self.profiled.pack(self.params).tolist(), *self.trend_coefficients.tolist()]
        names, tail = self.profiled.labels + self.trend_names, (1 - level) / 2
        rows = [["", "estimate", f"[{tail:.4g}", f"{1 - tail:.4g}]"]]
        for name, value, ends in zip(names, values, all_ends(self, level).T, strict=True):
            rows.append([name, *(f"{number:.{_digits(*ends)}g}" for number in (value, *ends))])
        header, *table = align(rows)
        facts = [f"Model: {self.model.name}", f"Status: {Status(int(self.status)).name}"]
        width = max(map(len, [header, self.method, *facts]))
        lines = [self.method, "=" * width, *facts, "=" * width, header, "-" * width, *table]
        notes = [f"Note: {text}." for text in describe_open_ends(self, level)]
        if self.status != Status.OK:
            notes.append(f"Warning: {Status(int(self.status)).message}.")
        return Text("\n".join([*lines, "=" * width, *wrapped(notes, max(width, 80))]))


def _digits(lower: float, upper: float) -> int:
    """Return enough significant digits to show the width of an interval to two."""
    if not 0 < upper - lower < np.inf:
        return 4
    return int(np.clip(3 + np.log10(max(abs(lower), abs(upper)) / (upper - lower)), 4, 15))


def require_one(profile: ProfileLikelihood, what: str) -> None:
    if is_traced(profile) or np.ndim(profile.status):
        raise ValueError(f"{what} takes one finished profile, outside jit and not a batch")


def all_ends(profile: ProfileLikelihood, level: float) -> np.ndarray:
    """Return the lower and the upper ends as two rows: the parameters', and then the trend's."""
    parts = [np.reshape(ends, (2, -1)) for ends in flat(profile.conf_int(level)).values()]
    return np.hstack(parts + ([np.array(profile.trend_conf_int(level))] if profile.mixture else []))


def describe_open_ends(profile: ProfileLikelihood, level: float) -> list[str]:
    """Return a sentence for each end of an interval at which the likelihood has not fallen."""
    curves, layout = jax.device_get(profile.curves), profile.profiled
    texts, endless = [], {"lower": [], "upper": []}  # type: ignore[var-annotated]
    for entry, side in np.argwhere(curves.deviances[..., -1] < normal_quantile(level) ** 2):
        name, word = layout.labels[entry], ("lower", "upper")[side]
        ending, limit = Ending(curves.endings[entry, side]), curves.limits[entry, side]
        if ending in _OBSTACLES:
            free = curves.centres + (2 * side - 1) * curves.distances[:, side, -1]
            texts.append(
                f"the {word} end of {name} lies beyond {layout.constrain(free)[entry]:.4g} and was "
                f"not found, because {_OBSTACLES[ending]}. The end of its range stands in for it"
            )
        elif ending == Ending.TURNS:
            texts.append(
                f"{name} has no {word} end short of {limit:.4g}, because the likelihood rises "
                "again before it has fallen far enough"
            )
        elif np.isinf(limit):
            endless[word].append(name)
        else:
            edge = "the valid values" if ending == Ending.INVALID else "its range"
            texts.append(f"the interval of {name} reaches {limit:.4g}, which is the end of {edge}")
    for word, names in endless.items():
        if names:
            *others, last = names
            subject = f"{', '.join(others)} and {last} have" if others else f"{last} has"
            texts.append(
                f"{subject} no {word} end. The likelihood levels off, so this field cannot rule "
                f"out any {'larger' if word == 'upper' else 'smaller'} value"
            )
    return texts
