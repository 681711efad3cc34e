"""The cache of compiled code. Whoever can write to it can run code as the user."""

import contextlib
import glob
import os
import re
import stat
import warnings
from pathlib import Path

import jax

UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def keep_compiled_code() -> Path | None:
    """Use JAX's cache in JAXLATTICE_CACHE or the user's cache folder; empty turns it off."""
    with contextlib.suppress(OSError, RuntimeError):
        name = os.environ.get("JAXLATTICE_CACHE")
        if name is None:
            name = str(
                Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlattice"
            )
        if not name or "JAX_COMPILATION_CACHE_DIR" in os.environ:
            return None
        folder = Path(name).resolve()
        _make_private(folder)
        if exposed := open_to_others(folder):
            warnings.warn(
                f"compiled code is not kept in {folder}, because others can write to {exposed}; "
                "change that, or set JAXLATTICE_CACHE to another folder or to nothing",
                RuntimeWarning,
                stacklevel=1,
            )
        elif os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            return folder
    return None


def _make_private(folder: Path) -> None:
    """Make a folder and its missing parents, whatever the umask, for their owner alone."""
    for part in [*reversed(folder.parents), folder]:
        if not part.exists():
            part.mkdir(0o700, exist_ok=True)


def open_to_others(folder: Path) -> Path | None:
    """Return a path through which another user could change what the folder holds."""
    if not hasattr(os, "geteuid"):
        return None
    # In a folder that others cannot enter, an entry's own mode gives them nothing.
    enterable = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for path in [*folder.parents, folder, *folder.iterdir()]:
        found = path.lstat()
        writers = stat.S_IWOTH | stat.S_IWGRP
        if path in folder.parents:
            # Others cannot replace a folder in /tmp, and a user's own group holds nobody else.
            writers = stat.S_IWOTH if found.st_gid == os.getegid() == os.geteuid() else writers
            writers *= not found.st_mode & stat.S_ISVTX
        elif path != folder and not enterable:
            writers = 0
        if found.st_uid not in (0, os.geteuid()) or found.st_mode & writers:
            return path
    return None


def remove_unreadable(folder: Path | None, warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, remove it, so that JAX writes it anew.

    The warning names only the function, so all entries of that function go.
    """
    match = re.match(UNREADABLE, warning)
    if folder is None or match is None:
        return False
    try:
        for entry in folder.glob(f"{glob.escape(match[1])}-*"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True
