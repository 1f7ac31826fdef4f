"""What a calculation would run on."""

import platform
from contextlib import suppress
from importlib import metadata

import jax

from jaxff._runtime.memory import workspace_entries
from jaxff._version import __version__

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "scipy")
_ENTRIES_IN_A_MEGABYTE = 2**16  # An entry is a complex number of 16 bytes.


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
        "workspace": workspace_entries() / _ENTRIES_IN_A_MEGABYTE,
        "versions": versions,
    }
