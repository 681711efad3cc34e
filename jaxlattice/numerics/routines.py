"""SciPy's BLAS and LAPACK, without the wait for the rest of `scipy.linalg`.

Importing that package takes a tenth of a first fit, and loading its two compiled modules almost
nothing. Their names are SciPy's private affair, so if that fails the package is imported after all.
"""

import functools
import importlib.machinery
import importlib.util
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_LOCK = threading.Lock()


@functools.cache
def routine(library: str, name: str, dtype: np.dtype) -> Callable[..., Any]:
    """Return what `get_blas_funcs` or `get_lapack_funcs` would, for float32 or float64."""
    name = {"f": "s", "d": "d"}[dtype.char] + name
    found = getattr(_alone(f"scipy.linalg._f{library}"), name, None)
    return found or getattr(getattr(scipy.linalg, library), name)


@functools.cache
def _alone(name: str) -> Any:
    """Return a compiled module of a package that is not yet imported, or else None."""
    folders = [os.path.join(folder, "linalg") for folder in scipy.__path__]
    spec = importlib.machinery.PathFinder.find_spec(name, folders)
    if spec is None or not isinstance(spec.loader, importlib.machinery.ExtensionFileLoader):
        return None
    with _LOCK:
        if "scipy.linalg" in sys.modules:
            return None
        try:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        except ImportError:
            return None
        # The package then imports it in the usual way, when it comes to that.
        sys.modules.pop(name, None)
    return module
