"""How much memory there is, and how much of it one chunk of work may fill."""

import math
import os
import sys
from contextlib import AbstractContextManager
from functools import cache
from numbers import Real
from pathlib import Path

import jax

CACHE_ENTRIES = 2**20  # array entries that one chunk holds on a CPU: a few MB, which stay in cache
_ENTRY = 16  # bytes
_SMALL_DEVICE = 2 * 2**30  # bytes
_chosen = jax.make_user_context(None)  # a workspace in entries; jit compiles anew when it changes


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


def left_under_ulimit() -> list[int]:
    """The bytes that `ulimit -v` and `ulimit -d` still allow this process, as far as they are set."""
    if sys.platform != "linux":  # the others do not enforce them
        return []
    import resource

    left = []
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[field])
            left.append(max(0, limit - pages * resource.getpagesize()))
    return left


@cache
def _installed() -> int:
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 16 * 2**30
    return min([installed, *container_limits()])


def host_memory() -> int:
    """Bytes: the least of the host's, the container's and what `ulimit` leaves."""
    return min([_installed(), *left_under_ulimit()])


def _device_memory() -> int | None:
    """Bytes, if the device says. A CPU does not, and nor do some accelerators."""
    try:
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    except (AttributeError, RuntimeError):
        return None


def memory() -> int:
    """The host's memory in bytes, or the device's if that is less."""
    on_device = _device_memory()
    return min(on_device, host_memory()) if on_device else host_memory()


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory"))


def out_of_memory(what: str) -> ValueError:
    """For an allocation that no check foresaw."""
    return ValueError(
        f"{what} needs more than the memory at hand ({memory() / 2**30:.3g} GiB): ask for fewer energies, samples "
        "or waves at a time, or narrow the Box's e_min to e_max"
    )


def accelerator_entries(memory: int) -> int:
    """The largest power of two within an eighth of this many bytes. Every chunk costs an accelerator its launches."""
    return 2 ** (max(1, memory // (8 * _ENTRY)).bit_length() - 1)


def _entries(name: str, megabytes: object) -> int:
    if not isinstance(megabytes, Real) or isinstance(megabytes, bool) or not 0.01 <= float(megabytes) < math.inf:
        raise ValueError(f"{name} = {megabytes!r}: give a number of megabytes, from 0.01 up")
    return int(float(megabytes) * 2**20 / _ENTRY)


@cache
def _default_entries() -> int:
    if text := os.environ.get("JAXFF_WORKSPACE", "").strip():
        return _entries("JAXFF_WORKSPACE", float(text) if text.replace(".", "", 1).isdecimal() else text)
    if jax.default_backend() == "cpu":
        return CACHE_ENTRIES
    # The host may have a hundred times the memory of its accelerator, so it is no guide for one that does not say.
    return accelerator_entries(min(_device_memory() or _SMALL_DEVICE, host_memory()))


def workspace_entries() -> int:
    return _chosen.value or _default_entries()


def workspace(megabytes: float) -> AbstractContextManager[None]:
    """Cut work into chunks of another size, within a `with` block.

    The default is 16 on a CPU, and up to an eighth of the memory on an accelerator, or 256 if that does not state its
    memory. The environment variable JAXFF_WORKSPACE changes it.
    Results do not depend on it beyond rounding. An `Analysis` keeps the size that it was
    built under.

    Args:
        megabytes: About what one chunk holds.

    Returns:
        A context manager.

    Example::

        >>> with jaxff.workspace(4):
        ...     zeta = jaxff.luscher_zeta(box, np.linspace(2.1, 2.8, 5000), "000")
    """
    return _chosen(_entries("megabytes", megabytes))
