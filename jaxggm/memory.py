"""Refuse work that cannot fit in memory before any of it is allocated."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxggm.errors import InputError

# Schedules address their buffers with int32.
MOST_ENTRIES = 2**31 - 1

_SURELY_FITS = 1 << 26
# By file system: the controller's name in /proc/self/cgroup, and the file that holds a limit.
_LIMIT_FILES = {"cgroup": ("memory", "memory.limit_in_bytes"), "cgroup2": ("", "memory.max")}


def available() -> int:
    """The bytes of memory in this machine, or what a container or batch job allows if less."""
    import psutil

    return min([psutil.virtual_memory().total, *_cgroup_limits(Path("/"))])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups and of all those above them."""
    for mount, group, name in _memory_groups(root):
        for folder in (group, *group.parents):
            text = _text(root / mount.lstrip("/") / folder / name).strip()
            if text.isdigit():
                yield int(text)


def _memory_groups(root: Path) -> Iterator[tuple[str, PurePosixPath, str]]:
    """For each hierarchy: where it is mounted, this process's group below that, and the file."""
    paths: dict[str, PurePosixPath] = {}
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if path:
            paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    # The usual places serve where the table of mounts cannot be read.
    mounts = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]
    for line in _text(root / "proc/self/mountinfo").splitlines():
        place, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"] or (system[:1] == ["cgroup"] and "memory" in system[-1]):
            mounts.append((system[0], place[3], place[4]))
    for kind, top, mount in mounts:
        controller, name = _LIMIT_FILES[kind]
        # A container may see only its own branch, mounted as if it were the whole.
        group = paths.get(controller, PurePosixPath(top))
        inside = group.is_relative_to(top) and ".." not in group.parts
        yield mount, group.relative_to(top) if inside else PurePosixPath(), name


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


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
