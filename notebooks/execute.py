"""Run notebooks at full size and store their outputs: python notebooks/execute.py [NOTEBOOK...]."""

import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent
# Coarse pictures keep a notebook small.
PICTURES = "--InlineBackend.print_figure_kwargs={'dpi': 56, 'bbox_inches': 'tight'}"


def execute(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    metadata = dict(notebook.metadata)
    nbclient.execute(
        notebook, cwd=str(FOLDER), timeout=None, record_timing=False, extra_arguments=[PICTURES]
    )
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # The error stream holds progress bars, and the paths of this machine.
            for output in filter(lambda output: output.get("name") == "stderr", cell.outputs):
                print(output.text, file=sys.stderr)
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(FOLDER.glob("*.ipynb")):
        execute(Path(name))
