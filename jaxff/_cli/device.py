"""Which device a command runs on, and why that is no GPU."""

import os
from importlib.util import find_spec

import jax

from jaxff._cli.options import note

_CUDA_PLUGINS = ("jax_cuda12_plugin", "jax_cuda13_plugin")
_NOT_STARTED = (
    "CUDA is installed, but JAX could not start a GPU: see whether nvidia-smi lists one, and whether the plugin has "
    "the version of jaxlib; a V100, or a driver for CUDA 12, needs jaxff's cuda12 extra"
)


def _first_device() -> jax.Device:
    """The default device. Asking for it starts JAX's backend, so that has to come after `join_cluster`."""
    try:
        return jax.local_devices()[0]
    except (RuntimeError, AssertionError) as error:  # JAX asserts if it has skipped every platform that was asked for.
        reason = str(error) or "there is none of the kind that JAX_PLATFORMS asks for"
        raise ValueError(f"JAX could not start a device ({reason}): JAX_PLATFORMS=cpu chooses the CPU") from None


def _has_cuda() -> bool:
    return any(find_spec(plugin) for plugin in _CUDA_PLUGINS)


def _setting_against_gpu() -> str | None:
    """The environment variable by which the user has turned the GPU down, with its value."""
    for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME"):
        value = os.environ.get(name, "")
        if value.split(",")[0] == "cpu":  # The first of a list is JAX's default.
            return f"{name}={value}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return f"CUDA_VISIBLE_DEVICES={os.environ['CUDA_VISIBLE_DEVICES']}"
    return None


def require_gpu() -> None:
    platform = _first_device().platform
    if platform == "gpu":
        return
    if not _has_cuda():
        reason = "JAX has no plugin for CUDA: install jaxff's cuda extra, or cuda12 for a V100"
    elif setting := _setting_against_gpu():
        reason = f"{setting} turns the GPU down: unset it"
    else:
        reason = _NOT_STARTED
    raise ValueError(f"a GPU is required, but the device is a {platform.upper()}. {reason}")


def warn_of_unused_cuda() -> None:
    """JAX falls back to the CPU, and a job on a GPU's node would pay for a card that it never uses."""
    if _first_device().platform == "cpu" and _has_cuda() and not _setting_against_gpu():
        note(f"jaxff: warning: running on the CPU. {_NOT_STARTED}. JAX_PLATFORMS=cpu silences this")


def name_device() -> None:
    """Name the device, unless it is a CPU. Call this after the checks of the input, so that a refusal is one line."""
    device = _first_device()
    if device.platform != "cpu":
        note(f"jaxff: running on {device.device_kind} ({device.platform})")
