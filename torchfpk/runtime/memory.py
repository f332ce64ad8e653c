"""How much more memory this process can take."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

_ROOT = Path("/")
_CGROUPS = {  # by controller: its folder, its limit, its use, and the cache that it would give up
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_bytes(device: torch.device) -> float:
    """On the host, within the limits of a container or a cluster's job too. inf if not known."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([_of_machine(), *_of_cgroups()])


def _of_machine() -> float:
    with suppress(OSError, LookupError):
        return 1024 * _entry(_ROOT / "proc/meminfo", "MemAvailable:")
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf  # Windows, which itself refuses what it cannot give


def _of_cgroups() -> Iterator[float]:
    """A limit may be set on the process's own group, or on any above it."""
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for controller in _CGROUPS.keys() & controllers.split(","):
                mount, limit, usage, cache = _CGROUPS[controller]
                own = Path(group.lstrip("/"))
                for folder in (_ROOT / "sys/fs/cgroup" / mount / p for p in (own, *own.parents)):
                    with suppress(OSError, LookupError, ValueError):  # no limit reads "max"
                        most, used = (int((folder / name).read_text()) for name in (limit, usage))
                        yield most - used + _entry(folder / "memory.stat", cache)


def _entry(file: Path, key: str) -> int:
    return int(re.findall(rf"(?m)^{key} +(\d+)", file.read_text())[0])
