"""The structures of `Multipole`, generated as polynomials in q for any two waves."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.polynomials import degree_of, quotients
from jaxff._geometry.spin import clebsch_gordan, multiplicity
from jaxff._geometry.spinors import AT_REST, lorentz_boost, velocity, wigner_rotations
from jaxff._geometry.tensors import monomials, monomials_of, static_harmonics
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff._scattering.index import wave_index

KINDS: dict[str, Callable[[int], bool]] = {  # with the orders J that each has
    **dict.fromkeys("TL", lambda J: True),
    "C": lambda J: J == 0,
    **dict.fromkeys("GMEO", lambda J: J > 0),
}


class Structure(NamedTuple):
    kind: str
    J: int
    final: Wave
    initial: Wave
    is_reversed: bool  # then it leads from `final` to `initial`


@cache
def _polynomial(kind: str, J: int, j_f: float, j_i: float) -> np.ndarray:
    """In q = (ω, p); shape (monomials, μ, m′, m)."""
    degree = J + 2
    exponents = monomials(degree)
    phi = np.zeros((len(exponents), multiplicity(j_f), multiplicity(j_i)), complex)
    phi[: len(monomials(J))] = np.einsum("Mu,aub->Mba", static_harmonics(J).conj(), clebsch_gordan(j_i, J, j_f))
    rows = quotients(degree - 1)[:, 1:]  # of each monomial over a component of q
    divides = rows < len(monomials(degree - 1))

    def times(mu: int, polynomial: np.ndarray) -> np.ndarray:
        return polynomial[rows[:, mu]] * divides[:, mu, None, None]

    def slope(mu: int) -> np.ndarray:
        result = np.zeros_like(phi)
        result[rows[divides[:, mu], mu]] = (phi * exponents[:, mu, None, None])[divides[:, mu]]
        return result

    def times_square(polynomial: np.ndarray) -> np.ndarray:
        return np.sum([times(mu, times(mu, polynomial)) for mu in (1, 2, 3)], axis=0)

    zero = np.zeros_like(phi)
    gradient = [slope(mu) for mu in (1, 2, 3)]
    along = [times(mu, phi) for mu in (1, 2, 3)]
    curl = [
        times(1 + (n + 1) % 3, gradient[(n + 2) % 3]) - times(1 + (n + 2) % 3, gradient[(n + 1) % 3]) for n in range(3)
    ]
    components = {
        "T": [phi, zero, zero, zero],
        "G": [zero, *gradient],
        "L": [zero, *along],
        "M": [zero, *(1j * x for x in curl)],
        "C": [times_square(phi), *(times(0, x) for x in along)],
        "E": [J * phi, *(times(0, x) for x in gradient)],
        "O": [zero, *(times_square(x) - J * y for x, y in zip(gradient, along, strict=True))],
    }[kind]
    highest = J + {"G": -1, "L": 1, "C": 2, "O": 1}.get(kind, 0)
    return np.stack(components, axis=1)[: len(monomials(highest))]


def _reverse(polynomial: np.ndarray) -> np.ndarray:
    """The adjoint at −q, continued analytically."""
    signs = (-1.0) ** monomials(degree_of(polynomial)).sum(axis=1)
    return signs[:, None, None, None] * polynomial.conj().swapaxes(2, 3)


def is_odd(kind: str, J: int, j: float) -> bool:
    """Within one wave, whether a structure is minus its own reverse."""
    polynomial = _polynomial(kind, J, j, j)
    return bool(np.allclose(_reverse(polynomial), -polynomial, atol=1e-9))


def structures_at(
    structures: tuple[Structure, ...], waves: tuple[Wave, ...], rank: int, p_f: Array, p_i: Array
) -> jax.Array:
    """At one pair of momenta; shape (structures, components, size, size)."""
    index = wave_index(waves)
    middle = velocity(p_f + p_i)
    q = lorentz_boost(AT_REST, middle) @ (p_f - p_i)
    powers = monomials_of(q, max(structure.J for structure in structures) + 2)
    lorentz = lorentz_boost(middle, AT_REST) if rank else np.eye(1, 4)
    highest = max(wave.j for wave in waves)
    left, right = wigner_rotations(p_f, p_f + p_i, highest), wigner_rotations(p_f + p_i, p_i, highest)
    found = []
    for kind, J, final, initial, is_reversed in structures:
        polynomial = _polynomial(kind, J, final.j, initial.j)
        if is_reversed:
            final, initial, polynomial = initial, final, _reverse(polynomial)
        at_rest = jnp.tensordot(powers[: len(polynomial)], polynomial, 1)
        rows = index.places([final])[0].T @ left[final.j]
        columns = right[initial.j] @ index.places([initial])[0]
        found.append(jnp.einsum("mn,xa,nab,by->mxy", lorentz, rows, at_rest, columns))
    return jnp.stack(found)


def transport(waves: tuple[Wave, ...], p_f: Array, p_i: Array) -> jax.Array:
    """The Wigner rotation U between every two waves of equal j; shape (size, size)."""
    index = wave_index(waves)
    rotations = wigner_rotations(p_f, p_i, max(wave.j for wave in waves))
    places = {j: index.places([wave for wave in waves if wave.j == j]).sum(axis=0) for j in {wave.j for wave in waves}}
    return sum((own.T @ rotations[j] @ own for j, own in sorted(places.items())), jnp.zeros((index.size,) * 2))
