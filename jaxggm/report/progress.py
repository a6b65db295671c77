"""A progress bar that appears only in a terminal, and only once the work has become slow."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 1.0


class Progress:
    """A count of finished work, drawn on stderr when someone is there to see it."""

    def __init__(self, total: int | None, unit: str) -> None:
        self.total, self.unit, self.done = total, unit, 0
        self._started = time.monotonic()
        self._visible = _in_terminal()
        self._bar: Any = None

    def update(self, count: int = 1, note: str = "") -> None:
        """Add `count` finished units, and show `note` beside the bar."""
        self.done += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        elif self._visible and time.monotonic() - self._started >= QUIET_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self.total,
                initial=self.done,
                unit=f" {self.unit}",
                postfix=note or None,
                file=sys.stderr,
                leave=False,
            )

    def close(self) -> None:
        """Erase the bar."""
        if self._bar is not None:
            self._bar.close()


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # It is None, a logger's stand-in, or closed.
        return False


@contextmanager
def progress(total: int | None, unit: str) -> Iterator[Progress]:
    """Count `total` units of work (`None` if unknown) with `.update(count, note)`."""
    counter = Progress(total, unit)
    try:
        yield counter
    finally:
        counter.close()
