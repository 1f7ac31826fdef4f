"""The structures of `Multipole`, generated as polynomials in q for any two waves.

In the frame where P_f + P_i is at rest, let q = (ω, p). Rotations then allow one scalar for two waves and each order J:

    Φ_m′m = Σ_μ ⟨j_i m; J μ|j_f m′⟩ √(4π) |p|^J Y*_Jμ(p̂)

A structure is a four-vector made of Φ, p and ∇ = ∂/∂p. Each is a polynomial in q, so A is smooth wherever its
coefficients are, also at p = 0. The polynomials are built once in NumPy. `structures_at` evaluates them, and takes
them from that frame to the frame of the box.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.polynomials import degree_of, quotients
from jaxff._geometry.spin import clebsch_gordan, multiplicity
from jaxff._geometry.spinors import AT_REST, lorentz_boost, velocity, wigner_rotations
from jaxff._geometry.tensors import monomials, monomials_of, static_harmonics
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff._scattering.index import wave_index

KINDS: dict[str, Callable[[int], bool]] = {  # For each kind, whether it has the order J.
    **dict.fromkeys("TL", lambda J: True),
    "C": lambda J: J == 0,
    **dict.fromkeys("GMEO", lambda J: J > 0),
}
_DEGREE_BEYOND_J = {"T": 0, "G": -1, "L": 1, "M": 0, "C": 2, "E": 0, "O": 1}
_OMEGA, _SPACE = 0, (1, 2, 3)  # the components of q


class MultipoleStructure(NamedTuple):
    """A `Multipole`, or the reverse that it brings."""

    kind: str
    J: int
    final: Wave
    initial: Wave
    is_reversed: bool  # then it leads from `final` to `initial`


@cache
def _polynomial(kind: str, J: int, j_f: float, j_i: float) -> np.ndarray:
    """A structure as a polynomial in q = (ω, p), where P_f + P_i is at rest; shape (monomials, μ, m′, m)."""
    degree = J + 2  # This leaves space for the highest structure.
    exponents = monomials(degree)
    phi = np.zeros((len(exponents), multiplicity(j_f), multiplicity(j_i)), complex)
    phi[: len(monomials(J))] = np.einsum("Mu,aub->Mba", static_harmonics(J).conj(), clebsch_gordan(j_i, J, j_f))

    # lowered[M, μ] is the row of the monomial M divided by q^μ, if has_factor[M, μ].
    lowered = quotients(degree - 1)[:, 1:]
    has_factor = lowered < len(monomials(degree - 1))

    def times(mu: int, polynomial: np.ndarray) -> np.ndarray:
        """q^μ times a polynomial."""
        return polynomial[lowered[:, mu]] * has_factor[:, mu, None, None]

    def times_p2(polynomial: np.ndarray) -> np.ndarray:
        return np.sum([times(mu, times(mu, polynomial)) for mu in _SPACE], axis=0)

    def slope_of_phi(mu: int) -> np.ndarray:
        """∂Φ/∂q^μ."""
        has_it = has_factor[:, mu]
        slope = np.zeros_like(phi)
        slope[lowered[has_it, mu]] = (phi * exponents[:, mu, None, None])[has_it]
        return slope

    zero = np.zeros_like(phi)
    gradient = {mu: slope_of_phi(mu) for mu in _SPACE}  # ∇Φ
    along_p = {mu: times(mu, phi) for mu in _SPACE}  # pΦ
    p_cross_gradient = [times(a, gradient[b]) - times(b, gradient[a]) for a, b in ((2, 3), (3, 1), (1, 2))]
    components = {
        "T": [phi, zero, zero, zero],
        "G": [zero, *gradient.values()],
        "L": [zero, *along_p.values()],
        # These four vanish against q. For "E" and "O" that is because p·∇Φ = JΦ.
        "M": [zero, *(1j * component for component in p_cross_gradient)],
        "C": [times_p2(phi), *(times(_OMEGA, along_p[mu]) for mu in _SPACE)],
        "E": [J * phi, *(times(_OMEGA, gradient[mu]) for mu in _SPACE)],
        "O": [zero, *(times_p2(gradient[mu]) - J * along_p[mu] for mu in _SPACE)],
    }[kind]
    return np.stack(components, axis=1)[: len(monomials(J + _DEGREE_BEYOND_J[kind]))]


def _reverse(polynomial: np.ndarray) -> np.ndarray:
    """The structure of the reverse transition, T(−q)†. Only coefficients are conjugated, so q may be complex."""
    signs = (-1.0) ** monomials(degree_of(polynomial)).sum(axis=1)
    return signs[:, None, None, None] * polynomial.conj().swapaxes(2, 3)


def is_odd(kind: str, J: int, j: float) -> bool:
    """Whether a structure within one wave is minus its reverse."""
    polynomial = _polynomial(kind, J, j, j)
    return bool(np.allclose(_reverse(polynomial), -polynomial, atol=1e-9))


def structures_at(
    structures: tuple[MultipoleStructure, ...], waves: tuple[Wave, ...], rank: int, p_f: Array, p_i: Array
) -> jax.Array:
    """The structures at one pair of momenta; shape (structures, components, size, size).

    With P = P_f + P_i, each is Λ^μ_ν U(P_f, P) T^ν(q*) U(P, P_i). Here q* is q where P is at rest, Λ boosts back from
    there, and the Wigner rotations U take each state between the frame of its own momentum and that of P.
    """
    index = wave_index(waves)
    middle = velocity(p_f + p_i)
    q_star = lorentz_boost(AT_REST, middle) @ (p_f - p_i)
    powers = monomials_of(q_star, max(structure.J for structure in structures) + 2)
    # A scalar current takes the time component, without a boost.
    boost_back = lorentz_boost(middle, AT_REST) if rank else np.eye(1, 4)
    highest_j = max(wave.j for wave in waves)
    final_rotations = wigner_rotations(p_f, p_f + p_i, highest_j)
    initial_rotations = wigner_rotations(p_f + p_i, p_i, highest_j)

    tensors = []
    for kind, J, final, initial, is_reversed in structures:
        polynomial = _polynomial(kind, J, final.j, initial.j)
        if is_reversed:
            final, initial = initial, final
            polynomial = _reverse(polynomial)
        at_rest = jnp.tensordot(powers[: len(polynomial)], polynomial, 1)  # (4, m′, m)
        to_rows = index.places([final])[0].T @ final_rotations[final.j]  # (size, m′)
        to_columns = initial_rotations[initial.j] @ index.places([initial])[0]  # (m, size)
        tensors.append(contraction("mn,xa,nab,by->mxy", boost_back, to_rows, at_rest, to_columns))
    return jnp.stack(tensors)


def transport(waves: tuple[Wave, ...], p_f: Array, p_i: Array) -> jax.Array:
    """The Wigner rotation U from P_i to P_f, between every two waves of equal j; shape (size, size)."""
    index = wave_index(waves)
    rotations = wigner_rotations(p_f, p_i, max(wave.j for wave in waves))
    total = jnp.zeros((index.size, index.size))
    for j in sorted({wave.j for wave in waves}):
        places = index.places([wave for wave in waves if wave.j == j]).sum(axis=0)  # (m, size)
        total = total + places.T @ rotations[j] @ places
    return total
