"""What this machine has."""

import os
from pathlib import Path


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_bytes() -> int:
    """The machine's memory, or its container's share."""
    if not hasattr(os, "sysconf"):
        return 2**36
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    share = Path("/sys/fs/cgroup/memory.max")
    limit = share.read_text().strip() if share.exists() else ""
    return min(memory, int(limit)) if limit.isdigit() else memory
