"""Fields stored as tables with one line for each cell."""

from pathlib import Path

import numpy as np


def read_cells(path: str | Path, value: str) -> np.ndarray:
    """Return the column `value` of a CSV file on the grid of its columns `row` and `col`."""
    import pandas as pd

    table = pd.read_csv(path)
    if missing := [name for name in ("row", "col", value) if name not in table]:
        raise ValueError(f"{path} has no column {missing[0]!r}; it has {', '.join(table.columns)}")
    if table.duplicated(["row", "col"]).any():
        raise ValueError(f"{path} lists a cell twice")
    grid = table.pivot(index="row", columns="col", values=value)
    span = lambda labels: range(labels.min(), labels.max() + 1)
    return grid.reindex(index=span(grid.index), columns=span(grid.columns)).to_numpy(float)
