"""How much memory this process, and all of a run's processes together, may take."""

import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


def shared_memory_limit(proc: Path = Path("/proc/self")) -> int:
    """The machine's memory, or the lowest limit of any cgroup around this process."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_files(proc):
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(path.read_text()))
    return min(limits)


def address_space_left() -> float:
    """For each process, under `ulimit -v` or `ulimit -d`."""
    used, left = psutil.Process().memory_info(), [float("inf")]
    for kind, taken in (
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(max(limit - taken, 0))
    return min(left)


def _cgroup_files(proc: Path) -> Iterator[Path]:
    try:
        memberships = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (proc / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        for _, _, _, root, point, *_, kind, _, options in mounts:
            if kind == "cgroup2" and not controllers:
                name = "memory.max"
            elif kind == "cgroup" and "memory" in {*controllers.split(",")} & {*options.split(",")}:
                name = "memory.limit_in_bytes"
            else:
                continue
            # A container may see only its own part of the tree.
            own = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
            yield from (Path(point, each, name) for each in (own, *own.parents))
