"""Letting go of compiled code before the process runs out of memory maps.

On a CPU each compiled kernel takes a few maps, and Linux allows a process 65530 by default. LLVM aborts when it gets
no more, which a long notebook reaches after a hundred or so programs.
"""

import gc
import threading
from pathlib import Path

import jax

_MAPS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
_DEFAULT_LIMIT = 65530
_SHARE = 0.6  # of the limit; the rest is for what compiles before the next look

_has_compiled = threading.Event()


def _note_compilation(event: str, duration_secs: float, **kwargs: str | int) -> None:
    if event.endswith("backend_compile_duration"):
        _has_compiled.set()


# The user's own jit around our functions counts too, so JAX is asked to tell of every compilation.
jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def most_maps() -> int:
    try:
        return int(_SHARE * int(_LIMIT.read_text()))
    except (OSError, ValueError):
        return int(_SHARE * _DEFAULT_LIMIT)


def maps_in_use() -> int:
    """0 on a system that does not say."""
    try:
        return _MAPS.read_bytes().count(b"\n")
    except OSError:
        return 0


def has_compiled() -> bool:
    """Since the last look at the maps."""
    return _has_compiled.is_set()


def release_if_crowded() -> None:
    """Empty JAX's caches if the maps run short. What is needed again is compiled again."""
    if not _has_compiled.is_set():
        return
    _has_compiled.clear()
    if maps_in_use() > most_maps():
        jax.clear_caches()
        gc.collect()
