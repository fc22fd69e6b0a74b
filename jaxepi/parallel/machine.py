"""What this process may use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil


class _ControlFiles(NamedTuple):
    """Where a version of Linux's control groups reports on memory."""

    mount: str
    limit: str
    usage: str
    cached: tuple[str, ...]
    """The entries of memory.stat for cached files, which count as used but give way on demand."""


_CGROUP_V1 = _ControlFiles(
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_CGROUP_V2 = _ControlFiles(
    "sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file")
)


def cores() -> int:
    """The number of processor cores."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory(root: Path = Path("/")) -> int:
    """The bytes of memory to be had, within the limit of a container or a batch scheduler."""
    return min([psutil.virtual_memory().available, *_room_in_control_groups(root)])


def check_fits_in_memory(size: float, what: str, remedy: str) -> None:
    """Raise an error if `size` bytes will not fit, before the system kills the process for it."""
    if size > (free := free_memory()):
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )


def _room_in_control_groups(root: Path) -> Iterator[int]:
    """The bytes left under each limit on the groups of this process, and on those above them."""
    try:
        listing = (root / "proc/self/cgroup").read_text("utf-8", "surrogateescape")
    except OSError:
        return
    for line in listing.splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files, own = _CGROUP_V1 if controllers else _CGROUP_V2, Path(path.lstrip("/"))
        for group in (own, *own.parents):
            # A container sees only some of these groups, and a limit may be "max".
            with contextlib.suppress(OSError, ValueError):
                yield _room_in(root / files.mount / group, files)


def _room_in(group: Path, files: _ControlFiles) -> int:
    room = int((group / files.limit).read_bytes())
    # A sandbox may show the limit and nothing else.
    with contextlib.suppress(OSError):
        room -= int((group / files.usage).read_bytes())
        counts = dict(map(str.split, (group / "memory.stat").read_text("ascii").splitlines()))
        room += sum(int(counts.get(name, 0)) for name in files.cached)
    return max(room, 0)
