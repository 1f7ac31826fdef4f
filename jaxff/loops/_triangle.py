"""The infinite-volume triangle I_A and its tensor coefficients."""

import math
from fractions import Fraction
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import anywhere, elementwise
from jaxff._checks import integer, numbers, poison, positive, refuse, room_for, traced
from jaxff._geometry.kinematics import dot
from jaxff.loops._assembly import assemble
from jaxff.loops._bubble import structures
from jaxff.loops._feynman import easy, general, is_easy
from jaxff.loops._landau import invariants

MAX_RANK = 12


def pauli_villars(n: int, scale: float = 3) -> np.ndarray:
    """c_1 … c_n with 1 + Σ c_j (Λ_j/m)^(2k) = 0 for k < n, where Λ_j = 2^(j−1) · scale · m.

    >>> (27 * pauli_villars(2)).round(12).tolist()
    [-35.0, 8.0]
    """
    n = integer("n", n, 0, 12)
    refuse("scale", scale, positive("scale", scale) <= 1, "does not lie above the physical mass: give a scale above 1")
    squares = [Fraction(float(scale)) ** 2 * 4**j for j in range(n)]
    return np.array([float(-math.prod((1 - k) / (j - k) for k in squares if k != j)) for j in squares])


def shifts(n: int, scale: float, m1: Any, m2: Any) -> list[tuple[float, Any]]:
    """Pairs of c_j and of Λ_j² − m², by which both squared masses grow; m is the lighter mass."""
    light = jnp.where(m1 <= m2, m1, m2)
    return [(c, (scale**2 * 4**j - 1) * light**2) for j, c in enumerate(pauli_villars(n, scale).tolist())]


def coefficients(
    s_f: Any,
    s_i: Any,
    Q2: Any,
    m1: Any,
    m2: Any,
    mu: Any,
    eps: Any = None,
    *,
    rank: int,
    sheets: tuple[int, int] = (1, 1),
    subtractions: int = 0,
    scale: float = 3.0,
) -> list[jax.Array]:
    """The coefficients, in the order of `structures`."""
    point = s_f, s_i, Q2, m1, m2
    if eps is not None or subtractions or sheets != (1, 1) or any(map(jnp.iscomplexobj, point)):
        rule = "general"
    else:  # concrete values spare the compiler the rule that they do not need
        rule = "easy" if not traced(point) and np.all(is_easy(*np.broadcast_arrays(*point))) else "either"
    return _coefficients(*point, mu, eps, rank, sheets, subtractions, scale, rule)


@partial(jax.jit, static_argnums=range(7, 12))
def _coefficients(
    s_f: Any,
    s_i: Any,
    Q2: Any,
    m1: Any,
    m2: Any,
    mu: Any,
    eps: Any,
    rank: int,
    sheets: Any,
    n: int,
    scale: float,
    rule: str,
) -> list[jax.Array]:
    def evaluate(s_f: Any, s_i: Any, Q2: Any, m1: Any, m2: Any, mu: Any, width: Any) -> list[jax.Array]:
        point = s_f, s_i, Q2, m1, m2

        def shifted(shift: Any) -> jax.Array:
            shift = shift if eps is None else shift - 1j * width
            return general(s_f, s_i, Q2, jnp.sqrt(m1**2 + shift), jnp.sqrt(m2**2 + shift), mu, rank, sheets)

        if rule == "easy":
            total = easy(*point, mu, rank)
        elif rule == "either":
            total = jax.lax.cond(anywhere(~is_easy(*point)), lambda: shifted(0.0), lambda: easy(*point, mu, rank))
        else:
            weights, heavy = (
                jnp.array(column) for column in zip((1.0, 0 * m1), *shifts(n, scale, m1, m2), strict=True)
            )
            total = jnp.tensordot(weights, jax.lax.map(shifted, heavy), 1)
        return list(total * poison((m1 > 0) & (m2 > 0) & (mu > 0) & (width >= 0))[None])

    arguments = s_f, s_i, Q2, m1, m2, mu, 0.0 if eps is None else eps
    return elementwise(evaluate, *arguments, cost=160 * len(structures(rank)))


def loop_moments(p_f: jax.Array, p_i: jax.Array, m1: Any, m2: Any, mu: Any, degree: int, **options: Any) -> jax.Array:
    """I_A with each monomial of k in the numerator; shape (monomials, ...)."""
    values = coefficients(dot(p_f, p_f), dot(p_i, p_i), -dot(p_f - p_i, p_f - p_i), m1, m2, mu, rank=degree, **options)
    return assemble(values, p_f, p_i, degree)


def check_sheets(sheets: Any) -> tuple[int, int]:
    if np.shape(sheets) != (2,) or not set(np.asarray(sheets).tolist()) <= {1, 2}:
        raise ValueError(f"sheets = {sheets!r}: give the sheets of s_f and s_i, each 1 or 2")
    return int(sheets[0]), int(sheets[1])


def triangle_coefficients(
    s_f: Any,
    s_i: Any,
    Q2: Any,
    m1: Any,
    m2: Any,
    *,
    rank: int,
    mu: Any = 1.0,
    subtractions: int = 0,
    scale: float = 3.0,
    eps: Any = None,
    sheets: tuple[int, int] = (1, 1),
) -> dict[str, jax.Array]:
    """The coefficients of `triangle` with up to `rank` ≤ 12 factors of k in the numerator.

    Keys name the tensors: "C0" is the scalar, "f" multiplies P_f, "fi" multiplies P_f P_i + P_i P_f, "00" the
    metric, "00f" the three placements of g P_f, and so on. Loop libraries define −16π² times these.

    Divergences are removed in MS-bar at the scale `mu`. With `subtractions` = n ≥ rank/2, the Pauli-Villars terms
    of `decomposition.pauli_villars(n, scale)` are added instead, and `mu` drops out.
    """
    rank, subtractions = integer("rank", rank, 0, MAX_RANK), integer("subtractions", subtractions, 0, 12)
    if 0 < subtractions < rank // 2:
        raise ValueError(f"subtractions = {subtractions} leaves rank {rank} divergent: give {rank // 2} or more")
    sheets = check_sheets(sheets)
    if subtractions and sheets != (1, 1):
        raise ValueError("Pauli-Villars terms have no second sheet: use MS-bar, with subtractions = 0")
    values = invariants(s_f, s_i, Q2, m1, m2, allow_complex=True)
    room_for(f"the triangle at {values[0].size} points", values[0].size * len(structures(rank)))
    if eps is not None:
        eps = numbers("eps", eps)
        refuse("eps", eps, eps < 0, "is negative: give ε ≥ 0, in mass²")
    s_f, s_i, Q2, m1, m2 = values
    options: dict[str, Any] = {"rank": rank, "sheets": sheets, "subtractions": subtractions, "scale": float(scale)}
    result = coefficients(s_f, s_i, Q2, m1, m2, positive("mu", mu), eps, **options)
    return {"00" * p + "f" * a + "i" * b or "C0": row for (p, a, b), row in zip(structures(rank), result, strict=True)}


def triangle(
    s_f: Any, s_i: Any, Q2: Any, m1: Any, m2: Any, *, eps: Any = None, sheets: tuple[int, int] = (1, 1)
) -> jax.Array:
    """The scalar triangle I_A in mass⁻², with the current on particle 1. Arguments broadcast.

        I_A = ∫d⁴k/(2π)⁴ i / ([k² − m2² + iε] [(P_f − k)² − m1² + iε] [(P_i − k)² − m1² + iε])

    s = P² and Q² = −(P_f − P_i)². The limit ε → 0 is exact unless `eps` (in mass²) is given. s_f and s_i may be
    complex, each on sheet 1 or 2 of its two-particle cut. The result is not finite on the triangle singularity,
    and NaN in the few unphysical corners where the integration does not converge.

    >>> round(float(32 * np.pi**2 * triangle(0, 0, 0, 1, 1).real), 12)
    1.0
    """
    return triangle_coefficients(s_f, s_i, Q2, m1, m2, rank=0, eps=eps, sheets=sheets)["C0"]
