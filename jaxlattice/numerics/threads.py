"""Keeping the host's linear algebra on one thread."""

import contextlib
import importlib
from collections.abc import Iterator


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS during a long run of small matrices.

    On those its threads gain little, and since they wait by spinning, they cost many times the
    work whenever another process wants a core.
    """
    # SciPy loads a module at its first use, and only a BLAS that is loaded can be limited.
    importlib.import_module("scipy.linalg")
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        # It only saves time, so an environment without it still works.
        yield
        return
    with threadpool_limits(1, "blas"):
        yield
