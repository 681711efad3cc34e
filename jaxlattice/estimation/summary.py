"""A fit as a table of text."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from jaxlattice.lattice.options import format_shape, normal_quantile
from jaxlattice.lattice.status import Status
from jaxlattice.models.model import describe_params
from jaxlattice.numerics.text import Text, align, format_number
from jaxlattice.numerics.tracing import is_traced

if TYPE_CHECKING:
    from jaxlattice.estimation.fit import Fit


def summarize(fit: Fit, level: float) -> Text:
    """Return the text of `Fit.summary`."""
    if is_traced(fit) or np.ndim(fit.status):
        raise ValueError(
            "summary() takes one finished fit; call it outside jit, and pick one fit of a batch "
            "with jax.tree.map(lambda leaf: leaf[i], fits)"
        )
    status = Status(int(fit.status))
    facts = [
        ("Model", fit.model.name),
        *([("Fixed", describe_params(fit.model.fixed))] if fit.model.fixed else []),
        ("Lattice", format_shape(fit.shape)),
        ("No. observations", str(int(fit.nobs))),
        *fit._details,
    ]
    for label, value in (
        ("Log-likelihood", fit.log_likelihood),
        ("AIC", fit.aic),
        ("BIC", fit.bic),
    ):
        facts += [] if value is None else [(label, f"{float(value):.3f}")]
    facts.append(("Status", "converged" if status == Status.OK else status.name))

    quantile, tail = normal_quantile(level), (1 - level) / 2
    rows = [["", "coef", "std err", "z", "P>|z|", f"[{tail:.4g}", f"{1 - tail:.4g}]"]]
    values = np.hstack([*map(np.ravel, fit.params.values()), fit.trend.coefficients])
    errors = np.hstack([*map(np.ravel, fit.stderr.values()), fit.trend.stderr])
    names = (*fit.names, *fit.trend.names)
    for name, coef, error in zip(names, values.tolist(), errors.tolist(), strict=True):
        z = coef / error if error else math.nan
        numbers = (coef, error, coef - quantile * error, coef + quantile * error)
        cells = [format_number(number, error) for number in numbers]
        test = [f"{z:.2f}", f"{math.erfc(abs(z) / math.sqrt(2)):.3f}"]
        rows.append([name, *cells[:2], *test, *cells[2:]])

    header, *table = align(rows)
    width, count = len(header), len(fit.names)
    lines = [fit.method.center(width).rstrip(), "=" * width]
    lines += [f"{label + ':':<18}{text}" for label, text in facts]
    lines += ["=" * width, header, "-" * width, *table[:count]]
    lines += ["-" * width, *table[count:]] if table[count:] else []
    lines.append("=" * width)
    if status != Status.OK:
        lines += textwrap.wrap(f"Warning: {status.message}.", width)
    return Text("\n".join(lines))
