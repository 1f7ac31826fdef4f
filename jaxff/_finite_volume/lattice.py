"""Integer momenta n, their classes, and the energy of two free particles."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxff._runtime.devices import bucket, room_for
from jaxff._runtime.types import AnyArray, Array, Integers, Number

MAX_POINTS = 10_000_000
SMALLER_RANGE = "narrow the Box's e_min to e_max, or use a smaller L or d"
PADDING_N2 = 1e5  # the n² of the nodes that pad a table, which is far beyond every pole


def ball(radius: float, centre: Sequence[float] | np.ndarray = (0, 0, 0)) -> np.ndarray:
    """All integer vectors within `radius` of `centre`; shape (count, 3)."""
    count = 4.19 * radius**3  # 4π/3
    if count > MAX_POINTS:
        raise ValueError(
            f"this request needs {count:.2g} lattice momenta, past the limit of {MAX_POINTS:.0g}: {SMALLER_RANGE}"
        )
    room_for(f"{count:.2g} lattice momenta", 5 * count, SMALLER_RANGE)  # with the work of sorting them into classes
    axes = [np.arange(int(np.floor(c - radius)), int(np.ceil(c + radius)) + 1) for c in centre]
    x2, y2, z2 = ((axis - c) ** 2 for axis, c in zip(axes, centre, strict=True))
    inside = np.nonzero(x2[:, None, None] + y2[:, None] <= radius**2 - z2)
    return np.stack([axis[index] for axis, index in zip(axes, inside, strict=True)], axis=1)


def orbits(points: np.ndarray, *frames: Integers) -> tuple[np.ndarray, np.ndarray]:
    """Sort integer momenta into classes of equal n² and n·d for each frame, which share every denominator.

    Returns the keys (classes, 1 + frames) with the rows (n², n·d, …), and the class of each point.
    """
    products = [points @ np.array(d) for d in frames]
    keys = np.stack([np.sum(points**2, axis=1), *products], axis=1)
    # Each row is packed into one integer, since numbers are much quicker to sort than rows.
    from_zero = keys - keys.min(axis=0, initial=0)
    packed = np.ravel_multi_index(tuple(from_zero.T), tuple(from_zero.max(axis=0, initial=0) + 1))
    _, first_member, class_of = np.unique(packed, return_index=True, return_inverse=True)
    return keys[first_member].astype(float), class_of


def padded(keys: np.ndarray, weights: np.ndarray, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Pad a table of classes to `size`, or to the next standard size, with weightless nodes far from every pole."""
    extra = (size or bucket(max(len(keys), 4))) - len(keys)
    padding = np.zeros((extra, keys.shape[1]))
    padding[:, 0] = PADDING_N2
    return np.concatenate([keys, padding]), np.pad(weights, ((0, extra), (0, 0)))


def free_energy(n2: AnyArray, nd: Array, d2: Number, m1: Number, m2: Number) -> AnyArray:
    """E* of two free particles with momenta d − n and n, from n², n·d and d², in units of 2π/L; NumPy or JAX."""
    e_box = (m1**2 + (n2 - 2 * nd + d2)) ** 0.5 + (m2**2 + n2) ** 0.5
    return cast(AnyArray, (e_box**2 - d2) ** 0.5)
