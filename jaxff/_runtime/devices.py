"""The machine: how much memory there is, how much of it one chunk may fill, and how work is spread over devices."""

import math
import os
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from importlib import metadata
from numbers import Real
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxff._runtime.checks import integer, traced
from jaxff._runtime.types import Devices
from jaxff._version import __version__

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
    """The least of the host's memory, the container's, and what `ulimit` leaves; in bytes."""
    return min([_installed(), *left_under_ulimit()])


def _device_memory() -> int | None:
    """The device's memory in bytes, if it says. A CPU does not, and nor do some accelerators."""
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
    """The error for a failed allocation that no check foresaw."""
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
    """How many complex array entries one chunk of work may hold."""
    return _chosen.value or _default_entries()


def workspace(megabytes: float) -> AbstractContextManager[None]:
    """Cut work into chunks of another size, within a `with` block.

    The default is 16 on a CPU, and up to an eighth of the memory on an accelerator, or 256 if that does not state its
    memory. The environment variable JAXFF_WORKSPACE changes it. Results do not depend on it beyond rounding. An
    `Analysis` keeps the size that it was built under.

    Args:
        megabytes: About what one chunk holds.

    Returns:
        A context manager.

    Example::

        >>> with jaxff.workspace(4):
        ...     zeta = jaxff.luscher_zeta(box, np.linspace(2.1, 2.8, 5000), "000")
    """
    return _chosen(_entries("megabytes", megabytes))


def room_for(
    what: str,
    entries: float,
    remedy: str = "ask for fewer energies at a time, or a lower rank or lmax",
    *,
    on_host: bool = False,
) -> None:
    """Refuse an array of this many complex entries if it would take more than a third of the memory.

    An array that stays `on_host` need not fit the device.
    """
    if entries > 1000 and _ENTRY * entries > (limit := (host_memory() if on_host else memory()) / 3):
        raise ValueError(
            f"{what} would take {_ENTRY * entries / 2**30:.3g} GiB, past the limit of a third of the memory at hand "
            f"({limit / 2**30:.3g} GiB): {remedy}"
        )


# Spreading a batch over devices and hosts

Result = TypeVar("Result")
Tree = TypeVar("Tree")


def device_list(devices: Devices) -> tuple[jax.Device, ...] | None:
    if devices is None:
        return None
    if isinstance(devices, str):
        if devices != "all":
            raise ValueError(f"devices = {devices!r}: give 'all', a number of devices, or a list from jax.devices()")
        return tuple(jax.devices())
    if isinstance(devices, list | tuple) and devices and all(isinstance(device, jax.Device) for device in devices):
        return tuple(devices)
    return tuple(jax.devices()[: integer("devices", devices, 1, jax.device_count())])


def spread(function: Callable[..., Result], devices: Devices = "all") -> Callable[..., Result]:
    """Split the first axis of a batched function's arguments among devices, and join the results.

    After `jax.distributed.initialize`, every process makes the same call and gets the whole result.

    Args:
        function: It maps arrays with a common first axis to arrays with that axis, as `jax.vmap(f)` does. The length
            need not divide evenly.
        devices: "all", a number, a list from `jax.devices()`, or None for no change.

    Returns:
        A function with the same arguments.

    Example::

        >>> print(jaxff.spread(jax.vmap(jax.numpy.sum))(np.ones((3, 2))))
        [2. 2. 2.]
    """
    chosen = device_list(devices)
    if chosen is None:
        return function
    mesh = Mesh(np.array(chosen), ("batch",))
    split = jax.shard_map(
        function, mesh=mesh, in_specs=PartitionSpec("batch"), out_specs=PartitionSpec("batch"), check_vma=False
    )

    @jax.jit
    def joined(*arrays: object) -> Result:
        sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(arrays)}
        if len(sizes) != 1 or sizes & {(), (0,)}:
            raise ValueError(f"the arguments have first axes {sorted(sizes)}: give them one common, non-empty axis")
        (size,) = sizes.pop()
        rows = np.minimum(np.arange(size + -size % len(chosen)), size - 1)
        results = split(*jax.tree.map(lambda array: jnp.asarray(array)[rows], arrays))
        everywhere = NamedSharding(mesh, PartitionSpec())
        return jax.tree.map(lambda part: jax.lax.with_sharding_constraint(part, everywhere)[:size], results)

    def under_any_mesh(*arrays: object) -> Result:
        if jax.sharding.get_abstract_mesh().empty:
            return joined(*arrays)
        if traced(arrays):  # the program around us belongs to the user's mesh, which places the work
            return function(*arrays)
        return jax.tree.map(jnp.asarray, without_mesh(lambda: jax.device_get(joined(*jax.device_get(arrays)))))

    return under_any_mesh


def without_mesh(work: Callable[[], Result]) -> Result:
    """work() as it would be outside `jax.set_mesh`, which holds for one thread."""
    if jax.sharding.get_abstract_mesh().empty:
        return work()
    with ThreadPoolExecutor(1) as worker:
        return worker.submit(work).result()


# What a calculation would run on

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "scipy")


def environment() -> dict[str, object]:
    """The device, the workspace and the versions, as `jaxff check` prints them.

    This starts JAX's backend, so it has to come after `jax.distributed.initialize`.

    Returns:
        A dict. "platform" is "cpu", "gpu" or "tpu", "device" is the model of the first device, and "devices" is their
        number. "workspace" is in megabytes, as `workspace` takes it. "versions" is a dict by package, which has JAX's
        plugin for CUDA if that is installed.

    Example::

        >>> with jaxff.workspace(4):
        ...     print(jaxff.environment()["workspace"])
        4.0
    """
    versions = {"jaxff": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    device = jax.local_devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "workspace": workspace_entries() * _ENTRY / 2**20,
        "versions": versions,
    }


# Tables that are kept on the device, in sizes that many calls share


def on_device(tree: Tree) -> Tree:
    """Turn NumPy tables into JAX arrays that are safe to cache, also under a trace or a mesh."""
    with jax.ensure_compile_time_eval():
        return without_mesh(lambda: jax.device_put(tree))


def at_once(function: Callable[[], Result]) -> Result:
    """Run a function now, also under a trace or a mesh, for a result that is safe to cache."""
    with jax.core.eval_context():
        return without_mesh(function)


def bucket(size: float) -> int:
    """Round up to 4, 5, 6 or 7 times a power of two, so that similar boxes share compiled code."""
    size = max(1, math.ceil(size))
    step = 2 ** max(0, size.bit_length() - 3)
    return -(-size // step) * step


def capacity(size: int, least: int) -> int:
    """`least` times the first power of two that holds `size`: coarser than `bucket`, for room that costs little."""
    return least * 2 ** max(0, math.ceil(math.log2(max(size, 1) / least)))


def filled(rows: np.ndarray, room: int) -> np.ndarray:
    """The rows, with the last one repeated until their number is `room`."""
    result = np.empty((room, *rows.shape[1:]), rows.dtype)
    result[: len(rows)] = rows
    result[len(rows) :] = rows[-1]
    return result
