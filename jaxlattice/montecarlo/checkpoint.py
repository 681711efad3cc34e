"""Resuming a study, and refusing to resume another."""

import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlattice.fitting.result import Fit
from jaxlattice.lattice.status import is_sound
from jaxlattice.montecarlo import storage
from jaxlattice.montecarlo.editions import (
    Edition,
    are_cheap,
    corrections_of,
    describe_corrections,
    describe_outdated,
)
from jaxlattice.montecarlo.study import is_fit, path_name
from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.prediction.result import Prediction

# The first replications are run again and compared. Counts and flags often agree by chance, so
# results with no real numbers need more of them.
_WITNESSES = {True: 32, False: 2048}
_MOST_CELLS_TO_RERUN = 2**21
SECONDS_BETWEEN_SAVES = (1.0, 60.0)

Rerun = Callable[[np.ndarray], list[np.ndarray]]


class Checkpoint:
    """A folder of saved replications. Only the first process touches it.

    Code cannot be compared across releases, so an estimator is known by what it does: by the
    structure of its results, and by their values in the first replications. `design` must match
    too. `notes` may be reworded by any release, and only help to explain a mismatch. Where only
    the errors or statuses of fits differ, the study goes on in a new `Edition`.
    """

    def __init__(
        self, path: Any, key: Array, result: Any, design: dict[str, Any], notes: dict[str, str]
    ) -> None:
        self.folder, self.structure = _take_folder(path), jax.tree.structure(result)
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
                facts = [node.method, node.model.name, *map(": ".join, node.details)]
                notes = notes | {f"estimator {path_name(path)}".strip(): "; ".join(facts)}
        description: dict[str, Any] = {"design": design, "results": results, "notes": notes}
        fits = list(filter(is_fit, jax.tree.leaves(result, is_fit)))
        self.edition = Edition(0, corrections_of(fits))
        self.cells = sum(math.prod(fit.shape) for fit in fits)
        description |= {"corrections": self.edition.corrections, "dense_kriging": True}
        self.description = json.loads(json.dumps(description, default=lambda array: array.tolist()))
        self.manifest: dict[str, Any] | None = None
        self.latest = self.edition
        # The number of the edition of each replication that was read.
        self.editions = np.zeros(0, np.int32)

    def resume(self, leaves: list[np.ndarray], rerun: Rerun) -> int:
        """Fill `leaves` with the saved replications and return their number."""
        self.began = self.last_save = time.monotonic()
        self.editions = np.zeros(len(leaves[0]) if leaves else 0, np.int32)
        self.saved = _on_first_process(lambda: self._read(leaves))
        self.editions = self.editions[: self.saved]
        if not self.saved:
            return 0
        if jax.process_count() > 1:
            for leaf in (*leaves, self.editions):
                leaf[: self.saved] = _broadcast(leaf[: self.saved])
        varied = any(len(np.unique(leaf[: min(self.saved, 32)])) > 16 for leaf in leaves)
        # The latest edition tells whether errors have changed again.
        latest = np.flatnonzero(self.editions == self.editions.max())[: _WITNESSES[varied]]
        first = np.arange(min(self.saved, _WITNESSES[varied]))
        numbers = np.union1d(first, latest)
        if _on_first_process(self._is_worth_proving):
            numbers = np.arange(self.saved)
        saved, fresh = [leaf[numbers] for leaf in leaves], rerun(numbers)
        number = _on_first_process(lambda: self._compare(numbers, saved, fresh))
        self.edition = self.edition._replace(number=number)
        return self.saved

    @property
    def _declared(self) -> list[str]:
        """The corrections that this release and the latest saved replications do not share."""
        return sorted({*self.latest.corrections} ^ {*self.edition.corrections})

    def _is_worth_proving(self) -> bool:
        small = self.saved * self.cells <= _MOST_CELLS_TO_RERUN
        return bool(self._declared) and are_cheap(self._declared) and small

    @property
    def notice(self) -> str | None:
        """What has to be said of replications that were saved before a correction."""
        outdated = np.flatnonzero(self.editions != self.edition.number)
        return describe_outdated(outdated, self.edition) if len(outdated) else None

    def is_due(self) -> bool:
        """Return whether to save: every fiftieth of the time so far, so that files stay few."""
        now = time.monotonic()
        return now - self.last_save >= np.clip((now - self.began) / 50, *SECONDS_BETWEEN_SAVES)

    def save(self, leaves: list[np.ndarray], done: int) -> None:
        if self.owner and done > self.saved:
            usual = self.edition == storage.first_edition(self.manifest or self.description)
            storage.write_chunk(
                self.folder, leaves, self.saved, done, None if usual else self.edition
            )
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
        done = self._read_chunks(leaves) if leaves else 0
        # With no values to compare, the notes are all there is to go by.
        if not done and (differences := self._differences("notes")):
            raise self._refusal("another estimator or spectrum", differences)
        return done

    def _read_chunks(self, leaves: list[np.ndarray]) -> int:
        """Fill `leaves` with saved replications, as far as they run without a gap."""
        assert self.manifest is not None
        done, count, editions = 0, len(leaves[0]), []
        for chunk in storage.list_chunks(self.folder):
            if chunk.start <= done < min(chunk.stop, count):
                for leaf, saved in zip(leaves, chunk.read(leaves), strict=True):
                    leaf[done : chunk.stop] = saved[done - chunk.start : count - chunk.start]
                editions.append(chunk.edition(self.manifest))
                self.editions[done : chunk.stop] = editions[-1].number
                done = min(chunk.stop, count)
        first = storage.first_edition(self.manifest)
        self.latest = max(reversed(editions), key=lambda edition: edition.number, default=first)
        if not done and self.latest != self.edition:
            self.edition = self.edition._replace(number=1, change="the study was begun earlier")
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

    def _compare(
        self, numbers: np.ndarray, saved: list[np.ndarray], fresh: list[np.ndarray]
    ) -> int:
        """Refuse other estimates. Return the number of the edition that new replications join."""
        # Where a fit fails, it stops at a point that rounding decides.
        failed = np.zeros(len(numbers), bool)
        trees = [jax.tree.unflatten(self.structure, side) for side in (saved, fresh)]
        for old, new in zip(*(jax.tree.leaves(tree, is_fit) for tree in trees), strict=True):
            if is_fit(old):
                failed |= (
                    (~is_sound(old.status) & ~is_sound(new.status)).reshape(len(failed), -1).any(1)
                )
        compared = ~failed | failed.all()
        of_latest = self.editions[numbers] == self.editions.max()
        changed = []
        names = self.description["results"]
        for name, old, new, is_error in zip(names, saved, fresh, _errors(trees[0]), strict=True):
            is_status = is_error and old.dtype.kind == "i"
            rows = np.flatnonzero((compared | is_status) & (of_latest | (not is_error)))
            wrong = np.argwhere(~_agree(old[rows], new[rows]))
            if len(wrong) and is_error:
                changed.append(name.partition(" ")[2])
            elif len(wrong):
                place = (rows[wrong[0, 0]], *wrong[0, 1:])
                values = (
                    f"in replication {numbers[place[0]]}, result {name} is {old[place]} there and "
                    f"{new[place]} here"
                )
                raise self._refusal(
                    "another estimator or spectrum", [*self._differences("notes"), values]
                )
        declared = [] if self._is_worth_proving() and not changed else self._declared
        changes = describe_corrections(declared) + ([f"see {', '.join(changed)}"] * bool(changed))
        if changes:
            self.edition = Edition(
                self._next_number(), self.edition.corrections, "; ".join(changes)
            )
        else:
            self.edition = self.latest._replace(corrections=self.edition.corrections)
        return self.edition.number

    def _next_number(self) -> int:
        assert self.manifest is not None
        chunks = storage.list_chunks(self.folder)
        return 1 + max(chunk.edition(self.manifest).number for chunk in chunks)

    def _refusal(self, what: str, differences: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.folder} comes from {what}: {'; '.join(differences)}. It is "
            "left as it was, and read_study opens it; name another folder for this study"
        )


def _take_folder(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {path!r}")
    return Path(path)


def kriges_densely(path: Any) -> bool:
    """Return whether the study in this folder is new, or began with exact small kriging."""
    folder = _take_folder(path)

    def read() -> bool:
        manifest = storage.read_manifest(folder)
        return manifest is None or "dense_kriging" in manifest

    return bool(_on_first_process(read))


def _errors(result: Any) -> list[bool]:
    """Return, for each leaf, whether it is the error or the status of a fit or a prediction."""

    has_errors = lambda node: isinstance(node, Fit | Prediction)

    def of_fit(path: tuple[Any, ...]) -> bool:
        attributes = {getattr(entry, "name", None) for entry in path}
        return bool(attributes & {"stderr", "cov", "status", "variance"})

    return [
        has_errors(node) and of_fit(path)
        for node in jax.tree.leaves(result, has_errors)
        for path, _ in jax.tree.leaves_with_path(node)
    ]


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
