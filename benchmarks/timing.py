"""What the benchmarks share."""

import os
import platform
import time

import jax
import numpy as np

import jaxff

BOX, FRAMES = jaxff.Box(6, 1), ((0, 1, 1), (1, 0, 0))
RNG = np.random.default_rng(0)


def energies(*shape):
    """New ones at each call."""
    return RNG.uniform(1.8, 3.5, shape)


def once(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def best(work, repeats=5):
    """Seconds, after a call that compiles."""
    once(work)
    return min(once(work) for _ in range(repeats))


def machine():
    devices = jax.devices()
    return (
        f"{len(devices)} x {devices[0].device_kind} ({devices[0].platform}); host {platform.machine()}, "
        f"{os.cpu_count()} cores; JAX {jax.__version__}"
    )
