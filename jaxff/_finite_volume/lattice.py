"""The lattice momenta k = (n + θ₂/2π)/η, their classes, and the energy of two free particles. Units are 2π/L."""

from typing import cast

import jax
import numpy as np

from jaxff._geometry.extended import concatenate, like
from jaxff._geometry.frames import LatticeFrame
from jaxff._runtime.devices import bucket, room_for
from jaxff._runtime.types import AnyArray, Array, Number

MAX_POINTS = 10_000_000
SMALLER_RANGE = "narrow the Box's e_min to e_max, or use a smaller L or d"
PADDING_N2 = 1e5  # the k² of the nodes that pad a table, which is far beyond every pole
_ROUNDINGS = 8 * np.finfo(float).eps  # Products of momenta that differ by less than this share are equal.


def ball(frame: LatticeFrame, radius: float, centre: np.ndarray | None = None) -> np.ndarray:
    """The momenta k of particle 2 within `radius` of `centre`, in a frame of one channel; shape (count, 3)."""
    count = 4.19 * radius**3 * frame.volume  # 4π/3
    if count > MAX_POINTS:
        raise ValueError(
            f"this request needs {count:.2g} lattice momenta, past the limit of {MAX_POINTS:.0g}: {SMALLER_RANGE}"
        )
    room_for(f"{count:.2g} lattice momenta", 5 * count, SMALLER_RANGE)  # with the work of sorting them into classes
    centre = np.zeros(3) if centre is None else centre
    axes = []
    for side, twist, middle in zip(frame.eta, frame.twist, centre, strict=True):
        n = np.arange(np.floor((middle - radius) * side - twist), np.ceil((middle + radius) * side - twist) + 1)
        axes.append((n + twist) / side)
    x2, y2, z2 = ((axis - middle) ** 2 for axis, middle in zip(axes, centre, strict=True))
    inside = np.nonzero(x2[:, None, None] + y2[:, None] <= radius**2 - z2)
    return np.stack([axis[index] for axis, index in zip(axes, inside, strict=True)], axis=1)


def _numbered(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Number the values in ascending order. Those that differ by the rounding of their `sizes` share a number."""
    if np.array_equal(values, np.round(values)):  # Whole numbers need no sorting.
        return (values - values.min(initial=0)).astype(int)
    order = np.argsort(values)
    is_new = np.diff(values[order]) > _ROUNDINGS * np.maximum(sizes[order][1:], sizes[order][:-1])
    numbers = np.zeros(len(values), int)
    numbers[order[1:]] = np.cumsum(is_new)
    return numbers


def orbits(points: np.ndarray, *vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort momenta into classes of equal k², and of equal k·p for each of the vectors. They share every denominator.

    Returns the keys (classes, 1 + vectors) with the rows (k², k·p, …), and the class of each point. With generic
    twists, each point is a class of its own.
    """
    terms = [points**2, *(points * vector for vector in vectors)]
    keys = np.stack([of_key.sum(axis=1) for of_key in terms], axis=1)
    numbers = [_numbered(key, np.abs(of_key).sum(axis=1)) for key, of_key in zip(keys.T, terms, strict=True)]
    # The numbers of a point are packed into one integer, since integers are much quicker to sort than rows.
    packed = np.zeros(len(points), int)
    for of_key in numbers:
        count = int(of_key.max(initial=0)) + 1
        if int(packed.max(initial=0)) * count > 2**62:  # It would overflow, so the classes so far are numbered anew.
            packed = np.unique(packed, return_inverse=True)[1]
        packed = packed * count + of_key
    _, first_member, class_of = np.unique(packed, return_index=True, return_inverse=True)
    return keys[first_member], class_of


def with_zeros(table: Array, size: int) -> Array:
    """A table on the host, with rows of zeros after its own until there are `size`."""
    extra = size - len(table)
    return jax.tree.map(lambda part: np.concatenate([part, np.zeros((extra, *part.shape[1:]))]), table)


def padded(keys: Array, weights: Array, size: int | None = None) -> tuple[Array, Array]:
    """Pad a table of classes to `size`, or to the next standard size, with weightless nodes far from every pole."""
    size = size or bucket(max(len(keys), 4))
    padding = np.zeros((size - len(keys), keys.shape[1]))
    padding[:, 0] = PADDING_N2
    return concatenate([jax.device_get(keys), like(keys, padding)]), with_zeros(weights, size)


def free_energy(k2: AnyArray, k_dot_p: Array, p2: Number, m1: Number, m2: Number) -> AnyArray:
    """E* of two free particles with the momenta p − k and k; NumPy or JAX."""
    e_box = (m1**2 + (k2 - 2 * k_dot_p + p2)) ** 0.5 + (m2**2 + k2) ** 0.5
    return cast(AnyArray, (e_box**2 - p2) ** 0.5)
