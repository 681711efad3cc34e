"""Write api.md from the docstrings. `make docs` runs this; a test fails if the page is stale."""

import ast
import dataclasses
import inspect
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxlattice as jl
from jaxlattice.estimators.ar_spectrum import OrderSelection
from jaxlattice.estimators.likelihood import Likelihood
from jaxlattice.filling.result import Filled
from jaxlattice.inference.goodness_of_fit import GoodnessOfFit
from jaxlattice.kriging.result import Prediction
from jaxlattice.kriging.scores import CrossValidation
from jaxlattice.labels.grid import Grid
from jaxlattice.lattice import aliases
from jaxlattice.models.kernel import Kernel
from jaxlattice.models.model import ParametricSpectrum
from jaxlattice.montecarlo.saved import SavedStudy
from jaxlattice.spectral.autoregression import Autoregression
from jaxlattice.spectral.smoothing import SmoothedPeriodogram
from jaxlattice.trends.result import Trend

PAGE = Path(__file__).with_name("api.md")
OPENING = """# API reference

What this page lists is public, and stays so in every later release. Each docstring has the
formula, the source and the options: try `help(jl.krige)`. A random key comes first, and options are
keyword-only. `make docs` writes this page from the docstrings."""

SECTIONS = {
    "Defining a model": (jl, "from_density from_transfer from_covariance Real Positive Interval"),
    "The catalogue, `jl.models`": (jl.models, " ".join(jl.models.__all__)),
    "Statistics": (
        jl,
        "fourier_frequencies autocovariance variogram periodogram truncated_periodogram",
    ),
    "Estimators": (
        jl,
        "fit vecchia maximum_likelihood whittle modified_whittle GridSearch "
        "debiased_whittle weighted_least_squares yule_walker fisher_scoring",
    ),
    "Spectra without a model": (jl, "ar_spectrum select_ar_order smoothed_periodogram factorize"),
    "Inference": (jl, "likelihood residuals compare goodness_of_fit hac_covariance"),
    "Prediction and simulation": (
        jl,
        "fill krige forecast predict cross_validate simulate simulate_conditional",
    ),
    "Monte Carlo": (jl, "replicate monte_carlo read_study"),
    "Data": (jl, "read_grid write_grid grid_points"),
    "Pictures, `jl.plot`": (jl.plot, " ".join(jl.plot.__all__)),
}
RESULTS = (
    *(jl.Model, jl.Spectrum, ParametricSpectrum, Autoregression, SmoothedPeriodogram, jl.Fit),
    *(
        Likelihood,
        Trend,
        OrderSelection,
        GoodnessOfFit,
        Prediction,
        Filled,
        CrossValidation,
        jl.Study,
        SavedStudy,
        Grid,
        jl.Status,
    ),
)
# The package's own interface, which architecture.md describes.
INTERNAL = {*vars(Kernel), "family", "layout", "scale", "bind", "allows", "canonical"} - {"ndim"}
INTERNAL |= {"details", "plane", "notes", "source", "metadata", "terms", "centres", "freedom"}
INTERNAL |= {"flat_params", "penalty", "is_forecast", "snapshot"}
INTERNAL |= {"had_covariates", "normal", "account", "setup"}


def opening(value: Any) -> str:
    return " ".join(inspect.getdoc(value).split("\n\n")[0].split())


def call(name: str, fn: Any) -> str:
    kept = [p for p in inspect.signature(fn).parameters.values() if p.name != "self"]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in kept])
    return name + str(bare).replace("'", '"')


def members(kind: type) -> Iterator[str]:
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = {"ndim": None} if kind is jl.Spectrum else {}
    for name in dict.fromkeys([*fields, *own, *vars(kind)]):
        if not name.startswith("_") and not name.isupper() and name not in INTERNAL:
            value = vars(kind).get(name)
            yield f"`{call(name, value) if inspect.isfunction(value) else name}`"


def accepted() -> Iterator[tuple[str, str]]:
    for first, second in itertools.pairwise(ast.parse(inspect.getsource(aliases)).body):
        if isinstance(first, ast.AnnAssign):
            yield f"`{first.target.id}`", " ".join(second.value.value.split())


def table(title: str, heads: list[str], rows: Any) -> str:
    line = lambda cells: "| " + " | ".join(re.sub(r"\|", r"\\|", cell) for cell in cells) + " |"
    return "\n".join([f"## {title}", "", line(heads), "|---" * len(heads) + "|", *map(line, rows)])


def page() -> str:
    parts = [OPENING]
    for title, (module, names) in SECTIONS.items():
        values = {name: getattr(module, name) for name in names.split()}
        rows = [(f"`{call(name, value)}`", opening(value)) for name, value in values.items()]
        parts.append(table(title, ["Call", "Does"], rows))
    rows = [(f"`{kind.__name__}`", opening(kind), ", ".join(members(kind))) for kind in RESULTS]
    parts.append(table("Results", ["Type", "Is", "Has"], rows))
    parts.append(table("What the signatures accept", ["Annotation", "Accepts"], accepted()))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
