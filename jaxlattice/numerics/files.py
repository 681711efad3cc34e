"""Writing a file so that it appears whole or not at all."""

import os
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
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        unfinished.unlink(missing_ok=True)
