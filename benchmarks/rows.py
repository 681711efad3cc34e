"""A row of the table that speed.py prints, and the processes that measure it."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LENGTH = 10.0
PEER_PYTHON = sys.executable


class Row(NamedTuple):
    """A positive target is the least speed-up, and a negative one the most cost, if finite."""

    work: str
    beside: str
    ours: float
    theirs: float
    target: float
    compilation: float = 0.0
    unit: str = "s"


def peer(task: str, x: Any) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, x=x, length=LENGTH)
        subprocess.run(
            [PEER_PYTHON, Path(__file__).with_name("peers.py"), task, source, target],
            check=True,
            stdout=sys.stderr,
        )
        with np.load(target) as result:
            return float(result["seconds"]), result["result"]


def python(code: str) -> str:
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def check_out(commit: str, folder: Path) -> None:
    """Put the package into `folder`, as it was at a commit."""
    command = ["git", "archive", commit, "jaxlattice"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def duration(seconds: float) -> str:
    units = (1, "s"), (1e3, "ms"), (1e6, "µs")
    factor, unit = next((pair for pair in units if seconds * pair[0] >= 1), units[-1])
    return f"{seconds * factor:.3g} {unit}"


def describe(row: Row) -> str:
    amount = lambda value: duration(value) if row.unit == "s" else f"{value:,.0f} {row.unit}"
    if row.target > 0:
        ratio, target = f"{row.theirs / row.ours:,.1f}× faster", f"{row.target}×"
        met = row.theirs / row.ours >= row.target
    else:
        ratio, target = f"{row.ours / row.theirs:.1f}× as much", f"at most {-row.target}×"
        met = row.ours / row.theirs <= -row.target
    compilation = f"{row.compilation:.1f} s" if row.compilation else ""
    cells = (
        row.work,
        amount(row.ours),
        f"{row.beside}: {amount(row.theirs)}",
        ratio,
        target + ("" if met else ", missed") if np.isfinite(row.target) else "",
        compilation,
    )
    return f"| {' | '.join(cells)} |"
