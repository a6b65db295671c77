"""What Ctrl-C does.

A library call puts it off until XLA has finished compiling, and Python loses it when it falls in
one of JAX's callbacks of the garbage collector. So it ends the process outright, unless a file
needs removing.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def ctrl_c(*, clean_up: bool) -> Iterator[None]:
    """Within the block, Ctrl-C raises KeyboardInterrupt if `clean_up`, or else ends the process."""
    before = signal.getsignal(signal.SIGINT)
    usual = before in (signal.SIG_DFL, signal.default_int_handler)
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler if clean_up else signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
