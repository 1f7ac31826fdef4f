"""Integer momenta and their orbits."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxff._runtime.batching import bucket
from jaxff._runtime.devices import room_for
from jaxff._runtime.types import AnyArray, Array, Integers, Number

MAX_POINTS = 10_000_000
SMALLER_RANGE = "narrow the Box's e_min to e_max, or use a smaller L or d"


def ball(radius: float, centre: Sequence[float] | np.ndarray = (0, 0, 0)) -> np.ndarray:
    """All integer vectors within `radius` of `centre`."""
    count = 4.19 * radius**3
    if count > MAX_POINTS:
        raise ValueError(
            f"this request needs {count:.2g} lattice momenta, past the limit of {MAX_POINTS:.0g}: {SMALLER_RANGE}"
        )
    room_for(f"{count:.2g} lattice momenta", 5 * count, SMALLER_RANGE)  # with the work of sorting them into classes
    axes = [np.arange(int(np.floor(c - radius)), int(np.ceil(c + radius)) + 1) for c in centre]
    x, y, z = ((axis - c) ** 2 for axis, c in zip(axes, centre, strict=True))
    inside = np.nonzero(x[:, None, None] + y[:, None] <= radius**2 - z)
    return np.stack([axis[index] for axis, index in zip(axes, inside, strict=True)], axis=1)


def orbits(points: np.ndarray, *frames: Integers) -> tuple[np.ndarray, np.ndarray]:
    """Rows (n², n·d, …) of the classes of points that share every denominator, and the class of each point."""
    keys = np.stack([np.sum(points**2, axis=1), *(points @ np.array(d) for d in frames)], axis=1)
    shifted = keys - keys.min(axis=0, initial=0)
    flat = np.ravel_multi_index(tuple(shifted.T), tuple(shifted.max(axis=0, initial=0) + 1))
    _, first, index = np.unique(flat, return_index=True, return_inverse=True)
    return keys[first].astype(float), index


def padded(keys: np.ndarray, weights: np.ndarray, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Fill up to a common size with weightless nodes that lie far from every pole."""
    extra = (size or bucket(max(len(keys), 4))) - len(keys)
    filler = np.zeros((extra, keys.shape[1]))
    filler[:, 0] = 1e5
    return np.concatenate([keys, filler]), np.pad(weights, ((0, extra), (0, 0)))


def free_energy(n2: AnyArray, nd: Array, d2: Number, m1: Number, m2: Number) -> AnyArray:
    """E* of two free particles with momenta d − n and n, in units of 2π/L; NumPy or JAX."""
    total = (m1**2 + (n2 - 2 * nd + d2)) ** 0.5 + (m2**2 + n2) ** 0.5
    return cast(AnyArray, (total**2 - d2) ** 0.5)
