"""Taking a fit's field and trend in again, since a fit does not hold them."""

from typing import Any

from jaxlattice.inference.result import Fit
from jaxlattice.lattice.aliases import FieldLike, MaskLike, TrendLike
from jaxlattice.lattice.field import Field
from jaxlattice.models.spectrum import require_one_variable
from jaxlattice.trends.design import Design, take_field_and_trend


def require_stationary(fit: Fit) -> Fit:
    """Refuse a fit whose spectrum is not all of its covariance."""
    if fit.random is not None:
        raise ValueError(
            f"the fit has random effects ({', '.join(fit.random.names)}), which this would ignore. "
            "fit.random.effects predicts them. To go on with the model of the errors alone, pass "
            "fit.spectrum, and put those factors into trend="
        )
    return fit


def trend_of_fit(fit: Fit, trend: Any) -> Any:
    """Return the `trend=` that repeats a fit's. `trend` is None, or has its covariates again."""
    kind, names = require_stationary(fit).setup.trend, [term.name for term in fit.trend.terms]
    if kind != "covariates":
        if trend is not None and not (isinstance(trend, str) and trend == kind):
            raise ValueError(
                f"the fit has the trend {kind!r}, so leave trend= out; for another, "
                "pass fit.spectrum"
            )
        return kind
    if trend is None or isinstance(trend, str):
        listed = ", ".join(names or fit.trend.names[1:])
        raise ValueError(f"a fit does not hold its covariates ({listed}); pass them as trend=")
    if names and hasattr(trend, "keys"):
        keys = {str(key): key for key in trend.keys()}  # noqa: SIM118
        if absent := [name for name in names if name not in keys]:
            raise ValueError(f"the fit has the covariate {absent[0]!r}, and trend= lacks it")
        if others := [key for key in keys if key not in names]:
            raise ValueError(f"trend= has {others[0]!r}, and the fit has only {', '.join(names)}")
        return {name: trend[keys[name]] for name in names}
    return trend


def retake_field(
    fit: Fit, x: FieldLike, mask: MaskLike | None, trend: TrendLike | None
) -> tuple[Field, Design]:
    """Check that a field and a trend, by default the fit's own, can be those of this fit."""
    require_one_variable(require_stationary(fit).model.variables)
    if trend is None or fit.trend.terms:
        trend = trend_of_fit(fit, trend)
    field, design = take_field_and_trend(x, trend, fit.model.ndim, gaps=True, mask=mask)
    if (field.shape, design.names(field.shape)) != (fit.shape, fit.trend.names):
        raise ValueError(
            f"the fit is of a field of shape {fit.shape} with the trend {fit.trend.names}, not of "
            f"shape {field.shape} with {design.names(field.shape)}"
        )
    return field, design
