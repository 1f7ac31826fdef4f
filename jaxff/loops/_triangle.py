"""The infinite-volume triangle I_A and its tensor coefficients."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.kinematics import dot
from jaxff._runtime.batching import anywhere
from jaxff._runtime.checks import integer, numbers, poison, positive, refuse, room_for, traced
from jaxff._runtime.pointwise import FEW, broadcast, has_room, pointwise, returns_jax_arrays
from jaxff._runtime.programs import program
from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Array, Number, Numbers
from jaxff.loops._assembly import assemble
from jaxff.loops._feynman import easy, general, is_easy
from jaxff.loops._landau import invariants
from jaxff.loops._structures import structures

MAX_RANK = 12


@mixes_types
def pauli_villars(n: int, scale: float = 3) -> np.ndarray:
    """c_1 … c_n with 1 + Σ c_j (Λ_j/m)^(2k) = 0 for k < n, where Λ_j = 2^(j−1) · scale · m.

    >>> (27 * pauli_villars(2)).round(12).tolist()
    [-35.0, 8.0]
    """
    n = integer("n", n, 0, 12)
    refuse("scale", scale, positive("scale", scale) <= 1, "does not lie above the physical mass: give a scale above 1")
    # Lagrange's weights, in exact fractions: the terms cancel to many digits.
    squares = [Fraction(float(scale)) ** 2 * 4**j for j in range(n)]
    return np.array([float(-math.prod((1 - k) / (j - k) for k in squares if k != j)) for j in squares])


def shifts(n: int, scale: float, m1: Number, m2: Number) -> list[tuple[float, jax.Array]]:
    """Pairs of c_j and of Λ_j² − m², by which both squared masses grow; m is the lighter mass."""
    light = jnp.where(m1 <= m2, m1, m2)
    return [(c, (scale**2 * 4**j - 1) * light**2) for j, c in enumerate(pauli_villars(n, scale).tolist())]


class _Point(NamedTuple):
    s_f: Array
    s_i: Array
    Q2: Array
    m1: Array
    m2: Array
    mu: Array
    eps: Array | None = None


def _rule(point: _Point, is_plain: bool) -> str:
    """Concrete values spare the compiler the rule that they do not need. A few share the general one with poles."""
    if not is_plain or has_room(point.s_f.size, point, room=FEW):
        return "general"
    if not traced(point) and np.all(is_easy(*jax.device_get(point[:5]))):
        return "easy"
    return "general" if has_room(point.s_f.size, point) else "either"


def coefficients(
    s_f: Number,
    s_i: Number,
    Q2: Number,
    m1: Number,
    m2: Number,
    mu: Number,
    eps: Number | None = None,
    *,
    rank: int,
    signs: tuple[int, int] = (1, 1),
    subtractions: int = 0,
    scale: float = 3.0,
    devices: tuple[jax.Device, ...] | None = None,
) -> Array:
    """The coefficients along a new last axis, in the order of `structures`. They may be left on the host.

    `signs` are those of Im q*, final and initial.
    """
    point = _Point(*broadcast(s_f, s_i, Q2, m1, m2, mu, *([] if eps is None else [eps])))
    is_real = not any(map(np.iscomplexobj, (point.s_f, point.s_i, point.Q2)))
    rule = _rule(point, is_real and eps is None and not subtractions and signs == (1, 1))
    count = len(structures(rank))
    if rule == "general" and not traced(point):  # real and complex values then take one program
        point = point._replace(s_f=point.s_f + 0j, s_i=point.s_i + 0j, Q2=point.Q2 + 0j)
    kernel = _coefficients.over(point.s_f.shape, 160 * count, entries=count, devices=devices, on_host=True)
    return kernel(point, np.array(signs, float), rank=rank, subtractions=subtractions, scale=scale, rule=rule)


@pointwise("the triangle")
def _coefficients(point: _Point, signs: Array, *, rank: int, subtractions: int, scale: float, rule: str) -> jax.Array:
    s_f, s_i, Q2, m1, m2, mu, eps = point

    def shifted(shift: Number = 0.0) -> jax.Array:
        shift = shift if eps is None else shift - 1j * eps
        return general(s_f, s_i, Q2, square_root(m1**2 + shift), square_root(m2**2 + shift), mu, rank, signs)

    quick = partial(easy, s_f, s_i, Q2, m1, m2, mu, rank)
    # The quick rule serves a chunk only if all its points are easy, so that one branch alone runs.
    if rule == "either":
        total = jax.lax.cond(anywhere(~is_easy(s_f, s_i, Q2, m1, m2)), shifted, quick)
    elif subtractions:
        terms = [(1.0, 0 * m1), *shifts(subtractions, scale, m1, m2)]
        weights, heavy = (jnp.array(column) for column in zip(*terms, strict=True))
        total = jnp.tensordot(weights, jax.lax.map(shifted, heavy), 1)
    else:
        total = quick() if rule == "easy" else shifted()
    return total.T * poison((m1 > 0) & (m2 > 0) & (mu > 0) & (eps is None or eps >= 0))[:, None]


def loop_moments(
    p_f: jax.Array, p_i: jax.Array, m1: Number, m2: Number, mu: Number, degree: int, *, subtractions: int, scale: float
) -> jax.Array:
    """I_A with each monomial of k in the numerator; shape (monomials, ...)."""
    s_f = dot(p_f, p_f)
    s_i = dot(p_i, p_i)
    Q2 = -dot(p_f - p_i, p_f - p_i)
    values = coefficients(s_f, s_i, Q2, m1, m2, mu, rank=degree, subtractions=subtractions, scale=scale)
    return assemble(values, p_f, p_i, degree)


def by_key(values: Array, rank: int) -> dict[str, Array]:
    """`coefficients` by the names of their tensors."""
    keys = ["00" * p + "f" * a + "i" * b or "C0" for p, a, b in structures(rank)]
    return dict(
        zip(keys, np.moveaxis(values, -1, 0) if isinstance(values, np.ndarray) else _columns(values), strict=True)
    )


@program("the triangle")
def _columns(values: jax.Array) -> tuple[jax.Array, ...]:
    return jnp.unstack(values, axis=-1)


def check_sheets(sheets: Sequence[int]) -> tuple[int, int]:
    if np.shape(sheets) != (2,) or not set(np.asarray(sheets).tolist()) <= {1, 2}:
        raise ValueError(f"sheets = {sheets!r}: give the sheets of s_f and s_i, each 1 or 2")
    return int(sheets[0]), int(sheets[1])


@returns_jax_arrays
def triangle_coefficients(
    s_f: Numbers,
    s_i: Numbers,
    Q2: Numbers,
    m1: Numbers,
    m2: Numbers,
    *,
    rank: int,
    mu: Numbers = 1.0,
    subtractions: int = 0,
    scale: float = 3.0,
    eps: Numbers | None = None,
    sheets: tuple[int, int] = (1, 1),
) -> dict[str, Array]:
    """The coefficients of `triangle` with up to `rank` ≤ 12 factors of k in the numerator.

    Keys name the tensors: "C0" is the scalar, "f" multiplies P_f, "fi" multiplies P_f P_i + P_i P_f, "00" the
    metric, "00f" the three placements of g P_f, and so on. Loop libraries define −16π² times these.

    Divergences are removed in MS-bar at the scale `mu`. With `subtractions` = n ≥ rank/2, the Pauli-Villars terms
    of `decomposition.pauli_villars(n, scale)` are added instead, and `mu` drops out.
    """
    rank, subtractions = integer("rank", rank, 0, MAX_RANK), integer("subtractions", subtractions, 0, 12)
    if 0 < subtractions < rank // 2:
        raise ValueError(f"subtractions = {subtractions} leaves rank {rank} divergent: give {rank // 2} or more")
    final, initial = check_sheets(sheets)
    signs = 3 - 2 * final, 3 - 2 * initial
    if subtractions and signs != (1, 1):
        raise ValueError("Pauli-Villars terms have no second sheet: use MS-bar, with subtractions = 0")
    values = invariants(s_f, s_i, Q2, m1, m2, allow_complex=True)
    room_for(f"the triangle at {values[0].size} points", values[0].size * len(structures(rank)))
    if eps is not None:
        eps = numbers("eps", eps)
        refuse("eps", eps, eps < 0, "is negative: give ε ≥ 0, in mass²")
    s_f, s_i, Q2, m1, m2 = values
    mu = positive("mu", mu)
    scale = float(scale)
    return by_key(
        coefficients(s_f, s_i, Q2, m1, m2, mu, eps, rank=rank, signs=signs, subtractions=subtractions, scale=scale),
        rank,
    )


@mixes_types
def triangle(
    s_f: Numbers,
    s_i: Numbers,
    Q2: Numbers,
    m1: Numbers,
    m2: Numbers,
    *,
    eps: Numbers | None = None,
    sheets: tuple[int, int] = (1, 1),
) -> Array:
    """The scalar triangle I_A in mass⁻², with the current on particle 1. Arguments broadcast.

        I_A = ∫d⁴k/(2π)⁴ i / ([k² − m2² + iε] [(P_f − k)² − m1² + iε] [(P_i − k)² − m1² + iε])

    s = P² and Q² = −(P_f − P_i)². The limit ε → 0 is exact unless `eps` (in mass²) is given. s_f and s_i may be
    complex, each on sheet 1 or 2 of its two-particle cut. The result is not finite on the triangle singularity,
    and NaN in the few unphysical corners where the integration does not converge.

    >>> round(float(32 * np.pi**2 * triangle(0, 0, 0, 1, 1).real), 12)
    1.0
    """
    return triangle_coefficients(s_f, s_i, Q2, m1, m2, rank=0, eps=eps, sheets=sheets)["C0"]
