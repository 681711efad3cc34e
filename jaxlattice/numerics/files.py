"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

UNFINISHED = ".unfinished"


def write_atomically(path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
    """Let `fill` write a new file beside `path`, and then move it there."""
    unfinished = path.with_name(uuid.uuid4().hex + UNFINISHED)
    try:
        with unfinished.open("xb") as file:
            _inherit_access(path, unfinished)
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        unfinished.unlink(missing_ok=True)


def _inherit_access(old: Path, new: Path) -> None:
    """Give a file the mode and the group of the one that it replaces, before it holds anything."""
    with contextlib.suppress(FileNotFoundError):
        found = old.stat()
        mode = stat.S_IMODE(found.st_mode)
        if new.stat().st_gid != found.st_gid:
            try:
                os.chown(new, -1, found.st_gid)
            except PermissionError:
                # The rights of that group must not pass to another.
                mode &= ~stat.S_IRWXG
        if mode != stat.S_IMODE(new.stat().st_mode):
            new.chmod(mode)
