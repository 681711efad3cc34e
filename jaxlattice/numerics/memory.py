"""Sparing Python's collector and the allocator work that would come to nothing."""

import contextlib
import gc
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """Pause the collector, which would take a tenth of an import or a trace to find nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def keep_freed_memory() -> None:
    """Stop glibc from giving memory back at each turn of a loop, which can double its time.

    It keeps up to twice the largest block that it has seen freed, if that is under 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)
