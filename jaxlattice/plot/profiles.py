"""The picture of a profile likelihood."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlattice.inference.profile_likelihood import (
    Curves,
    ProfileLikelihood,
    all_ends,
    require_one,
    signed_roots,
)
from jaxlattice.lattice.options import normal_quantile
from jaxlattice.plot.canvas import AxesLike, escape_math, panels, set_title

_POINTS, _MOST_PANELS = 24, 24


def profile(
    profile: ProfileLikelihood, *, level: float = 0.95, ax: AxesLike | None = None
) -> AxesLike:
    """Draw each parameter's deviance, which is twice the fall of its profile log-likelihood.

    The interval is shaded. It holds the values where the curve is under the dashed line, and has no
    end on a side where the curve levels off below that.
    """
    if not isinstance(profile, ProfileLikelihood):
        raise TypeError(f"expected what jl.profile returns, not {type(profile).__name__}")
    require_one(profile, "a picture")
    layout, cut = profile.profiled, normal_quantile(level) ** 2
    if not 0 < layout.size <= _MOST_PANELS:
        raise ValueError(
            f"{layout.size} parameters were profiled, and from 1 to {_MOST_PANELS} can be drawn"
        )
    pieces = 2 * profile.curves.distances.shape[-1] - 2
    piece, share = (
        jnp.repeat(jnp.arange(pieces), _POINTS),
        jnp.tile(jnp.linspace(0, 1, _POINTS), pieces),
    )

    def curve(curves: Curves) -> tuple[jax.Array, jax.Array]:
        cubic = signed_roots(curves, 1)
        return cubic.place(piece, share), cubic.value(piece, share) ** 2

    free, deviances = jax.vmap(curve)(profile.curves)
    values = np.asarray(jax.vmap(layout.constrain, 1, 1)(free))
    ends, estimates = all_ends(profile, level), layout.pack(profile.params)
    columns = next(n for n in (3, 2, 4, 1) if layout.size % n == 0)
    axes = panels(ax, layout.size // columns, columns)
    for k, panel in enumerate(axes):
        shown = _worth_showing(np.asarray(deviances[k]))
        along = values[k, shown]
        panel.plot(along, deviances[k, shown])
        panel.axvspan(*np.clip(ends[:, k], along.min(), along.max()), color="0.9", zorder=0)
        panel.axhline(cut, color="black", linestyle="--", linewidth=1)
        if along.min() <= estimates[k] <= along.max():
            panel.plot(estimates[k], 0, "o", color="C0", clip_on=False)
        if layout.on_log_scale[k] and along.max() > 20 * along.min() > 0:
            panel.set_xscale("log")
        panel.margins(x=0)
        panel.set(
            xlabel=escape_math(layout.labels[k]), ylabel="deviance", ylim=(0, max(10, cut + 1))
        )
        set_title(panel, f"{100 * level:g}% interval: {ends[0, k]:.3g} to {ends[1, k]:.3g}")
    return axes


def _worth_showing(deviances: np.ndarray) -> np.ndarray:
    """Leave out the far part of a plateau, which would squeeze all the rest."""
    changes = [np.abs(deviances - end) > 2e-3 for end in deviances[[0, -1]]]
    shown = np.maximum.accumulate(changes[0]) & np.maximum.accumulate(changes[1][::-1])[::-1]
    return shown if shown.sum() > 1 else np.ones_like(shown)
