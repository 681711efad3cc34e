"""Every example in the README, the manual and the notebooks runs."""

import ast
import json
import re
import shlex
from pathlib import Path

import jax
import pytest
import reference as ref

import jaxlattice as jl
from jaxlattice.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def run(sources, name):
    names = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        for source in sources:
            exec(compile(source, name, "exec"), names)
    return names


def cells(notebook):
    every = json.loads(notebook.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in every if cell["cell_type"] == "code"]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXLATTICE_CACHE", "")
    run(blocks(page, "python"), page.name)
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(shlex.split(line.removeprefix("$ jaxlattice"))) == 0


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_notebooks_run_at_a_reduced_size(notebook, monkeypatch):
    if "case-studies" in notebook.name:
        monkeypatch.setenv("JAXLATTICE_DATA", str(ref.data_file("").resolve()))
    monkeypatch.chdir(notebook.parent)
    monkeypatch.setenv("JAXLATTICE_QUICK", "1")
    assert run(cells(notebook), notebook.name)["QUICK"]


@pytest.mark.slow
def test_indirect_inference_removes_most_of_the_bias():
    names = run(cells(ROOT / "notebooks/4-derivatives.ipynb"), "derivatives")
    assert abs(names["left"]) < 0.2 * abs(names["bias"])


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    names = {*jl.__all__, *jl.models.__all__, *jl.plot.__all__}
    assert not {name for name in names if not re.search(rf"`(jl\.)?{name}\b", text)}


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    ]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]


def test_imports_point_only_up_the_layout():
    layers = (
        "numerics lattice models spectral simulation estimation prediction montecarlo io plot cli"
    )
    order = layers.split()
    for path in ROOT.glob("jaxlattice/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxlattice."):
                assert order.index(node.module.split(".")[1]) <= order.index(path.parent.name), path
