"""When the command line works by tiles, and on which scheduler."""

import argparse
import contextlib
import importlib.util
from collections.abc import Iterator

from jaxlattice.cli.choices import take_model
from jaxlattice.io.chunking import Chunking
from jaxlattice.io.writer import STREAMED
from jaxlattice.numerics.chunks import MOST_LOADED
from jaxlattice.numerics.extras import require

_IN_TILES = (None, "fit", "vecchia", "modified_whittle")


def choose_chunking(options: argparse.Namespace) -> Chunking | None:
    """A large file is read in chunks if Dask is there, and with a scheduler any file is."""
    if options.scheduler:
        return Chunking("auto")
    return Chunking("auto", MOST_LOADED) if importlib.util.find_spec("dask") else None


def needs_memory(options: argparse.Namespace, ndim: int) -> str | None:
    """Return what was asked for that needs the whole field in memory, if anything."""
    if options.plot and options.command != "spectrum":
        return "--plot"
    if options.command == "spectrum":
        return None if options.method == "ar" else f"--method {options.method}"
    if options.command == "fill" and options.output.suffix.lower() not in STREAMED:
        return f"a {options.output.suffix} file"
    if options.estimator not in _IN_TILES:
        return f"--estimator {options.estimator}"
    if options.model and not options.estimator and take_model(options.model, ndim).family.vanishes:
        return "a density that all but vanishes"
    return None


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the Dask scheduler at this address the one that all work goes to."""
    if address is None:
        yield
        return
    with require("distributed", "dask", "--scheduler").Client(address):
        yield
