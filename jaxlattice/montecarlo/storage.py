"""The files of a checkpoint. docs/monte-carlo.md states the format."""

import json
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlattice.numerics.files import UNFINISHED, write_atomically

FORMAT = "jaxlattice-checkpoint"
VERSION = 1

_MANIFEST = "study.json"
_CHUNK = re.compile(r"(\d{10})-(\d{10})\.npz")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Return the description of the saved study, or None if the folder is free to use."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise ValueError(f"checkpoint={folder} is a file; a checkpoint is a folder")
    if not (folder / _MANIFEST).exists():
        if all(entry.suffix == UNFINISHED for entry in folder.iterdir()):
            return None
        raise ValueError(f"checkpoint={folder} holds other files; name a new or empty folder")
    try:
        manifest = json.loads((folder / _MANIFEST).read_text("utf-8"))
        known = manifest["format"] == FORMAT and isinstance(manifest["version"], int)
        if known and manifest["version"] == VERSION:
            known = all(isinstance(manifest[part], dict) for part in ("design", "results", "notes"))
    except (ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise ValueError(f"{folder / _MANIFEST} is damaged, or is not a checkpoint's description")
    if manifest["version"] != VERSION:
        raise ValueError(
            f"the checkpoint {folder} has format version {manifest['version']}, and this release "
            f"reads version {VERSION}; upgrade jaxlattice"
        )
    return manifest


def write_manifest(folder: Path, description: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION} | description, indent=2) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / _MANIFEST, lambda file: file.write(text.encode()))


def read_chunks(folder: Path, leaves: list[np.ndarray], count: int) -> int:
    """Fill `leaves` with up to `count` saved replications, as far as they run without a gap."""
    done = 0
    for path in sorted(folder.iterdir()):
        if not (match := _CHUNK.fullmatch(path.name)):
            continue
        start, stop = map(int, match.groups())
        if not start <= done < min(stop, count):
            continue
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as chunk:
                for number, leaf in enumerate(leaves):
                    saved = chunk[f"arr_{number}"]
                    if saved.shape != (stop - start, *leaf.shape[1:]):
                        raise ValueError(f"an array has shape {saved.shape}")
                    # NumPy stores the types that it does not know, such as bfloat16, as bytes.
                    saved = saved.view(leaf.dtype) if saved.dtype.kind == "V" else saved
                    leaf[done:stop] = saved[done - start : count - start]
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is damaged ({error}); remove it, and the run goes on from there"
            ) from None
        done = min(stop, count)
    return done


def write_chunk(folder: Path, leaves: list[np.ndarray], start: int, stop: int) -> None:
    parts = [leaf[start:stop] for leaf in leaves]
    _write(folder / f"{start:010}-{stop:010}.npz", lambda file: np.savez(file, *parts))


def _write(path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
    try:
        write_atomically(path, fill)
    except OSError as error:
        raise OSError(
            error.errno,
            f"could not save to the checkpoint {path.parent} ({error.strerror}); what it already "
            "holds is intact, and the same call resumes from there",
        ) from error
