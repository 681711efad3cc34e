"""Keeping the host's linear algebra on one thread."""

import contextlib
import importlib
import threading
from collections.abc import Iterator

_LOCK = threading.Lock()
# The limit is the whole process's, so the first user sets it and the last one lifts it.
_USERS: list[None] = []
_LIMIT = contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread during a long run of small matrices.

    More threads gain little on those. They also wait by spinning, so when another process wants a
    core they cost many times the work itself.
    """
    # SciPy loads a module at its first use, and only a BLAS that is loaded can be limited.
    importlib.import_module("scipy.linalg")
    with _LOCK:
        # The limit only saves time, so the work goes on if threadpoolctl is not installed.
        with contextlib.suppress(ImportError):
            from threadpoolctl import threadpool_limits

            if not _USERS:
                _LIMIT.enter_context(threadpool_limits(1, "blas"))
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMIT.close()
