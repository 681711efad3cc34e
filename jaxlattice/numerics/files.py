"""Writing a file so that it appears whole or not at all. A symbolic link is written through."""

import contextlib
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

UNFINISHED = ".unfinished"


def write_atomically(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    """Let `fill` write a new file beside `path`, and then move it there."""
    destination = contextlib.nullcontext(path) if _is_stream(path) else replacing_file(path)
    with destination as unfinished, unfinished.open("wb") as file:
        fill(file)


def _is_stream(path: Path) -> bool:
    """Return whether this is a pipe or a device, which must never be replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


@contextlib.contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place if all goes well."""
    if _is_stream(path):
        raise ValueError(f"cannot write {path}: this format needs a file, not a pipe or a device")
    target = path.resolve()
    unfinished = _temporary_beside(target)
    try:
        with unfinished.open("xb") as file:
            # A file that replaces a read-only one must be written first.
            _inherit_access(path, unfinished, stat.S_IRUSR | stat.S_IWUSR)
            yield unfinished
            os.fsync(file.fileno())
        _inherit_access(path, unfinished)
        unfinished.replace(target)
    except OSError as error:
        raise _under_own_name(error, path) from error
    finally:
        unfinished.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Yield the name for a new folder, which takes the place of `path` if all goes well."""
    target = path.resolve()
    private = _temporary_beside(target)
    new, old = private / "new", private / "old"
    try:
        private.mkdir(0o700)
        yield new
        _inherit_access(path, new)
        if target.exists():
            target.rename(old)
        new.rename(target)
    except OSError as error:
        raise _under_own_name(error, path) from error
    finally:
        if os.path.lexists(old) and not target.exists():
            old.rename(target)
        shutil.rmtree(private, ignore_errors=True)


def _under_own_name(error: OSError, path: Path) -> OSError:
    """Return the error under the name that the user knows, unless it is another file's."""
    if error.errno is None or (error.filename and UNFINISHED not in str(error.filename)):
        return OSError(f"{path} was not written: {error}")
    return OSError(error.errno, error.strerror, str(path))


def _temporary_beside(path: Path) -> Path:
    return path.with_name(uuid.uuid4().hex + UNFINISHED)


def _inherit_access(old: Path, new: Path, more: int = 0) -> None:
    """Give a file the mode and the group of the one that it replaces, before it holds anything."""
    with contextlib.suppress(FileNotFoundError):
        found = old.stat()
        mode = stat.S_IMODE(found.st_mode) | more
        if new.stat().st_gid != found.st_gid:
            try:
                os.chown(new, -1, found.st_gid)
            except PermissionError:
                # The rights of that group must not pass to another.
                mode &= ~stat.S_IRWXG
        if mode != stat.S_IMODE(new.stat().st_mode):
            new.chmod(mode)
