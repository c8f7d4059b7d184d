"""How many numbers a run may hold."""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path

#: The most numbers that a run draws, and of those the most that it keeps for each 8 GB.
MOST_VALUES, _KEPT_IN_8_GB = 500_000_000, 40_000_000
#: Beside its inputs, a point has an output, a weight and labels.
OVERHEAD = 4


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
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(size for size in sizes if size > 0)


@lru_cache(maxsize=1)
def most_kept() -> int:
    return int(min(_KEPT_IN_8_GB * max(_available() // 8e9, 1), MOST_VALUES))
