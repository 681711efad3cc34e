"""The rules of docs/architecture.md."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import make_api
import pytest

import jaxlattice as jl
from jaxlattice.models.raw_spectrum import RawSpectrum

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
LAYERS = """numerics labels lattice trends models spectral simulation optimize quasi_likelihood
    gaussian statistics inference estimators kriging filling montecarlo tiles io plot cli""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("jaxlattice/*/**/*.py")
}


def imports(tree):
    """Return the package's modules that are imported anywhere, even for annotations alone."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {name for name in found if name.split(".")[0] == "jaxlattice"}


def test_imports_point_only_up_the_layout():
    for name, tree in MODULES.items():
        own = LAYERS.index(name.split(".")[1])
        for other in imports(tree):
            # The top of the package imports every folder but the command line.
            layer = "plot" if other == "jaxlattice" else other.split(".")[1]
            if not (layer == "tiles" and takes_fields_in(name)):
                assert LAYERS.index(layer) <= own, (name, other)


def takes_fields_in(name):
    """Return whether a module is the way in for a field, and so may hand it to the tiles."""
    public = {getattr(getattr(jl, member), "__module__", None) for member in jl.__all__}
    return name in {*public, "jaxlattice.statistics.intake"}


def test_every_folder_says_what_belongs_in_it():
    folders = {".".join(name.split(".")[:-1]) for name in MODULES}
    assert not [name for name in folders if not ast.get_docstring(MODULES[f"{name}.__init__"])]
    assert not {*LAYERS} & {name for name in jl.__all__ if callable(getattr(jl, name))}


def test_the_page_and_the_tests_have_the_folders_of_the_package():
    assert {name.split(".")[1] for name in MODULES} == set(LAYERS)
    assert re.findall(r"`(\w+)/`", PAGE.split("## The folders")[1].split("##")[0]) == LAYERS
    assert [layer for layer in LAYERS if not list(ROOT.glob(f"tests/{layer}/test_*.py"))] == []


def test_the_page_names_files_that_exist():
    files = re.findall(r"`(\w+/[\w/]+\.py)`", PAGE)
    assert files
    assert not [
        f for f in files if not any((top / f).exists() for top in (ROOT, ROOT / "jaxlattice"))
    ]


def test_no_imports_form_a_circle():
    graph = {name: imports(tree) & MODULES.keys() for name, tree in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_nothing_reaches_into_underscored_members():
    reaches = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.match("_(?!_|replace$|asdict$)", node.attr)
        and ast.unparse(node.value) != "self"
    ]
    assert not reaches


def test_the_page_shows_the_whole_interface():
    names = [name for name in make_api.INTERNAL | {*vars(RawSpectrum)} if not name.startswith("_")]
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", PAGE)]


@pytest.mark.parametrize("module", [jl, jl.models, jl.plot], ids=lambda module: module.__name__)
def test_public_signatures_say_what_they_take(module):
    values = [getattr(module, name) for name in module.__all__]
    for kind in [*filter(inspect.isclass, values), *make_api.RESULTS]:
        public = lambda name: not name.startswith("_") and name not in make_api.INTERNAL
        values += [v for name, v in vars(kind).items() if public(name) or name == "__call__"]
    functions = list(filter(inspect.isfunction, values))
    assert functions
    assert not [
        fn.__qualname__ for fn in functions if re.search(r"\bAny\b", str(inspect.signature(fn)))
    ]


def dotted_names(tree):
    """Return all that a module imports, and every chain of attributes in it."""
    names = {ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names |= {prefix + alias.name for alias in node.names}
    return names


def modules_that_use(pattern):
    uses = lambda tree: any(re.search(pattern, name) for name in dotted_names(tree))
    return [name for name, tree in MODULES.items() if uses(tree)]


def test_one_module_has_all_that_is_unstable_in_jax():
    unstable = r"^jax\.(core|extend|interpreters|experimental|make_jaxpr)\b|\.(jaxpr|eqns)$"
    assert modules_that_use(unstable) == ["jaxlattice.numerics.unstable"]


def test_only_the_command_line_changes_the_process():
    changes = r"^gc\b|^ctypes\b|^jax\.config\.update|^os\.(environ\.(setdefault|update)|putenv)"
    assert sorted(modules_that_use(changes)) == ["jaxlattice.cli.cache", "jaxlattice.cli.main"]
