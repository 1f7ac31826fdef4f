"""G as a cut-off sum, minus the covariant triangle I_A, minus the smooth remainder I_N."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box, unpack
from jaxff._finite_volume.components import Form, components
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.g import indices
from jaxff._finite_volume.lattice import ball, orbits
from jaxff._finite_volume.leg import leg
from jaxff._finite_volume.moments import lattice_terms
from jaxff._finite_volume.nodes import Points, classes, select
from jaxff._finite_volume.resolution import count, doppler
from jaxff._geometry.kinematics import axes_along, momentum_squared
from jaxff._geometry.momenta import Momentum, frame
from jaxff._geometry.tensors import monomials
from jaxff._runtime.batching import bucket, elementwise, on_device
from jaxff._runtime.checks import as_number, broadcast_shape, integer, poison, positive, refuse
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import broadcast
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Frame, Number, Numbers, mixes_types
from jaxff.decomposition._smooth import Grid, grid, smooth_moments
from jaxff.loops._triangle import loop_moments, pauli_villars, shifts

MAX_DEGREE = 6  # beyond it the Pauli-Villars terms cancel to no digits
_TIMELIKE = 3.6  # times m1²: I_N is singular from (P_f − P_i)² = 4 m1² on


class Split(NamedTuple):
    """What `g_from_split` gives. Each term is shaped as `g_function`.

    Attributes:
        sum: Over the lattice, with the cutoff.
        i_a, i_n: The analytic and the numerical part of the integral.
        g: sum − i_a − i_n.

    Example::

        >>> split = jaxff.decomposition.g_from_split(box, 2.3, 2.5, "001", "000", alpha_bar=1 / 81)
        >>> print(split.sum.real, split.i_a.real, split.i_n.real)
        [[0.0051]] [[-0.0022]] [[0.0004]]
    """

    sum: jax.Array
    i_a: jax.Array
    i_n: jax.Array
    g: jax.Array


class _Tables(NamedTuple):
    d_f: Array
    d_i: Array
    lattice: Points
    grid: Grid
    axes: Array


@lru_cache(maxsize=16)
def _tables(design: Design, d_f: Momentum, d_i: Momentum, alpha_bar: float, degree: int, heaviest: float) -> _Tables:
    m1, m2, e = design.corners(5)
    q2 = momentum_squared(e, m1, m2)
    reach = (28 + 3 * degree) / (
        alpha_bar * (2 * np.pi / design.limits()[1, 0]) ** 4
    )  # of (k*_f² − q_f²)(k*_i² − q_i²)
    star = math.sqrt(max(q2.max(), 0) + math.sqrt(reach))
    boosts = [doppler(design, d) for d in (d_f, d_i)]
    points = ball(max(boosts) * math.hypot(star, m2.max()))
    keys, index = orbits(points, d_f, d_i)
    omega = np.sqrt(keys[:, :1] + m2**2)
    gaps = [
        np.min(((np.hypot(e, math.hypot(*d)) * omega - keys[:, n, None]) / e) ** 2 - m2**2 - q2, axis=1).clip(0)
        for n, d in ((1, d_f), (2, d_i))
    ]
    lattice = select(classes(points[(gaps[0] * gaps[1] < reach)[index]], (d_f, d_i), degree))

    e_f, e_i = np.meshgrid(e, e)
    gamma = (np.hypot(e_f, math.hypot(*d_f)) * np.hypot(e_i, math.hypot(*d_i)) - np.dot(d_f, d_i)) / (e_f * e_i)
    speed = np.sqrt(np.abs(gamma**2 - 1))
    light = float(min(m1.min(), m2.min()))
    relative, moving = float(np.max(gamma + speed)), float(np.max(e_f * speed))
    pole = math.sqrt(max(q2.max(), 0) + m2.max() ** 2) * relative
    edge = math.hypot(star * math.sqrt(relative), pole)
    far = max(2 * edge, 2 * math.hypot(heaviest * light * 1.25, m1.max(), m2.max()) + 2 * moving)
    radial = count("radial nodes", 64 + 8 * moving / light + 8 * relative)
    polar = count("angular nodes", 12 + degree + 10 * moving / light + 6 * relative)
    normal = np.cross(d_f, d_i)
    axes = axes_along(d_f, normal) if normal.any() else axes_along(d_f if any(d_f) else d_i)
    nodes = grid(light, edge, far, bucket(radial), polar)
    return on_device(_Tables(np.array(d_f, float), np.array(d_i, float), lattice, nodes, axes))


@mixes_types
def g_from_split(
    box: Box,
    e_f: Numbers,
    e_i: Numbers,
    d_f: Frame,
    d_i: Frame,
    *,
    alpha_bar: float,
    lmax: int = 0,
    rank: int = 0,
    subtractions: int | None = None,
    scale: float | None = None,
) -> Split:
    r"""G by the paper's recipe, for rank + 2·lmax ≤ 6. Its cutoff is

    $$ H = \exp \left[ -\bar\alpha \, (k_f^{\star 2} - q_f^{\star 2}) (k_i^{\star 2} - q_i^{\star 2}) \right] $$

    I_N is singular at (P_f − P_i)² = 4 m1², so momentum transfers above 3.6 m1² are refused.

    Args:
        box: A `Box`.
        e_f, e_i: Final and initial c.m. energies E*, in the unit of the masses. They broadcast.
        d_f, d_i: The final and initial total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        alpha_bar: In mass⁻⁴; it cannot be traced. The result tends to `g_function` as it goes to 0.
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        rank: How many factors k^μ there are.
        subtractions: How many Pauli-Villars terms I_A and I_N hold, from N = rank + 2·lmax = 2 on. The default is N//2
            + 1.
        scale: They have Λ_j = 2^(j−1) · scale · m. The default is 3, or more if the box's range needs it; G does not
            depend on it.

    Returns:
        A `Split`.

    Example::

        >>> split = jaxff.decomposition.g_from_split(box, 2.3, 2.5, "001", "000", alpha_bar=1 / 81)
        >>> print(split.g)
        [[0.0069-0.0063j]]
    """
    design, leaves = unpack(box)
    d_f = frame(d_f, "d_f")
    d_i = frame(d_i, "d_i")
    lmax, rank = indices(lmax, rank)
    e_f = energies(design, "e_f", e_f)
    e_i = energies(design, "e_i", e_i)
    degree = rank + 2 * lmax
    if degree > MAX_DEGREE:
        raise ValueError(f"rank + 2·lmax = {degree} is past this route's limit of {MAX_DEGREE}: use g_function")
    if not isinstance(as_number(positive("alpha_bar", alpha_bar)), float):
        raise ValueError("alpha_bar sizes the sum: give one plain number, static under jit")
    room_for("the split of G", 4 * math.prod(broadcast_shape(e_f=e_f, e_i=e_i)) * 4**rank * (lmax + 1) ** 4)
    if subtractions is None:
        subtractions = degree // 2 + 1 if degree > 1 else 0
    subtractions = integer("subtractions", subtractions, degree // 2, 5)
    light = min(design.m1, design.m2)
    lowest = math.sqrt(1.3 * max(momentum_squared(design.e_max, design.m1, design.m2), 0) / light**2 + 1)
    scale = max(3.0, 1.1 * lowest) if scale is None else float(scale)
    pauli_villars(subtractions, scale)
    refuse(
        "scale",
        scale,
        bool(subtractions) and scale < lowest,
        f"lets the regulators go on shell: give {lowest:.2f} or more",
    )

    def time(e: Array, d: Momentum) -> Array:
        return (e**2 + leaves.unit**2 * np.dot(d, d)) ** 0.5

    final, initial = broadcast(time(e_f, d_f), time(e_i, d_i))
    transfer = (final - initial) ** 2 - (leaves.unit * math.dist(d_f, d_i)) ** 2
    reason = f"is above {_TIMELIKE} m1², close to or past the singularity of I_N: use g_function"
    refuse("(P_f − P_i)²", transfer, transfer > _TIMELIKE * leaves.m1**2, reason)
    tables = _tables(design, d_f, d_i, float(alpha_bar), degree, scale * 2 ** (subtractions - 1) * bool(subtractions))
    return _split(
        leaves, tables, e_f, e_i, float(alpha_bar), lmax, rank, subtractions, scale, not np.cross(d_f, d_i).any()
    )


@program("the split of G", static=("lmax", "rank", "n", "scale", "collinear"))
def _split(
    box: Leaves,
    tables: _Tables,
    e_f: Array,
    e_i: Array,
    alpha_bar: Number,
    lmax: int,
    rank: int,
    n: int,
    scale: float,
    collinear: bool,
) -> Split:
    degree = rank + 2 * lmax
    alpha = alpha_bar * box.unit**4
    m1, m2 = box.m1 / box.unit, box.m2 / box.unit

    def evaluate(e_f: jax.Array, e_i: jax.Array) -> Split:
        legs = final, initial = leg(box, e_f, tables.d_f), leg(box, e_i, tables.d_i)
        (f, i), weights = lattice_terms(tables.lattice, m2, legs, degree)
        gap_f, gap_i = (a * (a - 2 * s.a[:, None]) / (4 * s.e[:, None] ** 2) for a, s in ((f, final), (i, initial)))
        total = weights @ (jnp.exp(-alpha * gap_f * gap_i) / (f * i)).T
        i_a = loop_moments(final.p, initial.p, m1, m2, m1, degree, subtractions=n, scale=scale)
        i_n = smooth_moments(
            tables.grid, tables.axes, collinear, *legs, (m1, m2), shifts(n, scale, m1, m2), alpha, degree
        )
        transfer = (final.time - initial.time) ** 2 - jnp.sum((tables.d_f - tables.d_i) ** 2)
        i_n = i_n * poison(transfer <= _TIMELIKE * m1**2)[None]
        total, i_a, i_n = (components(box, term + 0j, *legs, lmax, rank, Form()) for term in (total, i_a, i_n))
        return Split(total, i_a, i_n, total - i_a - i_n)

    nodes = (len(tables.grid.inner) + len(tables.grid.outer)) * len(tables.grid.cosines) * (degree + 1)
    return elementwise(evaluate, e_f, e_i, cost=nodes + len(tables.lattice.keys) + 2 * len(monomials(degree)) ** 2)
