"""The nodes of `nodes.py` in extended precision, for integrands of high degree.

The sum and the integral then cancel to more digits than a float has. So everything that only one of them contains has
to be that precise: the lattice momenta, the window at each node, and the rules. The floats p, η and θ₂ count as exact.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate

import numpy as np
from scipy.sparse import csr_array

from jaxff._finite_volume.lattice import ball
from jaxff._finite_volume.nodes import Points, Radial, check_table_size
from jaxff._finite_volume.resolution import FINE_NODES, Resolution, Window
from jaxff._geometry import extended_rules as rules
from jaxff._geometry.extended import (
    PI,
    Extended,
    added_up,
    concatenate,
    extended,
    from_fractions,
    polynomial,
    powers,
    rounded,
    sin_cos,
    sqrt,
    stack,
    where,
)
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.tensors import monomials
from jaxff._runtime.devices import bucket

_ENTRIES_AT_A_TIME = 40_000  # of monomials. NumPy is quickest on arrays that stay in the cache.
_PARALLEL = 1e-28  # the angle below which two momenta count as collinear


@lru_cache(maxsize=32)
def _window_series(beta: float) -> Extended:
    """The coefficients c_n in H = ½ − ½ z Σ c_n (1 − z²)ⁿ, where z runs from −1 to 1 through the window's fall.

    Integrating the series of the kernel I₀(β√(1 − z²)) term by term gives c_n = binom(2n, n) 4⁻ⁿ R_n/R_0, with
    R_n = Σ_(j ≥ n) β^(2j)/(2j + 1)!.
    """
    terms = [Fraction(beta) ** (2 * j) / math.factorial(2 * j + 1) for j in range(int(1.3 * beta) + 20)]
    remainders = list(accumulate(reversed(terms)))[::-1]
    return from_fractions(math.comb(2 * n, n) * r / (4**n * remainders[0]) for n, r in enumerate(remainders))


def window_at(window: Window, k: Extended) -> Extended:
    """H(|k|), as `Window` gives it for floats."""
    z = (k - window.middle) / (window.outer - window.middle)
    z = where(np.abs(z.hi) < 1, z, extended(np.sign(z.hi)))
    return (1 - z * polynomial(_window_series(window.beta), 1 - z**2)) / 2


def radial_rule(resolution: Resolution) -> Radial:
    """The rules of the shells and of the arc, as in `nodes.radial_rule`."""
    t, t_weights = (part[resolution.arc :] * (PI / 2) for part in rules.gauss(2 * resolution.arc))

    window = resolution.window
    half_width = window.outer - window.middle
    x, w = rules.gauss(FINE_NODES)
    fine_offsets = (x + 1) * half_width / 2
    fine_weights = w * half_width / 2 * window_at(window, window.middle + fine_offsets)
    offsets, weights = rules.gauss_for_weight(fine_offsets, fine_weights, resolution.shells)
    k = concatenate([window.middle - offsets, window.middle + offsets])
    return Radial(window.middle, resolution.height, t, t_weights, k, concatenate([-weights, weights]))


def momenta_within(frame: LatticeFrame, radius: float) -> Extended:
    """The momenta k = (n + θ₂/2π)/η of `ball`; shape (count, 3)."""
    n = np.rint(ball(frame, radius) * frame.eta - frame.twist)
    return (extended(n) + np.array(frame.twist)) / np.array(frame.eta)


def volume_of(frame: LatticeFrame) -> Extended:
    """v = η₁η₂η₃."""
    return extended(frame.eta[0]) * frame.eta[1] * frame.eta[2]


def orbits(keys: Extended) -> tuple[np.ndarray, np.ndarray]:
    """The first member of each class of rows that agree within 1e-26, and the class of each row. The classes ascend."""
    coarse = np.rint(keys.hi * 2.0**36) * 2.0**-36
    fine = np.rint(((keys.hi - coarse) + keys.lo) * 2.0**86)
    digits = np.c_[coarse, fine]
    order = np.lexsort(digits.T[::-1])
    is_first = np.r_[True, np.diff(digits[order], axis=0).any(axis=1)]
    class_of = np.empty(len(keys), int)
    class_of[order] = np.cumsum(is_first) - 1
    return order[is_first], class_of


def by_class(values: Extended, class_of: np.ndarray) -> Extended:
    """Add up the rows of each class, for the classes from the lowest in `class_of` to the highest."""
    membership = csr_array((np.ones(len(class_of)), (class_of - class_of.min(), np.arange(len(class_of)))))
    return added_up(membership.__matmul__, values)


def window_of_squares(window: Window, k2: Extended) -> Extended:
    """H for each k², which is evaluated once for each distinct one."""
    first, radius_of = orbits(k2[:, None])
    return window_at(window, extended(sqrt(k2[first])))[radius_of]


def _monomials_of(vectors: Extended, weights: Extended, degree: int) -> Extended:
    """The spatial monomials of `vectors` (count, 3), times their weights; shape (count, monomials)."""
    x, y, z = powers(vectors.T, degree).swapaxes(0, 1)
    exponents = monomials(degree, 3)
    in_plane, row_in_plane = np.unique(exponents[:, :2], axis=0, return_inverse=True)
    return ((x[in_plane[:, 0]] * y[in_plane[:, 1]])[row_in_plane] * (z * weights)[exponents[:, 2]]).T


def lattice_points(resolution: Resolution, frames: Sequence[LatticeFrame], degree: int) -> Points:
    """The classes of all lattice momenta inside the window, as in `nodes.lattice_points`."""
    k = momenta_within(frames[0], resolution.window.outer)
    keys = stack([(k * other).sum(1) for other in (k, *(extended(frame.p) for frame in frames))], 1)
    first, class_of = orbits(keys)
    check_table_size(len(first), degree)
    weights = window_of_squares(resolution.window, keys[:, 0]) / volume_of(frames[0])

    # The momenta are taken in the order of their classes, and no class is cut in two.
    order = np.argsort(class_of, kind="stable")
    classes_at_a_time = max(1, _ENTRIES_AT_A_TIME * len(first) // (len(k) * len(monomials(degree, 3))))
    cuts = np.searchsorted(class_of[order], np.arange(classes_at_a_time, len(first), classes_at_a_time))
    sums = [by_class(_monomials_of(k[rows], weights[rows], degree), class_of[rows]) for rows in np.split(order, cuts)]
    return Points(keys[first], concatenate(sums))


def sphere_rule(resolution: Resolution, frames: Sequence[LatticeFrame], degree: int) -> tuple[Points, Extended | None]:
    """A rule for the average over directions, on rings around the first frame's momentum, where its A is constant.

    On a ring, the second frame's 1/A is an even function of the azimuth φ, and a monomial has the modes cos jφ only up
    to j = degree. So the average of their product is a sum over these few modes. Returns the rings, and the `modes`
    (azimuths, j) that take 1/A at the azimuths to its averages with cos jφ. The rings have

        keys (rings, 2 + azimuths):          1, n̂·p_f, and n̂·p_i at each azimuth
        weights (rings, j × monomials):      the ring's weight times the coefficient of cos jφ in each monomial

    Collinear frames have one azimuth and j = 0 alone, as in `nodes.sphere_rule`, and the modes are None.
    """
    first, last = extended(frames[0].p), extended(frames[-1].p)
    normal = rules.cross(first, last)
    are_collinear = np.linalg.norm(rounded(normal)) <= _PARALLEL * frames[0].p_norm * frames[-1].p_norm
    if are_collinear:
        axis = next((frame.p for frame in frames if frame.p.any()), np.array([0.0, 0.0, 1.0]))
        axes = rules.axes_along(extended(axis), extended(np.eye(3)[np.argmin(np.abs(axis))]))
    else:
        axes = rules.axes_along(first, rules.cross(normal, first))  # Both momenta lie in the plane φ = 0.

    count = bucket(resolution.sphere_degree // 2 + 1)
    cos_theta, polar_weights = rules.gauss(count)
    sin_theta = sqrt(1 - cos_theta**2)

    def on_rings(phi: Extended) -> Extended:
        """The directions; shape (rings, azimuths, 3)."""
        sin_phi, cos_phi = sin_cos(phi[:, None])
        return cos_theta[:, None, None] * axes[2] + sin_theta[:, None, None] * (cos_phi * axes[0] + sin_phi * axes[1])

    # These few azimuths are exact for a monomial times a mode.
    highest_mode = 0 if are_collinear else degree
    phi, modes = rules.azimuths(degree + highest_mode + 1, 2, highest_mode)
    ring_weights = (polar_weights / 2)[np.repeat(np.arange(count), len(phi))]
    values = _monomials_of(on_rings(phi).reshape(-1, 3), ring_weights, degree).reshape(count, len(phi), -1)
    weights = ((modes * np.array([1.0] + [2.0] * highest_mode)).T @ values).reshape(count, -1)

    phi, modes = rules.azimuths(1 if are_collinear else resolution.sphere_degree // 2 + 1, 1, highest_mode)
    products = [(on_rings(phi) * frame.p).sum(2) for frame in frames]
    keys = concatenate([extended(np.ones((count, 1))), products[0][:, :1], *products[1:]], 1)
    return Points(keys, weights), None if are_collinear else modes
