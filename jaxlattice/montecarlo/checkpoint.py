"""Resuming a study, and refusing to resume another."""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlattice.inference.result import Fit
from jaxlattice.lattice.aliases import PyTree
from jaxlattice.montecarlo import agreement, storage
from jaxlattice.montecarlo.editions import (
    Edition,
    are_cheap,
    corrections_of,
    describe_corrections,
    describe_outdated,
)
from jaxlattice.montecarlo.scores import is_fit, path_name
from jaxlattice.numerics.precision import working_dtype
from jaxlattice.numerics.unstable import from_first_process

# This many replications are run again, and compared with the saved ones.
_RERUNS = 32
# Counts and flags often agree by chance, so results that take few values need more.
_DISCRETE_RERUNS = 2048
# After a cheap correction, a study with no more cells than this in all is run again whole.
_MOST_CELLS_TO_RERUN = 2**21
# The shortest and the longest time between saves.
SECONDS_BETWEEN_SAVES = (1.0, 60.0)

Folder = str | os.PathLike[str]
Rerun = Callable[[np.ndarray], list[np.ndarray]]


class Description(NamedTuple):
    """What a caller knows of a study, besides its key and its results.

    Attributes:
        design: values that a checkpoint must share with the study that resumes it.
        notes: text that explains a mismatch. It is decisive only if no results are saved yet.
    """

    design: dict[str, object]
    notes: dict[str, str]


class Checkpoint:
    """A folder of saved replications. Only the first process reads or writes it.

    Code cannot be compared across releases, so an estimator is recognised by what it does: by the
    structure of its results, and by their values in the first replications. If only the errors or
    the statuses of its fits differ, the study goes on in a new `Edition`.

    The folder is locked only once there is something to write, and until `close`. So a finished
    study may be read-only, and one that is refused leaves no trace.
    """

    def __init__(self, path: Folder, key: Array, result: PyTree, description: Description) -> None:
        self.folder = _take_folder(path)
        self.structure = jax.tree.structure(result)
        fits = list(filter(is_fit, jax.tree.leaves(result, is_fit)))
        self.cells = sum(math.prod(fit.shape) for fit in fits)
        # The edition that new replications join, and the latest one among the saved replications.
        self.edition = self.latest = Edition(0, corrections_of(fits))
        # The number of the edition of each replication that was read.
        self.editions = np.zeros(0, np.int32)
        # The manifest of this study, and the one in the folder. For a new folder they are one.
        self.manifest = self.stored = _make_manifest(key, result, description, self.edition)
        self.saved = 0
        self.began = self.last_save = 0.0
        # The files that were in the folder when it was read.
        self.chunks: list[storage.Chunk] = []
        self.lock = contextlib.ExitStack()
        self.is_locked = False

    def resume(self, leaves: list[np.ndarray], rerun: Rerun) -> int:
        """Fill `leaves` with the saved replications, check them, and return their number."""
        self.began = self.last_save = time.monotonic()
        self.editions = np.zeros(len(leaves[0]) if leaves else 0, np.int32)
        self.saved = _on_first_process(lambda: self._read(leaves))
        self.editions = self.editions[: self.saved]
        if self.saved:
            self._check(leaves, rerun)
        if not leaves or self.saved < len(leaves[0]):
            _on_first_process(self._lock)
        return self.saved

    def close(self) -> None:
        self.lock.close()

    def _lock(self) -> int:
        """Become the only writer, unless another has written since the folder was read."""
        if not self.is_locked:
            self.lock.enter_context(storage.locked(self.folder))
            self.is_locked = True
            if storage.list_chunks(self.folder) != self.chunks:
                raise storage.in_use(self.folder)
        return 0

    def _check(self, leaves: list[np.ndarray], rerun: Rerun) -> None:
        if jax.process_count() > 1:
            for leaf in (*leaves, self.editions):
                leaf[: self.saved] = from_first_process(leaf[: self.saved])
        numbers = self._numbers_to_rerun(leaves)
        saved, fresh = [leaf[numbers] for leaf in leaves], rerun(numbers)
        number = _on_first_process(lambda: self._compare(numbers, saved, fresh))
        self.edition = self.edition._replace(number=number)

    @property
    def notice(self) -> str | None:
        """The warning about replications that were saved before a correction, if there are any."""
        outdated = np.flatnonzero(self.editions != self.edition.number)
        return describe_outdated(outdated, self.edition) if len(outdated) else None

    def is_due(self) -> bool:
        """Return whether to save: every fiftieth of the time so far, so that files stay few."""
        now = time.monotonic()
        return now - self.last_save >= np.clip((now - self.began) / 50, *SECONDS_BETWEEN_SAVES)

    def save(self, leaves: list[np.ndarray], done: int) -> None:
        """Write those of the first `done` replications that are not saved yet."""
        if jax.process_index() == 0 and done > self.saved:
            edition = None if self.edition == storage.first_edition(self.stored) else self.edition
            storage.write_chunk(self.folder, leaves, self.saved, done, edition)
        self.saved, self.last_save = done, time.monotonic()

    def _read(self, leaves: list[np.ndarray]) -> int:
        stored = storage.read_manifest(self.folder)
        if stored is None:
            self._lock()
            if storage.read_manifest(self.folder) is not None:
                raise storage.in_use(self.folder)
            storage.write_manifest(self.folder, self.manifest)
            return 0
        self.stored, self.chunks = stored, storage.list_chunks(self.folder)
        if differences := self._differences("design"):
            raise self._refusal("another design", differences)
        if differences := self._differences("results", "result "):
            raise self._refusal("another estimator", self._differences("notes") + differences[:3])
        done = self._read_chunks(leaves) if leaves else 0
        # With no values to compare, the notes are all there is to go by.
        if not done and (differences := self._differences("notes")):
            raise self._refusal("another estimator or spectrum", differences)
        return done

    def _read_chunks(self, leaves: list[np.ndarray]) -> int:
        """Fill `leaves` with saved replications, as far as they run without a gap."""
        done, count, editions = 0, len(leaves[0]), []
        for chunk in self.chunks:
            if chunk.start <= done < min(chunk.stop, count):
                for leaf, saved in zip(leaves, chunk.read(leaves), strict=True):
                    leaf[done : chunk.stop] = saved[done - chunk.start : count - chunk.start]
                editions.append(chunk.edition(self.stored))
                self.editions[done : chunk.stop] = editions[-1].number
                done = min(chunk.stop, count)
        first = storage.first_edition(self.stored)
        self.latest = max(reversed(editions), key=lambda edition: edition.number, default=first)
        if not done and self.latest != self.edition:
            self.edition = self.edition._replace(number=1, change="the study was begun earlier")
        return done

    def _differences(self, part: str, prefix: str = "") -> list[str]:
        """Return, in words, where one part of the stored manifest differs from this study's."""
        there, here = self.stored[part], self.manifest[part]
        return [
            f"{prefix}{name} is {there.get(name, 'absent')} there and "
            f"{here.get(name, 'absent')} here"
            for name in there | here
            if there.get(name) != here.get(name)
        ]

    def _numbers_to_rerun(self, leaves: list[np.ndarray]) -> np.ndarray:
        if _on_first_process(self._reruns_all):
            return np.arange(self.saved)
        samples = (leaf[: min(self.saved, _RERUNS)] for leaf in leaves)
        is_continuous = any(len(np.unique(sample)) > _RERUNS // 2 for sample in samples)
        count = _RERUNS if is_continuous else _DISCRETE_RERUNS
        # Only the replications of the latest edition show whether the errors have changed again.
        latest = np.flatnonzero(self.editions == self.editions.max())
        return np.union1d(np.arange(min(self.saved, count)), latest[:count])

    @property
    def _new_corrections(self) -> list[str]:
        """The corrections that this release and the latest saved replications do not share."""
        return sorted({*self.latest.corrections} ^ {*self.edition.corrections})

    def _reruns_all(self) -> bool:
        """Return whether to run the whole study again, to see if the corrections affect it."""
        is_small = self.saved * self.cells <= _MOST_CELLS_TO_RERUN
        return bool(self._new_corrections) and are_cheap(self._new_corrections) and is_small

    def _compare(
        self, numbers: np.ndarray, saved: list[np.ndarray], fresh: list[np.ndarray]
    ) -> int:
        """Refuse other estimates. Return the number of the edition that new replications join."""
        old, new = (jax.tree.unflatten(self.structure, leaves) for leaves in (saved, fresh))
        is_latest = self.editions[numbers] == self.editions.max()
        comparison = agreement.compare(old, new, numbers, is_latest, self._has_other_settings())
        if comparison.mismatch:
            differences = [*self._differences("notes"), comparison.mismatch]
            raise self._refusal("another estimator or spectrum", differences)
        is_unaffected = self._reruns_all() and not comparison.changed
        changes = [] if is_unaffected else describe_corrections(self._new_corrections)
        if comparison.changed:
            changes.append(f"see {', '.join(comparison.changed)}")
        corrections = self.edition.corrections
        if changes:
            self.edition = Edition(self._next_number(), corrections, "; ".join(changes))
        else:
            self.edition = self.latest._replace(corrections=corrections)
        return self.edition.number

    def _has_other_settings(self) -> bool:
        """Return whether some fit has another method, model or option than the saved one.

        Two such estimators may well be within a hundredth of a standard error of each other, so
        their results then have to agree to rounding.
        """
        there, here = _settings(self.stored["notes"]), _settings(self.manifest["notes"])
        return any(there[name] != here[name] for name in there.keys() & here.keys())

    def _next_number(self) -> int:
        return 1 + max(chunk.edition(self.stored).number for chunk in self.chunks)

    def _refusal(self, what: str, differences: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.folder} comes from {what}: {'; '.join(differences)}. It is "
            "left as it was, and read_study opens it; name another folder for this study"
        )


def _make_manifest(
    key: Array, result: PyTree, description: Description, edition: Edition
) -> storage.Manifest:
    """Describe a study in plain JSON values, so that it compares equal once it is read back."""
    key_words = np.asarray(jax.random.key_data(key)).tolist()
    design = {"key": [str(jax.random.key_impl(key)), *key_words], "precision": working_dtype().name}
    results = {
        f"{number} {path_name(path)}".strip(): f"{leaf.dtype}{list(leaf.shape)}"
        for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(result))
    }
    estimators = {
        f"estimator {path_name(path)}".strip(): _describe_fit(node)
        for path, node in jax.tree.leaves_with_path(result, is_fit)
        if is_fit(node)
    }
    manifest = {
        "design": design | description.design,
        "results": results,
        "notes": description.notes | estimators,
        "corrections": edition.corrections,
        "dense_kriging": True,
    }
    return json.loads(json.dumps(manifest, default=lambda array: array.tolist()))


def _describe_fit(fit: Fit) -> str:
    return "; ".join([fit.method, fit.model.name, *map(": ".join, fit.details)])


def _settings(notes: dict[str, str]) -> dict[tuple[str, str], str]:
    """Read back what `_describe_fit` wrote for each fit, except the line on its standard errors.

    A stored checkpoint has only this text, so its wording has to stay the same in every release.
    """
    settings: dict[tuple[str, str], str] = {}
    for estimator, text in notes.items():
        if estimator.startswith("estimator"):
            method, model, *details = text.split("; ")
            pairs = {"method": method, "model": model}
            pairs.update(detail.partition(": ")[::2] for detail in details)
            pairs.pop("Standard errors", None)
            settings |= {(estimator, name): value for name, value in pairs.items()}
    return settings


def _take_folder(path: Folder) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {path!r}")
    return Path(path)


def kriges_densely(path: Folder) -> bool:
    """Return whether the study in this folder may krige small fields by a dense factorisation.

    A study whose manifest does not say so used the iterative solver, and must go on using it.
    """
    folder = _take_folder(path)

    def read() -> bool:
        manifest = storage.read_manifest(folder)
        return manifest is None or "dense_kriging" in manifest

    return bool(_on_first_process(read))


def lacks_adjustments(path: Folder) -> bool:
    """Return whether this folder's study has trends of named terms, saved with no `Adjustment`.

    Its arrays are fixed once it has begun, so it must go on without them.
    """
    folder = _take_folder(path)

    def read() -> bool:
        names = (storage.read_manifest(folder) or {}).get("results", ())
        has = lambda leaf: any(name.endswith(leaf) for name in names)
        return has("centres") and not has("adjustment/slopes")

    return bool(_on_first_process(read))


def _on_first_process(work: Callable[[], int]) -> int:
    """Do `work` on the first process, and share its count or its failure with the others."""
    if jax.process_count() == 1:
        return work()
    outcome = -1
    try:
        outcome = work() if jax.process_index() == 0 else 0
    finally:
        outcome = int(from_first_process(np.int32(outcome)))
    if outcome < 0:
        raise ValueError("the first process could not use the checkpoint; its error says why")
    return outcome
