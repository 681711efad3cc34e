"""Write api.md from the docstrings. `make docs` runs this; a test fails if the page is stale."""

import ast
import enum
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator
from operator import attrgetter
from pathlib import Path

import jaxlattice as jl
from jaxlattice import CrossValidation, Filled, SavedStudy
from jaxlattice.lattice import aliases
from jaxlattice.models.raw_spectrum import RawSpectrum

PAGE = Path(__file__).with_name("api.md")
OPENING = """# API reference

What this page lists is public, and stays so in every later release. All names are reached through
`import jaxlattice as jl`. The text is that of the docstrings, so `help(jl.krige)` shows it too.
[Methods](methods.md) has the formulas, and [Types of arguments](#types-of-arguments) says what a
name such as `FieldLike` accepts."""

# The types that functions return. A user calls the constructors of only the other classes.
RESULTS = (
    *(jl.Model, jl.Spectrum, jl.ParametricSpectrum, jl.Autoregression, jl.SmoothedPeriodogram),
    *(jl.Fit, jl.Likelihood, jl.Trend, jl.RandomEffects, jl.OrderSelection, jl.GoodnessOfFit),
    *(
        jl.HypothesisTest,
        jl.ProfileLikelihood,
        jl.Prediction,
        Filled,
        CrossValidation,
        jl.Study,
        SavedStudy,
    ),
    *(jl.FilledVariables, jl.Coherence, jl.Sweep, jl.Grid, jl.Status),
)
SECTIONS = {
    "Defining a model": "from_density from_transfer from_covariance Real Positive Interval "
    "Covariance",
    "The catalogue": " ".join(f"models.{name}" for name in jl.models.__all__),
    "Statistics": "fourier_frequencies autocovariance variogram periodogram truncated_periodogram "
    "cross_periodogram coherence",
    "Estimators": "fit vecchia maximum_likelihood whittle modified_whittle GridSearch "
    "debiased_whittle weighted_least_squares yule_walker minimum_contrast fisher_scoring",
    "Spectra without a model": "ar_spectrum select_ar_order smoothed_periodogram factorize",
    "Inference": "profile likelihood residuals compare goodness_of_fit wald_test "
    "likelihood_ratio_test Estimate efficient_regression hac_covariance",
    "Prediction and simulation": "fill krige forecast predict cross_validate simulate "
    "simulate_conditional",
    "Monte Carlo": "replicate monte_carlo sweep read_study",
    "Data": "read_grid write_grid grid_points",
    "Pictures": " ".join(f"plot.{name}" for name in jl.plot.__all__),
    "Results": " ".join(kind.__name__ for kind in RESULTS),
}
OPERATORS = ("__call__", "__add__", "__mul__")
# The package's own interface, which architecture.md describes.
INTERNAL = {*vars(RawSpectrum), "family", "layout", "scale", "bind", "allows", "canonical"} - {
    "ndim",
    "variables",
}
INTERNAL |= {"details", "plane", "notes", "source", "metadata", "terms", "centres", "freedom"}
INTERNAL |= {"flat_params", "penalty", "is_forecast", "snapshot"}
INTERNAL |= {"had_covariates", "normal", "report", "setup", "has_derivatives", "covariances_at"}
INTERNAL |= {"tree_flatten_with_keys", "tree_unflatten", "curves", "mixture", "profiled", "box"}
INTERNAL |= {"rank", "designs", "order_of_keys", "notice", "layers"}
INTERNAL |= {"indices", "holds_zero", "requirement", "pack", "unpack"}
INTERNAL |= {"adjustment", "with_trend", "inflations", "heritabilities"}


def prose(text: str) -> str:
    """Return the text on one line, with what Markdown would read as markup escaped."""
    parts = re.split(r"(`[^`]*`)", " ".join(text.split()))
    # An underscore inside a word is no markup. A code span is left as it is.
    markup = r"[\\*|\[$]|(?<![^\W_])_|_(?![^\W_])"
    parts[::2] = [re.sub(markup, r"\\\g<0>", part).replace("<", "&lt;") for part in parts[::2]]
    # An option that functions share is described once, and the others refer to it.
    shared = rf"(?:(?<=as in )|(?<=those of ))`({'|'.join(jl.__all__)})`"
    return re.sub(shared, lambda found: link(found[1]), "".join(parts))


def fenced(code: str, language: str) -> str:
    # The tests run every block whose language is "python", so these have other names.
    return "\n".join([f"```{language}", textwrap.dedent(code).strip("\n"), "```"])


def entry(text: str) -> str:
    """Return an entry `name: meaning` of a section such as Args as an item of a list."""
    named = re.fullmatch(r"([\w*]+(?:, \w+)*): (.*)", text, re.DOTALL)
    return f"- `{named[1]}`: {prose(named[2])}" if named else prose(text)


def docstring(value: object) -> Iterator[str]:
    """Yield the blocks of a docstring as Markdown."""
    for block in re.split(r"\n\n+(?=\S)", inspect.cleandoc(value.__doc__ or "")):
        first, _, rest = block.partition("\n")
        if first.startswith(">>>"):
            yield fenced(block, "pycon")
        elif re.fullmatch(r"[A-Z]\w+:", first) and rest.startswith(" "):
            yield "**" + first.removesuffix(":").replace("Args", "Arguments") + "**"
            yield "\n".join(map(entry, re.split(r"\n+(?=\S)", textwrap.dedent(rest))))
        elif first.startswith("- "):
            yield "\n".join(map(prose, re.split(r"\n(?=- )", block)))
        else:
            for is_text, lines in itertools.groupby(block.split("\n"), lambda line: line[:1] > " "):
                text = "\n".join(lines)
                yield prose(text) if is_text else fenced(text, "text")


def annotation(node: ast.expr) -> str:
    is_quoted = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return node.value if is_quoted else ast.unparse(node)


def signature(name: str, function: Callable[..., object]) -> str:
    """Return the call with its annotations as the source spells them, not as the unions behind."""
    source = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    nodes = (node for node in ast.walk(source.args) if isinstance(node, ast.arg))
    types = {node.arg: annotation(node.annotation) for node in nodes if node.annotation}
    arguments = []
    for key, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        if key != "self":
            arguments.append(f"{stars}{key}: {types[key]}{default}")
    returns = annotation(source.returns)
    arrow = "" if returns == "None" else f" -> {returns}"
    call = f"{name}({', '.join(arguments)}){arrow}"
    if len(call) > 80:
        call = "\n".join([f"{name}(", *(f"    {argument}," for argument in arguments), f"){arrow}"])
    return fenced(call.replace("'", '"'), "py")


def members(kind: type) -> Iterator[str]:
    """Yield what a result has, apart from what its docstring or a public base class describes."""
    found = dict.fromkeys(inspect.get_annotations(kind)) | vars(kind)
    found |= getattr(kind, "__members__", {})
    if kind is jl.Spectrum:
        found["ndim"] = kind.ndim
    attributes, methods = [], []
    for name, value in found.items():
        if name not in OPERATORS and (name.startswith("_") or name in INTERNAL):
            continue
        if inspect.isfunction(value):
            label = f"{kind.__name__}.{name}"
            methods += [f"#### `{label}`", signature(label, value), *docstring(value)]
        elif isinstance(value, enum.Enum):
            attributes.append(f"- `{name}` = {value.value}: {prose(value.message)}.")
        elif not re.search(rf"^ +{name}:", kind.__doc__, re.MULTILINE):
            meaning = inspect.getdoc(value) if hasattr(value, "__get__") else None
            attributes.append(f"- `{name}`: {prose(meaning)}" if meaning else f"- `{name}`")
    if attributes:
        yield "**Other attributes**" if "Attributes:" in kind.__doc__ else "**Attributes**"
        yield "\n".join(attributes)
    if kind.__base__ in RESULTS:
        yield f"It also has the members of {link(kind.__base__.__name__)}."
    yield from methods


def heading(name: str) -> str:
    # The word keeps the anchor of `Fit` apart from that of `fit`.
    return f"class `{name}`" if inspect.isclass(attrgetter(name)(jl)) else f"`{name}`"


def anchor(title: str) -> str:
    """Return the target that both GitHub and MkDocs give a heading."""
    return "#" + re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")


def link(name: str) -> str:
    return f"[`{name.rpartition('.')[2]}`]({anchor(heading(name))})"


def describe(name: str) -> Iterator[str]:
    value = attrgetter(name)(jl)
    yield f"### {heading(name)}"
    if value not in RESULTS:
        yield signature(f"jl.{name}", value.__init__ if inspect.isclass(value) else value)
    yield from docstring(value)
    if value in (*RESULTS, jl.Estimate):
        yield from members(value)


def argument_types() -> Iterator[str]:
    for first, second in itertools.pairwise(ast.parse(inspect.getsource(aliases)).body):
        if isinstance(first, ast.AnnAssign) and isinstance(second, ast.Expr):
            yield f"- `{first.target.id}`: {prose(second.value.value)}"


def page() -> str:
    index, body = ["| Subject | Names |", "|---|---|"], []
    for title, names in SECTIONS.items():
        index.append(f"| [{title}]({anchor(title)}) | {', '.join(map(link, names.split()))} |")
        body += [f"## {title}", *itertools.chain.from_iterable(map(describe, names.split()))]
    body += ["## Types of arguments", "\n".join(argument_types())]
    return "\n\n".join(filter(None, [OPENING, "\n".join(index), *body])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
