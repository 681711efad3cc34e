"""Importing what an optional extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or raise an error that says what needs it and how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or for the whole extra, "
            f"`pip install '.[{extra}]'` in a clone of jaxlattice"
        ) from None
