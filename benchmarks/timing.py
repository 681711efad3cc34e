"""Timing compiled work."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float
    compilation: float
    result: Any


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def timed(work: Callable[[], Any], repeats: int = 5) -> Timing:
    """Return the median time after a first call, and how much longer that first call took."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    first = time.perf_counter() - start
    usual = float(np.median([seconds(work) for _ in range(repeats)]))
    return Timing(usual, max(first - usual, 0), result)
