"""Progress messages for long computations, and the stream that they go to."""

import contextlib
import os
import select
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")
# Takes the name of the stage that is running, and the share of the whole work that is done.
Announce = Callable[[str, float], None]


class ErrorStream:
    """The error stream, which drops what it cannot take at once.

    No work should wait for a pipe that nobody reads, or fail because its log is on a full disk.
    """

    def __init__(self) -> None:
        self.stream = sys.stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> None:
        is_process_stream = self.stream is sys.__stderr__
        if self.stream is None or not _has_room(self.stream):
            return
        with contextlib.suppress(OSError, ValueError):
            if is_process_stream and os.name == "posix":
                # What stayed in Python's buffer would make the process fail as it ends.
                os.write(
                    self.stream.fileno(), text.encode(self.stream.encoding, "backslashreplace")
                )
            else:
                self.stream.write(text)
                self.stream.flush()

    def flush(self) -> None:
        """Do nothing, since every write is flushed."""


def _has_room(stream: TextIO) -> bool:
    try:
        return bool(select.select([], [stream], [], 0)[1])
    except (OSError, ValueError, TypeError):
        # The stream is no file, or this is Windows.
        return True


def progress_bar(items: Iterable[object] | None = None, /, **options: Any) -> "tqdm":
    """Return a bar on the error stream, with tqdm's options."""
    from tqdm import tqdm

    return tqdm(items, file=ErrorStream(), dynamic_ncols=is_interactive(), **options)


class _Stage(NamedTuple):
    """What was announced last, and how many seconds had passed then."""

    name: str
    share: float
    elapsed: float

    def describe(self, elapsed: float) -> str:
        text = f"{self.name}, {self.share:.0%} done"
        # What is left goes at the pace so far. A stage that overruns leaves no estimate.
        left = self.elapsed / self.share - elapsed if self.share else 0
        if left < 1:
            return text
        return f"{text}, about {f'{left:.0f} s' if left < 120 else f'{left / 60:.0f} min'} left"


def part_of(announce: Announce, start: float, end: float) -> Announce:
    """Return `announce` for a part of the work, which lies between two shares of the whole."""
    return lambda name, share: announce(name, start + share * (end - start))


def announced(items: Sequence[T], name: str, announce: Announce) -> Iterator[T]:
    for number, item in enumerate(items):
        announce(name, number / len(items))
        yield item


@contextlib.contextmanager
def stages(title: str, delay: float | None) -> Iterator[Announce]:
    """Show the current stage, the share that is done and the time left on the error stream.

    The line appears after `delay` seconds, or never if that is None. Compiled code makes no
    callback, so a separate thread updates the time.
    """
    began, finished = time.monotonic(), threading.Event()
    stage = _Stage("starting", 0, 0)

    def announce(name: str, share: float) -> None:
        nonlocal stage
        stage = _Stage(name, share, time.monotonic() - began)

    def tick() -> None:
        if finished.wait(delay):
            return
        with progress_bar(bar_format="{desc} [{elapsed}]", desc=title, leave=False) as line:
            line.start_t -= delay
            shown = None
            while True:
                # A log keeps every line that a terminal would overwrite, so it gets few.
                news = stage.name, int(10 * stage.share)
                if news != shown or is_interactive():
                    line.set_description_str(f"{title}: {stage.describe(time.monotonic() - began)}")
                    shown = news
                if finished.wait(0.5):
                    return

    clock = threading.Thread(target=tick, daemon=True)
    if delay is not None:
        clock.start()
    try:
        yield announce
    finally:
        finished.set()
        if delay is not None:
            # An interrupted bar may have left tqdm's lock taken.
            clock.join(timeout=2)


def with_progress_bar(items: Sequence[T], title: str, unit: str) -> Iterable[T]:
    """Return the items, with a bar on a terminal or in a notebook once they take five seconds."""
    return progress_bar(
        items, desc=title, unit=unit, delay=5, leave=False, disable=not is_interactive()
    )


@contextlib.contextmanager
def tile_progress(title: str, total: int) -> Iterator[Callable[[], object]]:
    """Show a bar over `total` tiles, and yield a function to call as each one finishes.

    If the error stream goes to a log, the bar is written only twice a minute.
    """
    pause = 0.2 if is_interactive() else 30.0
    options = {"delay": max(pause, 2), "mininterval": pause, "maxinterval": pause, "miniters": 1}
    with progress_bar(desc=title, total=total, unit="tile", leave=False, **options) as bar:
        yield bar.update


def is_interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):
        # The stream is absent or closed.
        return False
