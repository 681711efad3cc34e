"""Finishing a short step before Ctrl-C or another signal takes effect."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back the signals that Python handles, and deliver them at the end.

    A handler may raise between any two lines. If a library has just taken a lock, that stays
    locked, and the clean-up then waits for it for ever.
    """
    # Handlers run in the main thread alone.
    is_main = threading.current_thread() is threading.main_thread()
    deliveries: dict[int, Callable[[], object]] = {}

    def hold(handler: Callable[..., object], number: int, frame: FrameType | None) -> None:
        deliveries[number] = functools.partial(handler, number, frame)

    with contextlib.ExitStack() as stack:
        stack.callback(lambda: [deliver() for deliver in deliveries.values()])
        for number in signal.valid_signals() if is_main else ():
            if callable(handler := signal.getsignal(number)):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, functools.partial(hold, handler))
        yield
