"""Run the manual's examples, and store what they print and draw: make examples [PAGES=...].

A `text` block right after an example holds its output, and a picture right after either is its
figure. The tests run the same examples through `run_page`, and store nothing.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from PIL import Image

from jaxlattice.cli.main import main

FOLDER = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"^```(?P<language>python|console)\n(?P<source>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\n]*\]\((?P<picture>pictures/[\w-]+\.png)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


def run_page(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Run the examples in order, in the current folder, and yield each with what it printed."""
    names = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if example["language"] == "python":
                exec(compile(example["source"], page.name, "exec"), names)
            else:
                for line in example["source"].splitlines():
                    if main(shlex.split(line.removeprefix("$ jaxlattice"))):
                        raise RuntimeError(f"{page.name}: `{line}` failed")
        yield example, printed.getvalue()


def store_picture(target: Path) -> None:
    """Store the open figure, unless a command has already drawn a file of that name."""
    drawn = Path(target.name)
    if not drawn.exists():
        plt.savefig(drawn, dpi=90, bbox_inches="tight")
    plt.close("all")
    # A palette makes the file about a third of the size.
    with Image.open(drawn) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def refresh(page: Path) -> None:
    old, new, copied = page.read_text("utf-8"), "", 0
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for example, printed in run_page(page):
            if example["output"] is not None:
                lines = "".join(line.rstrip() + "\n" for line in printed.splitlines())
                new += old[copied : example.start("output")] + lines
                copied = example.end("output")
            if example["picture"]:
                store_picture(FOLDER / example["picture"])
    if copied:
        page.write_text(new + old[copied:], "utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    os.environ["JAXLATTICE_CACHE"] = ""
    plt.switch_backend("Agg")
    for name in sys.argv[1:] or sorted(FOLDER.glob("*.md")):
        print(name, flush=True)
        refresh(Path(name).resolve())
