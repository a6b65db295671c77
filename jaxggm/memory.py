"""Refuse work that cannot fit in memory before any of it is allocated."""

from pathlib import Path

from jaxggm.errors import InputError

# Schedules address their buffers with int32.
MOST_ENTRIES = 2**31 - 1

_SURELY_FITS = 1 << 26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """The bytes of memory in this machine, or in this container where that is less."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def readable(count: float) -> str:
    """A number of bytes in the largest unit that suits it."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:,.0f} {unit}" if unit == "bytes" else f"{count:,.1f} {unit}"


def require(count: float, what: str, limit: float | None = None) -> None:
    """Raise `InputError` if `what`, which needs `count` bytes, exceeds `limit` or the memory."""
    if limit is None:
        if count <= _SURELY_FITS:
            return
        limit = available()
    if count > limit:
        raise InputError(
            f"{what} needs about {readable(count)} ({count:.3g} bytes) of memory, and "
            f"{readable(limit)} can be used here. A sparser model has a narrower junction tree."
        )
