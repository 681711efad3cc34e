"""The entry point: arguments, errors, warnings and signals."""

import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from types import FrameType

import jax

from jaxlattice.cli import cache
from jaxlattice.cli.arguments import parse
from jaxlattice.numerics.extras import require
from jaxlattice.numerics.progress import ErrorStream

# The library's messages name its keywords, and these are their flags.
_KEYWORD = re.compile(
    r"\b(value|axes|layout|missing|decimal|encoding|sheet|select|trend|order|half_width|business_days)=(?:'([^']*)'|\[([^\]]*)\])?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = parse(argv)
    jax.config.update("jax_enable_x64", True)
    folder = None

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not cache.remove_unreadable(folder, str(message)):
            _print_message(f"warning: {message}")

    try:
        with _unwind_on_termination(), warnings.catch_warnings():
            warnings.simplefilter("always", RuntimeWarning)
            warnings.filterwarnings("always", cache.UNREADABLE)
            warnings.showwarning = show
            folder = cache.keep_compiled_code()
            with _connected_to(getattr(options, "scheduler", None)):
                options.run(options)
    except KeyboardInterrupt:
        _print_message("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _print_message(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
        return 1
    except Exception as error:
        # A user's model can raise anything.
        known = isinstance(error, ValueError | TypeError | ImportError)
        _print_message(f"error: {error}" if known else f"error: {type(error).__name__}: {error}")
        return 1
    return 0


def _print_message(message: str) -> None:
    """Print one line on the error stream, with flags in place of the library's keywords."""

    def flag(match: re.Match[str]) -> str:
        name = "slice" if match[1] == "select" else match[1].replace("_", "-")
        given = match[2] if match[2] is not None else match[3]
        if given is None:
            return f"--{name}"
        value = given.strip("'")
        return f"--{name}='{value}'"

    ErrorStream().write(f"jaxlattice: {_KEYWORD.sub(flag, ' '.join(message.split()))}\n")


@contextlib.contextmanager
def _connected_to(address: str | None) -> Iterator[None]:
    """Make the Dask scheduler at this address the one that all work goes to."""
    if address is None:
        yield
        return
    with require("distributed", "dask", "--scheduler").Client(address):
        yield


@contextlib.contextmanager
def _unwind_on_termination() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that unfinished files go, and then take effect."""
    received = []

    def interrupt(number: int, _: FrameType | None) -> None:
        received.append(number)
        raise KeyboardInterrupt

    is_ours = threading.current_thread() is threading.main_thread()
    is_ours &= signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if is_ours:
        signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)
