"""How many numbers a run may hold."""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path, PurePosixPath

#: The most numbers that a run draws, and of those the most that it keeps for each 8 GB.
MOST_VALUES, _KEPT_IN_8_GB = 500_000_000, 40_000_000
#: Beside its inputs, a point has an output, a weight and labels.
OVERHEAD = 4


def cgroup_limits(membership: Path, root: Path) -> list[int]:
    """Of this process's control groups and of those above them, as a queue sets for a job."""
    lines = membership.read_text().splitlines() if membership.is_file() else []
    groups = [PurePosixPath(line.split(":", 2)[-1]) for line in ["/", *lines]]
    paths = [
        root / hierarchy / folder.relative_to("/") / name
        for group in groups
        for folder in (group, *group.parents)
        for hierarchy, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
    ]
    texts = [path.read_text().strip() for path in paths if os.access(path, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def _available() -> float:
    """The least of the machine's memory and of the limits on this process; 8 GB if unknown."""
    try:
        import resource

        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        sizes += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    except (ImportError, ValueError, AttributeError):  # Windows has neither.
        return 8e9
    sizes += cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min(size for size in sizes if size > 0)


@lru_cache(maxsize=1)
def most_kept() -> int:
    return int(min(_KEPT_IN_8_GB * max(_available() // 8e9, 1), MOST_VALUES))
