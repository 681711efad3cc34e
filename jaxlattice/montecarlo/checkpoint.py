"""Resuming a study, and refusing to resume another."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.montecarlo import storage
from jaxlattice.montecarlo.study import is_fit, path_name
from jaxlattice.numerics.linalg import working_dtype

# The first replications are run again and compared. Counts and flags often agree by chance, so
# results with no real numbers need more of them.
_WITNESSES = {True: 32, False: 2048}
SECONDS_BETWEEN_SAVES = (1.0, 60.0)


class Checkpoint:
    """A folder of saved replications. Only the first process touches it.

    Code cannot be compared across releases, so an estimator is known by what it does: by the
    structure of its results, and by their values in the first replications. `design` must match
    too. `notes` may be reworded by any release, and only help to explain a mismatch.
    """

    def __init__(
        self, path: Any, key: Array, result: Any, design: dict[str, Any], notes: dict[str, str]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {path!r}")
        self.folder, self.structure = Path(path), jax.tree.structure(result)
        self.owner = jax.process_index() == 0
        self.saved, self.began, self.last_save = 0, 0.0, 0.0
        words = np.asarray(jax.random.key_data(key)).tolist()
        design = {
            "key": [str(jax.random.key_impl(key)), *words],
            "precision": working_dtype().name,
        } | design
        results = {
            f"{number} {path_name(path)}".strip(): f"{leaf.dtype}{list(leaf.shape)}"
            for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(result))
        }
        for path, node in jax.tree.leaves_with_path(result, is_leaf=is_fit):
            if is_fit(node):
                facts = [node.method, node.model.name, *map(": ".join, node._details)]
                notes = notes | {f"estimator {path_name(path)}".strip(): "; ".join(facts)}
        description = {"design": design, "results": results, "notes": notes}
        self.description = json.loads(json.dumps(description, default=lambda array: array.tolist()))
        self.manifest: dict[str, Any] | None = None

    def resume(self, leaves: list[np.ndarray], rerun: Callable[[int], list[np.ndarray]]) -> int:
        """Fill `leaves` with the saved replications and return their number."""
        self.began = self.last_save = time.monotonic()
        self.saved = _on_first_process(lambda: self._read(leaves))
        if not self.saved:
            return 0
        if jax.process_count() > 1:
            for leaf in leaves:
                leaf[: self.saved] = _broadcast(leaf[: self.saved])
        count = min(
            self.saved,
            _WITNESSES[any(len(np.unique(leaf[: min(self.saved, 32)])) > 16 for leaf in leaves)],
        )
        fresh = rerun(count)
        _on_first_process(lambda: self._compare([leaf[:count] for leaf in leaves], fresh))
        return self.saved

    def is_due(self) -> bool:
        """Return whether to save: every fiftieth of the time so far, so that files stay few."""
        now = time.monotonic()
        return now - self.last_save >= np.clip((now - self.began) / 50, *SECONDS_BETWEEN_SAVES)

    def save(self, leaves: list[np.ndarray], done: int) -> None:
        if self.owner and done > self.saved:
            storage.write_chunk(self.folder, leaves, self.saved, done)
        self.saved, self.last_save = done, time.monotonic()

    def _read(self, leaves: list[np.ndarray]) -> int:
        self.manifest = storage.read_manifest(self.folder)
        if self.manifest is None:
            storage.write_manifest(self.folder, self.description)
            return 0
        if differences := self._differences("design"):
            raise self._refusal("another design", differences)
        if differences := self._differences("results"):
            raise self._refusal("another estimator", self._differences("notes") + differences[:3])
        done = storage.read_chunks(self.folder, leaves, len(leaves[0])) if leaves else 0
        # With no values to compare, the notes are all there is to go by.
        if not done and (differences := self._differences("notes")):
            raise self._refusal("another estimator or spectrum", differences)
        return done

    def _differences(self, part: str) -> list[str]:
        assert self.manifest is not None
        there, here = self.manifest[part], self.description[part]
        return [
            f"{'result ' if part == 'results' else ''}{name} is "
            f"{there.get(name, 'absent')} there and {here.get(name, 'absent')} here"
            for name in there | here
            if there.get(name) != here.get(name)
        ]

    def _compare(self, saved: list[np.ndarray], fresh: list[np.ndarray]) -> int:
        # Where a fit fails, it stops at a point that rounding decides.
        failed = np.zeros(len(saved[0]), bool)
        trees = [
            jax.tree.leaves(jax.tree.unflatten(self.structure, side), is_fit)
            for side in (saved, fresh)
        ]
        for old, new in zip(*trees, strict=True):
            if is_fit(old):
                failed |= ((old.status != 0) & (new.status != 0)).reshape(len(failed), -1).any(1)
        compared = np.flatnonzero(~failed | failed.all())
        for name, old, new in zip(self.description["results"], saved, fresh, strict=True):
            if len(wrong := np.argwhere(~_agree(old[compared], new[compared]))):
                place = (compared[wrong[0, 0]], *wrong[0, 1:])
                values = (
                    f"in replication {place[0]}, result {name} is {old[place]} there and "
                    f"{new[place]} here"
                )
                raise self._refusal(
                    "another estimator or spectrum", [*self._differences("notes"), values]
                )
        return 0

    def _refusal(self, what: str, differences: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.folder} comes from {what}: {'; '.join(differences)}. It is "
            "left as it was; name another folder for this study"
        )


def _agree(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return where two runs agree, allowing for the rounding of other hardware."""
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old == new
    tolerance = 1e-6 if jnp.finfo(old.dtype).bits == 64 else 1e-3
    old, new = old.astype(complex), new.astype(complex)
    size = np.abs(old[np.isfinite(old)]).mean() if np.isfinite(old).any() else 0
    return np.isclose(old, new, rtol=tolerance, atol=tolerance * size, equal_nan=True)


def _on_first_process(work: Callable[[], int]) -> int:
    """Do `work` on the first process, and share its count or its failure with the others."""
    if jax.process_count() == 1:
        return work()
    outcome = -1
    try:
        outcome = work() if jax.process_index() == 0 else 0
    finally:
        outcome = int(_broadcast(np.int32(outcome)))
    if outcome < 0:
        raise ValueError("the first process could not use the checkpoint; its error says why")
    return outcome


def _broadcast(array: Any) -> np.ndarray:
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(array)
