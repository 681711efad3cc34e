"""Writing fields with their coordinates."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxlattice.io.grid import Grid
from jaxlattice.numerics.files import write_atomically

SUFFIXES = (".csv", ".tsv", ".npz")


def as_text(name: str) -> str:
    """Return a user's text so that a spreadsheet does not run it as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_fields(path: Path, grid: Grid, fields: dict[str, np.ndarray]) -> None:
    """Write fields on the lattice of `grid`: as a table in long form, or as an archive."""
    names: list[str] = []
    for name in (*grid.axes, *fields):
        while name in names:
            name += "_"
        names.append(name)
    if path.suffix.lower() == ".npz":
        arrays = dict(zip(names, (*grid.coordinates, *fields.values()), strict=True))
        write_atomically(path, lambda file: _write_archive(file, arrays))
        return
    import pandas as pd

    whole = lambda c: (
        c.astype(np.int64)
        if c.dtype.kind == "f" and (c == c.round()).all() and abs(c).max() < 2**53
        else c
    )
    columns = (*np.meshgrid(*map(whole, grid.coordinates), indexing="ij"), *fields.values())
    table = pd.DataFrame({i: np.ravel(column) for i, column in enumerate(columns)})
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    header = [as_text(name) for name in names]
    write_atomically(
        path, lambda file: table.to_csv(file, sep=separator, index=False, header=header)
    )


def _write_archive(file: IO[bytes], arrays: dict[str, np.ndarray]) -> None:
    # `np.savez` takes the names as keywords, and a user's column may be called `file`.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
