"""How much memory a result may fill: the least of the device's, the container's and the host's."""

import os
from functools import cache
from pathlib import Path

import jax


def container_limits(root: Path = Path("/")) -> list[int]:
    """The limits in bytes of this process's control group and of those above it, as a container or Slurm sets them."""
    try:
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for _, controllers, name in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                limits.append(int((root / "sys/fs/cgroup" / mount / folder / file).read_text()))
            except (OSError, ValueError):  # no such group here, or "max"
                continue
    return limits


@cache
def _host_memory() -> int:
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 16 * 2**30
    return min([installed, *container_limits()])


def memory() -> int:
    """Bytes."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return min(on_device, _host_memory()) if on_device else _host_memory()
