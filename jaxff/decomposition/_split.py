"""G by the recipe of arXiv:1812.10504: a cut-off sum, minus the covariant triangle I_A, minus a smooth remainder I_N.

    G = L⁻³ Σ_k H N/(2ω A_f A_i) − I_A − I_N,        H = exp[−ᾱ (k*_f² − q*_f²)(k*_i² − q*_i²)]

H is 1 on both poles, so it changes the sum minus the integral only by terms that vanish with ᾱ. I_A is the
four-dimensional integral, which has all the singularities of the cut-off one (`jaxff.loops`). I_N is the difference of
the two (`_smooth.py`). If I_A diverges, it and I_N hold the same Pauli-Villars terms with opposite signs.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box, unpack
from jaxff._finite_volume.components import OutputForm, components
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.g import indices
from jaxff._finite_volume.lattice import ball, orbits
from jaxff._finite_volume.leg import Leg, leg
from jaxff._finite_volume.moments import lattice_terms
from jaxff._finite_volume.nodes import Points, classes, select
from jaxff._finite_volume.resolution import checked_count, doppler
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._geometry.kinematics import axes_along, momentum_squared
from jaxff._geometry.tensors import monomials
from jaxff._runtime.batching import elementwise
from jaxff._runtime.checks import as_number, broadcast_shape, integer, poison, positive, refuse
from jaxff._runtime.devices import on_device, room_for
from jaxff._runtime.pointwise import broadcast
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Number, Numbers, mixes_types
from jaxff.decomposition._cube import frame_in_cube
from jaxff.decomposition._smooth import SphericalRule, smooth_moments, spherical_rule
from jaxff.loops._pauli_villars import mass_shifts, pauli_villars
from jaxff.loops._triangle import loop_moments

MAX_DEGREE = 6  # Beyond it, the Pauli-Villars terms cancel to no digits.
_TIMELIKE = 3.6  # the largest (P_f − P_i)²/m1² that is served. I_N is singular from 4 on.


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


class _SplitTables(NamedTuple):
    """What the recipe needs for one box, one pair of frames and one ᾱ."""

    d_f: Array
    d_i: Array
    lattice: Points  # the momenta at which H matters
    rule: SphericalRule  # for I_N
    axes: Array  # (3, 3): the axes of I_N's frame, as far as they do not depend on the energies


@lru_cache(maxsize=16)
def _tables(
    design: Design, d_f: LatticeFrame, d_i: LatticeFrame, alpha_bar: float, degree: int, heaviest: float
) -> _SplitTables:
    """`heaviest` is the largest Pauli-Villars Λ_j/m, or 0 if there are no such terms."""
    m1, m2, e = design.corners(5)
    largest_q2 = max(momentum_squared(e, m1, m2).max(), 0)
    # H has fallen to e^(−digits) where (k*_f² − q*_f²)(k*_i² − q*_i²) is the `reach`, in units of 2π/L. By then the
    # smaller of k*_f and k*_i is at most `k_star`.
    digits = 28 + 3 * degree
    largest_L = design.limits()[1, 0]
    reach = digits / (alpha_bar * (2 * np.pi / largest_L) ** 4)
    k_star = math.sqrt(largest_q2 + math.sqrt(reach))

    lattice = select(classes(_momenta_within(design, d_f, d_i, reach, k_star), (d_f, d_i), degree))
    rule = _rule_for_remainder(design, d_f, d_i, k_star, degree, heaviest)
    normal = np.cross(d_f.p, d_i.p)
    axes = axes_along(d_f.p, normal) if normal.any() else axes_along(d_f.p if d_f.p_norm else d_i.p)
    return on_device(_SplitTables(d_f.p, d_i.p, lattice, rule, axes))


def _momenta_within(design: Design, d_f: LatticeFrame, d_i: LatticeFrame, reach: float, k_star: float) -> np.ndarray:
    """The integer momenta whose (k*_f² − q*_f²)(k*_i² − q*_i²) can be below `reach` anywhere in the box's range."""
    m1, m2, e = design.corners(5)
    q2 = momentum_squared(e, m1, m2)
    largest_boost = max(doppler(design, d_f), doppler(design, d_i))
    candidates = ball(d_f, largest_boost * math.hypot(k_star, m2.max()))
    keys, class_of = orbits(candidates, d_f.p, d_i.p)
    omega = np.sqrt(keys[:, :1] + m2**2)  # (classes, corners)

    def least_gap(d: LatticeFrame, n_dot_d: np.ndarray) -> np.ndarray:
        """The least k*² − q*² of each class, or 0 if that is negative."""
        omega_star = (np.hypot(e, d.p_norm) * omega - n_dot_d[:, None]) / e
        return np.min(omega_star**2 - m2**2 - q2, axis=1).clip(0)

    is_within = least_gap(d_f, keys[:, 1]) * least_gap(d_i, keys[:, 2]) < reach
    return candidates[is_within[class_of]]


def _rule_for_remainder(
    design: Design, d_f: LatticeFrame, d_i: LatticeFrame, k_star: float, degree: int, heaviest: float
) -> SphericalRule:
    """The rule for I_N. The faster P_f moves in the rest frame of P_i, the more nodes it needs."""
    m1, m2, e = design.corners(5)
    largest_q2 = max(momentum_squared(e, m1, m2).max(), 0)
    lightest = float(min(m1.min(), m2.min()))

    # The motion of P_f in the rest frame of P_i, at its fastest.
    e_f, e_i = np.meshgrid(e, e)
    gamma = (np.hypot(e_f, d_f.p_norm) * np.hypot(e_i, d_i.p_norm) - d_f.p @ d_i.p) / (e_f * e_i)
    gamma_beta = np.sqrt(np.abs(gamma**2 - 1))
    relative_doppler = float(np.max(gamma + gamma_beta))
    p_f = float(np.max(e_f * gamma_beta))

    furthest_pole = math.sqrt(largest_q2 + m2.max() ** 2) * relative_doppler
    edge = math.hypot(k_star * math.sqrt(relative_doppler), furthest_pole)
    above_every_mass = math.hypot(heaviest * lightest * 1.25, m1.max(), m2.max())
    far = max(2 * edge, 2 * above_every_mass + 2 * p_f)
    radial = checked_count("radial nodes", 64 + 8 * p_f / lightest + 8 * relative_doppler)
    polar = checked_count("angular nodes", 12 + degree + 10 * p_f / lightest + 6 * relative_doppler)
    return spherical_rule(lightest, edge, far, radial, polar)


def _regulators(design: Design, degree: int, subtractions: int | None, scale: float | None) -> tuple[int, float]:
    """Check the number of Pauli-Villars terms and their scale, or choose them."""
    if subtractions is None:
        subtractions = degree // 2 + 1 if degree > 1 else 0
    subtractions = integer("subtractions", subtractions, degree // 2, 5)

    # A term with squared masses larger by Λ² − m² has q*² smaller by as much, and must stay well below its threshold.
    lighter = min(design.m1, design.m2)
    largest_q2 = max(momentum_squared(design.e_max, design.m1, design.m2), 0)
    lowest_scale = math.sqrt(1.3 * largest_q2 / lighter**2 + 1)
    scale = max(3.0, 1.1 * lowest_scale) if scale is None else float(scale)
    pauli_villars(subtractions, scale)  # This refuses a scale that is not above 1.
    reason = f"lets the regulators go on shell: give {lowest_scale:.2f} or more"
    refuse("scale", scale, bool(subtractions) and scale < lowest_scale, reason)
    return subtractions, scale


def _refuse_timelike(box: Leaves, e_f: Array, e_i: Array, d_f: LatticeFrame, d_i: LatticeFrame) -> None:
    """Refuse a momentum transfer that is near or past the current's threshold."""

    def in_box_frame(e: Array, d: LatticeFrame) -> Array:
        return (e**2 + box.unit**2 * d.p_norm**2) ** 0.5

    final, initial = broadcast(in_box_frame(e_f, d_f), in_box_frame(e_i, d_i))
    transfer = (final - initial) ** 2 - (box.unit * math.dist(d_f.p, d_i.p)) ** 2
    reason = f"is above {_TIMELIKE} m1², close to or past the singularity of I_N: use g_function"
    refuse("(P_f − P_i)²", transfer, transfer > _TIMELIKE * box.m1**2, reason)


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
    frame_f = frame_in_cube(box, d_f, "d_f")
    frame_i = frame_in_cube(box, d_i, "d_i")
    lmax, rank = indices(lmax, rank)
    e_f = energies(design, "e_f", e_f)
    e_i = energies(design, "e_i", e_i)
    degree = rank + 2 * lmax
    if degree > MAX_DEGREE:
        raise ValueError(f"rank + 2·lmax = {degree} is past this route's limit of {MAX_DEGREE}: use g_function")
    if not isinstance(as_number(positive("alpha_bar", alpha_bar)), float):
        raise ValueError("alpha_bar sizes the sum: give one plain number, static under jit")
    size = math.prod(broadcast_shape(e_f=e_f, e_i=e_i))
    room_for("the split of G", len(Split._fields) * size * 4**rank * (lmax + 1) ** 4)
    subtractions, scale = _regulators(design, degree, subtractions, scale)
    _refuse_timelike(leaves, e_f, e_i, frame_f, frame_i)

    heaviest = scale * 2 ** (subtractions - 1) if subtractions else 0.0
    tables = _tables(design, frame_f, frame_i, float(alpha_bar), degree, heaviest)
    collinear = not np.cross(frame_f.p, frame_i.p).any()
    return _split(leaves, tables, e_f, e_i, float(alpha_bar), lmax, rank, subtractions, scale, collinear)


def _off_shell(denominator: jax.Array, state: Leg) -> jax.Array:
    """k*² − q*² = A (A − 2a)/4s, from a leg's denominators A = a − 2E*ω*; shape (points, classes)."""
    return denominator * (denominator - 2 * state.a[:, None]) / (4 * state.e[:, None] ** 2)


@program("the split of G", static=("lmax", "rank", "subtractions", "scale", "collinear"))
def _split(
    box: Leaves,
    tables: _SplitTables,
    e_f: Array,
    e_i: Array,
    alpha_bar: Number,
    lmax: int,
    rank: int,
    subtractions: int,
    scale: float,
    collinear: bool,
) -> Split:
    degree = rank + 2 * lmax
    alpha = alpha_bar * box.unit**4
    m1 = box.m1 / box.unit
    m2 = box.m2 / box.unit

    def evaluate(e_f: jax.Array, e_i: jax.Array) -> Split:
        final = leg(box, e_f, tables.d_f)
        initial = leg(box, e_i, tables.d_i)

        (denominator_f, denominator_i), numerators = lattice_terms(tables.lattice, m2, (final, initial), degree)
        gap_f = _off_shell(denominator_f, final)
        gap_i = _off_shell(denominator_i, initial)
        cutoff = jnp.exp(-alpha * gap_f * gap_i)
        total = numerators @ (cutoff / (denominator_f * denominator_i)).T

        # With as many subtractions as `_regulators` asks for, the scale μ drops out. So m1 may stand for it.
        i_a = loop_moments(final.p, initial.p, m1, m2, m1, degree, subtractions=subtractions, scale=scale)

        regulators = mass_shifts(subtractions, scale, m1, m2)
        i_n = smooth_moments(tables.rule, tables.axes, collinear, final, initial, (m1, m2), regulators, alpha, degree)
        transfer = (final.e_box - initial.e_box) ** 2 - jnp.sum((tables.d_f - tables.d_i) ** 2)
        i_n = i_n * poison(transfer <= _TIMELIKE * m1**2)[None]

        total, i_a, i_n = (
            components(box, moments + 0j, final, initial, lmax, rank, OutputForm()) for moments in (total, i_a, i_n)
        )
        return Split(total, i_a, i_n, total - i_a - i_n)

    on_rule = (len(tables.rule.inner) + len(tables.rule.outer)) * len(tables.rule.cosines) * (degree + 1)
    cost = on_rule + len(tables.lattice.keys) + 2 * len(monomials(degree)) ** 2
    return elementwise(evaluate, e_f, e_i, cost=cost)
