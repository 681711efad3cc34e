"""The files of a checkpoint: a manifest in JSON, and a NumPy archive for each range of results."""

import contextlib
import json
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlattice.montecarlo.editions import Edition
from jaxlattice.numerics.files import UNFINISHED, write_atomically

FORMAT = "jaxlattice-checkpoint"
VERSION = 1

MANIFEST = "study.json"
# The JSON that it holds.
Manifest = dict[str, Any]
_CHUNK = re.compile(r"(\d{10})-(\d{10})\.npz")


def read_manifest(folder: Path) -> Manifest | None:
    """Return the description of the saved study, or None if the folder is free to use."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise ValueError(f"checkpoint={folder} is a file; a checkpoint is a folder")
    if not (folder / MANIFEST).exists():
        if all(entry.suffix == UNFINISHED for entry in folder.iterdir()):
            return None
        raise ValueError(f"checkpoint={folder} holds other files; name a new or empty folder")
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
        known = manifest["format"] == FORMAT and isinstance(manifest["version"], int)
        if known and manifest["version"] == VERSION:
            known = all(isinstance(manifest[part], dict) for part in ("design", "results", "notes"))
    except (ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise ValueError(f"{folder / MANIFEST} is damaged, or is not a checkpoint's description")
    if manifest["version"] != VERSION:
        raise ValueError(
            f"the checkpoint {folder} has format version {manifest['version']}, and this release "
            f"reads version {VERSION}; upgrade jaxlattice"
        )
    return manifest


def write_manifest(folder: Path, description: Manifest) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION} | description, indent=2) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / MANIFEST, lambda file: file.write(text.encode()))


def first_edition(manifest: Manifest) -> Edition:
    """Return the edition with which the study began."""
    return Edition(0, manifest.get("corrections", []))


def blank_leaves(folder: Path, manifest: Manifest) -> list[np.ndarray]:
    """Return arrays of no replications, in the types and shapes that the manifest gives."""

    def blank(text: str) -> np.ndarray:
        kind, bracket, sides = text.rpartition("[")
        shape = json.loads(bracket + sides)
        if kind.startswith("key<"):
            return np.empty((0, *shape, 2 if kind == "key<fry>" else 4), np.uint32)
        return np.empty((0, *shape), jnp.dtype(kind))

    try:
        return list(map(blank, manifest["results"].values()))
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{folder / MANIFEST} is damaged ({error})") from None


class Chunk(NamedTuple):
    """The file of replications `start` to `stop` − 1."""

    start: int
    stop: int
    path: Path

    def read(self, like: list[np.ndarray]) -> list[np.ndarray]:
        """Return the leaves. They must have the shapes of `like`, except on the first axis."""
        arrays = []
        with self._open() as members:
            for number, leaf in enumerate(like):
                saved = members[f"arr_{number}"]
                if saved.shape != (self.stop - self.start, *leaf.shape[1:]):
                    raise ValueError(f"an array has shape {saved.shape}")
                # NumPy stores the types that it does not know, such as bfloat16, as bytes.
                arrays.append(saved.view(leaf.dtype) if saved.dtype.kind == "V" else saved)
        return arrays

    def edition(self, manifest: Manifest) -> Edition:
        with self._open() as members:
            if "edition" not in members:
                return first_edition(manifest)
            return Edition(**json.loads(members["edition"].item()))

    @contextlib.contextmanager
    def _open(self) -> Iterator[np.lib.npyio.NpzFile]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as members:
                yield members
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{self.path} is damaged ({error}); remove it: the other files still open, and a "
                "run goes on from there"
            ) from None


def list_chunks(folder: Path) -> list[Chunk]:
    """Return the saved chunks in order. They may overlap, or leave gaps."""
    matches = filter(None, (_CHUNK.fullmatch(path.name) for path in folder.iterdir()))
    return sorted(Chunk(int(match[1]), int(match[2]), folder / match[0]) for match in matches)


def write_chunk(
    folder: Path, leaves: list[np.ndarray], start: int, stop: int, edition: Edition | None = None
) -> None:
    """Save these replications. `edition` is given only if it is not the study's first."""
    parts = [leaf[start:stop] for leaf in leaves]
    tag: Any = {"edition": json.dumps(edition._asdict())} if edition else {}
    _write(folder / f"{start:010}-{stop:010}.npz", lambda file: np.savez(file, *parts, **tag))


def _write(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    try:
        write_atomically(path, fill)
    except OSError as error:
        raise OSError(
            error.errno,
            f"could not save to the checkpoint {path.parent} ({error.strerror}); what it already "
            "holds is intact, and the same call resumes from there",
        ) from error
