"""Every example in the README, the manual and the notebooks runs."""

import json
import re
import shlex
from pathlib import Path

import jax
import make_api
import numpy as np
import pytest
import reference as ref

import jaxlattice as jl
from jaxlattice.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED = sorted(ROOT.glob("tests/promises/release-*/manual/*.txt"))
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
    "page",
    [pytest.param(page, id=page.name) for page in PAGES if blocks(page, "python")]
    + [pytest.param(page, id=f"{page.parts[-3]}-{page.stem}") for page in RELEASED],
)
@pytest.mark.extended
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXLATTICE_CACHE", "")
    run(blocks(page, "python"), page.name)
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(shlex.split(line.removeprefix("$ jaxlattice"))) == 0


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_notebooks_are_stored_with_small_outputs(notebook):
    code = [c for c in json.loads(notebook.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    kinds = {output["output_type"] for cell in code for output in cell["outputs"]}
    assert kinds
    assert "error" not in kinds
    assert notebook.stat().st_size < 400_000


@pytest.mark.extended
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_notebooks_run_at_a_reduced_size(notebook, monkeypatch):
    if "case-studies" in notebook.name:
        monkeypatch.setenv("JAXLATTICE_DATA", str(ref.data_file("").resolve()))
    monkeypatch.chdir(notebook.parent)
    monkeypatch.setenv("JAXLATTICE_QUICK", "1")
    if "likelihood" in notebook.name:
        pytest.importorskip("numpyro")
    names = run(cells(notebook), notebook.name)
    assert names["QUICK"]
    if "new-spectrum" in notebook.name:
        error, spectra = names["error"], names["spectra"]
        assert error(spectra["network"]) < error(spectra["smoothed, default"])
    if "likelihood" in notebook.name:
        for name, value in names["fit"].params.items():
            assert names["samples"][name].min() < value < names["samples"][name].max()
            assert abs(np.exp(names["weights"][name]) - value) < names["fit"].stderr[name] / 10


@pytest.mark.slow
def test_indirect_inference_removes_most_of_the_bias():
    names = run(cells(ROOT / "notebooks/4-derivatives.ipynb"), "derivatives")
    assert abs(names["left"]) < 0.2 * abs(names["bias"])


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    names = {*jl.__all__, *jl.models.__all__, *jl.plot.__all__}
    assert not {name for name in names if not re.search(rf"`(jl\.)?{name}\b", text)}


def test_the_reference_is_that_of_the_docstrings():
    assert make_api.PAGE.read_text("utf-8") == make_api.page(), "run `make docs`"


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    ]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]
