"""Progress messages for long computations."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
Announce = Callable[[str], None]


@contextlib.contextmanager
def stages(title: str, delay: float | None) -> Iterator[Announce]:
    """Show the current stage and the elapsed time on the error stream.

    The context yields a function that takes the name of each new stage. The line appears after
    `delay` seconds, or never if that is None. Compiled code makes no callback, so a separate thread
    updates the time.
    """
    names: list[str] = []
    finished = threading.Event()

    def tick() -> None:
        if finished.wait(delay):
            return
        from tqdm import tqdm

        with tqdm(bar_format="{desc} [{elapsed}]", desc=title, leave=False) as line:
            line.start_t -= delay
            while True:
                text = f"{title}, step {len(names)}: {''.join(names[-1:])}"
                # A log keeps every line that a terminal would overwrite.
                if text != line.desc or _is_interactive():
                    line.set_description_str(text)
                if finished.wait(0.5):
                    return

    clock = threading.Thread(target=tick, daemon=True)
    if delay is not None:
        clock.start()
    try:
        yield names.append
    finally:
        finished.set()
        if delay is not None:
            clock.join()


def with_progress_bar(items: Sequence[T], title: str, unit: str) -> Iterable[T]:
    """Return the items, with a bar on a terminal or in a notebook once they take five seconds."""
    from tqdm import tqdm

    return tqdm(items, title, unit=unit, delay=5, leave=False, disable=not _is_interactive())


@contextlib.contextmanager
def tile_progress(title: str, total: int) -> Iterator[Callable[[], object]]:
    """Show a bar over `total` tiles, and yield a function to call as each one finishes.

    If the error stream goes to a log, the bar is written only twice a minute.
    """
    from tqdm import tqdm

    pause = 0.2 if _is_interactive() else 30.0
    options = {"delay": max(pause, 2), "mininterval": pause, "maxinterval": pause, "miniters": 1}
    with tqdm(desc=title, total=total, unit="tile", leave=False, **options) as bar:
        yield bar.update


def _is_interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules
