"""The entry point: arguments, errors and the cache of compiled code."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxlattice.cli.arguments import parse

# The library's messages name its keywords, and these are their flags.
_KEYWORD = re.compile(
    r"\b(value|axes|layout|missing|decimal|encoding|sheet|trend|order|half_width)=(?:'([^']*)'|\[([^\]]*)\])?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = parse(argv)
    jax.config.update("jax_enable_x64", True)
    _keep_compiled_code()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RuntimeWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            options.run(options)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except Exception as error:
        # A user's model can raise anything.
        known = isinstance(error, ValueError | TypeError | ImportError)
        say(f"error: {error}" if known else f"error: {type(error).__name__}: {error}")
        return 1
    return 0


def say(message: Any) -> None:
    """Print one line on the error stream."""

    def flag(match: re.Match[str]) -> str:
        given = match[2] if match[2] is not None else match[3]
        return f"--{match[1].replace('_', '-')}" + (
            "" if given is None else f"='{given.strip(chr(39))}'"
        )

    print("jaxlattice:", _KEYWORD.sub(flag, " ".join(str(message).split())), file=sys.stderr)


def _keep_compiled_code() -> None:
    """Use JAX's cache in JAXLATTICE_CACHE or the user's cache folder; empty turns it off."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = os.environ.get("JAXLATTICE_CACHE")
        if folder is None:
            folder = str(
                Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlattice"
            )
        if folder and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            Path(folder).mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", folder)
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
