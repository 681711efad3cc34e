"""Importing what an optional extra installs."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Return a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or for the whole extra, "
            f"`pip install '.[{extra}]'` in a clone of jaxlattice"
        ) from None
