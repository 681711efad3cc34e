"""`read_study`: a checkpoint's results, with no estimator and no rerun."""

import collections
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlattice.montecarlo.editions import describe_outdated, describe_ranges
from jaxlattice.montecarlo.storage import (
    MANIFEST,
    Manifest,
    blank_leaves,
    first_edition,
    list_chunks,
    read_manifest,
)
from jaxlattice.numerics.alerts import warn

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SavedStudy(Mapping[str, np.ndarray]):
    """The raw results that a checkpoint holds, as `read_study` returns them.

    It is also a mapping: `saved[name]` is `saved.results[name]`.

    Attributes:
        results: NumPy arrays as they were saved, by name, with the replications on axis 0.
        numbers: the number of each replication.
        editions: for each replication, the edition of the study that it belongs to. A study starts
            in edition 0, and enters the next when it is resumed by a release that has corrected
            its standard errors or statuses.
        design: the key, the precision and, from `monte_carlo`, the shape and the true parameters.
        notes: descriptions of the spectrum and the estimators.
    """

    results: dict[str, np.ndarray]
    numbers: np.ndarray
    editions: np.ndarray
    design: dict[str, Any]
    notes: dict[str, str]

    def __repr__(self) -> str:
        return f"SavedStudy({self.replications} replications of {', '.join(self.results)})"

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.results:
            raise KeyError(f"there is no result {name!r}; there are {', '.join(self.results)}")
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    @property
    def replications(self) -> int:
        """The number of replications that were saved."""
        return len(self.numbers)

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas table with a row for each replication and a column for each number."""
        import pandas as pd

        index = pd.Index(self.numbers, name="replication")
        tables = [pd.DataFrame(index=index)]
        for name, values in self.results.items():
            places = np.ndindex(values.shape[1:])
            columns = [f"{name}[{','.join(map(str, at))}]" if at else name for at in places]
            # pandas has no use for bfloat16 and its kin, and float32 holds them exactly.
            values = values.astype(np.float32) if values.dtype.kind == "V" else values
            tables.append(pd.DataFrame(values.reshape(len(index), len(columns)), index, columns))
        return pd.concat(tables, axis=1)


def read_study(folder: str | os.PathLike[str]) -> SavedStudy:
    """Return all the results that a checkpoint holds, by name, without running anything.

    A name is the path to an array in the estimator's result, such as `params/rho`, or
    `plain/stderr/rho` in a dict of fits. A bare array is named `result`. The arrays keep the
    precision that they were saved in, and random keys come as their data.

    It opens the checkpoints of every release. It warns if some replications are missing, or were
    saved before a correction of their standard errors.

    Args:
        folder: the `checkpoint=` of `monte_carlo` or `replicate`. It is only read, so its study may
            still be running.

    >>> import tempfile, jax, jaxlattice as jl
    >>> draw = lambda key: {"pair": jax.random.normal(key, (2,))}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = jl.replicate(jax.random.key(0), draw, 10, checkpoint=folder)
    ...     saved = read_study(folder)
    >>> saved["pair"].shape, list(saved.to_frame())
    ((10, 2), ['pair[0]', 'pair[1]'])
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be the path of a checkpoint, not {folder!r}")
    folder = Path(folder)
    if not folder.exists():
        raise FileNotFoundError(f"there is no checkpoint {folder}")
    if not (folder / MANIFEST).exists():
        raise ValueError(f"{folder} is no checkpoint: that is a folder with a {MANIFEST}")
    manifest = read_manifest(folder)
    assert manifest is not None
    blanks = blank_leaves(folder, manifest)
    parts, numbers, editions = [blanks], [np.zeros(0, int)], [np.zeros(0, int)]
    done, latest = 0, first_edition(manifest)
    for chunk in list_chunks(folder):
        if chunk.stop > done:
            start, edition = max(chunk.start, done), chunk.edition(manifest)
            parts.append([array[start - chunk.start :] for array in chunk.read(blanks)])
            numbers.append(np.arange(start, chunk.stop))
            editions.append(np.full(chunk.stop - start, edition.number))
            done, latest = chunk.stop, max(latest, edition)
    arrays = map(np.concatenate, zip(*parts, strict=True))
    saved = SavedStudy(
        dict(zip(_names(manifest), arrays, strict=True)),
        np.concatenate(numbers),
        np.concatenate(editions),
        manifest["design"],
        manifest["notes"],
    )
    if saved.replications < done:
        absent = describe_ranges(np.setdiff1d(np.arange(done), saved.numbers))
        warn(f"{folder} lacks replications {absent}")
    if (outdated := saved.editions < latest.number).any():
        notice = describe_outdated(saved.numbers[outdated], latest)
        warn(f"in {folder}, {notice}")
    return saved


def _names(manifest: Manifest) -> list[str]:
    """Return the paths of the leaves. Where two are spelled alike, both keep their numbers."""
    entries = list(manifest["results"])
    paths = [entry.partition(" ")[2] or "result" for entry in entries]
    uses = collections.Counter(paths)
    return [path if uses[path] == 1 else entry for path, entry in zip(paths, entries, strict=True)]
