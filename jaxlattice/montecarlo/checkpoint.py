"""Resuming a study, and refusing to resume another."""

import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlattice.montecarlo import agreement, storage
from jaxlattice.montecarlo.editions import (
    Edition,
    are_cheap,
    corrections_of,
    describe_corrections,
    describe_outdated,
)
from jaxlattice.montecarlo.study import is_fit, path_name
from jaxlattice.numerics.linalg import working_dtype
from jaxlattice.numerics.unstable import from_first_process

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
    too. `notes` explain a mismatch, and where they differ the values must be closer. Where only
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
                leaf[: self.saved] = from_first_process(leaf[: self.saved])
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
        old, new = (jax.tree.unflatten(self.structure, side) for side in (saved, fresh))
        is_latest = self.editions[numbers] == self.editions.max()
        other, changed = agreement.compare(old, new, numbers, is_latest, self._has_other_settings())
        if other:
            raise self._refusal(
                "another estimator or spectrum", [*self._differences("notes"), other]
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

    def _has_other_settings(self) -> bool:
        """Return whether some fit has another method, model or option than the saved one.

        Two such estimators may well be within a hundredth of a standard error of each other.
        """
        assert self.manifest is not None
        there, here = (_settings(own["notes"]) for own in (self.manifest, self.description))
        return any(there[name] != here[name] for name in there.keys() & here.keys())

    def _next_number(self) -> int:
        assert self.manifest is not None
        chunks = storage.list_chunks(self.folder)
        return 1 + max(chunk.edition(self.manifest).number for chunk in chunks)

    def _refusal(self, what: str, differences: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.folder} comes from {what}: {'; '.join(differences)}. It is "
            "left as it was, and read_study opens it; name another folder for this study"
        )


def _settings(notes: dict[str, str]) -> dict[tuple[str, str], str]:
    """Return what the notes say of each fit, but for the words on its errors."""
    found: dict[tuple[str, str], str] = {}
    for fit, text in notes.items():
        if fit.startswith("estimator"):
            method, model, *details = text.split("; ")
            pairs = [
                ("method", method),
                ("model", model),
                *(d.partition(": ")[::2] for d in details),
            ]
            found |= {(fit, name): value for name, value in pairs if name != "Standard errors"}
    return found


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
