"""The named form factors of a pole in an S or a P wave, as coefficients of Lorentz structures.

They are read off as symbols. To take them from the numbers of the pole's matrix element would divide by powers of Q²,
and lose the moments at Q² = 0.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp

from jaxff._currents.dirac import value_of
from jaxff._currents.named.smooth import term_of
from jaxff._currents.named.symbols import ONE, P, Sum, ee, f, fq, g, i, iq, named, q
from jaxff._currents.one_body import Current
from jaxff._runtime.types import Array, Number

ByName = Mapping[str, Array]
HIGHEST_WAVE = 1

# The product of each index that a factor k can have (ε_f, ε_i* or a free one) with P_f, with P_i, and with another.
_WITH_FINAL = {"f": Sum(), "i": iq, "free": (P + q) / 2}
_WITH_INITIAL = {"f": -fq, "i": Sum(), "free": (P - q) / 2}
_PAIRED = {("f", "i"): ee, ("f", "free"): f, ("i", "free"): i, ("free", "free"): g}
_NAMES = (  # for each l and rank
    (("scalar",), ("charge",), ("A", "D")),
    (("scalar", "tensor"), ("charge", "magnetic", "quadrupole"), ("A0", "A1", "J", "D0", "D1", "E")),
)

# For each rank of the current and l: the structure whose constant coefficient sets each moment.
MOMENTS = {
    (0, 0): {"scalar": "SS:1"},
    (0, 1): {"scalar": "PP:ee", "tensor": "PP:fq*iq"},
    (1, 0): {"r2": "SS:T"},
    (1, 1): {"r2": "PP:T", "magnetic": "PP:M", "quadrupole": "PP:Q"},
    (2, 0): {"r2": "SS:A", "D": "SS:D"},
    (2, 1): {"r2": "PP:A0", "A1": "PP:A1", "D0": "PP:D0", "D1": "PP:D1", "E": "PP:E"},
}
CHARGES = ("charge", "A", "A0")  # the form factors whose slope is "r2"


def smooth_within_wave(terms: Sum, l: int, between: Callable[[str, str], Array]) -> Sum:
    """A within one wave. between(final leg, initial leg) weights the entries of its matrices over the channels."""
    total = Sum()
    for factors, matrix in terms.terms.items():
        term = term_of(factors)
        if term.l_f == term.l_i == l:
            total += named(term.structure) * jnp.sum(between(term.final, term.initial) * matrix)
    return total


def _moment(c: ByName, indices: Sequence[str], key: str = "") -> Sum:
    """The triangle with one k for each of `indices`, from its coefficients."""
    if not indices:
        return ONE * c["".join(sorted(key)) or "C0"]
    first, *rest = indices
    total = _WITH_FINAL[first] * _moment(c, rest, key + "f") + _WITH_INITIAL[first] * _moment(c, rest, key + "i")
    for n, other in enumerate(rest):
        total += _PAIRED[first, other] * _moment(c, rest[:n] + rest[n + 1 :], key + "00")
    return total


def loop_within_wave(l: int, particle: int, current: Current, c: ByName, Q2: Array) -> Sum:
    """𝒢 within one wave, for one particle of a ready current."""
    moments = [3**l * _moment(c, ["f", "i"] * l + ["free"] * n) for n in range(current.rank + 1)]
    if current.rank == 2:
        vertices = [P * P * moments[0] / 2 - 2 * P * moments[1] + 2 * moments[2], (q * q + g * Q2) * moments[0] / 2]
    else:
        vertices = [P * moments[0] - 2 * moments[1] if current.rank else moments[0]]
    pairs = zip(vertices, current.form_factors[particle - 1], strict=True)
    return sum((vertex * value_of(factor, Q2) for vertex, factor in pairs if factor is not None), Sum())


def by_name(terms: Sum, l: int, rank: int, s: Number, Q2: Number) -> ByName:
    """`form_factors`, from the coefficients of the pole's matrix element."""

    def c(product: Sum) -> jax.Array:
        return jnp.zeros(jnp.shape(Q2), complex) + terms.coefficient(product)

    if l == 0:
        return [{"scalar": c(ONE)}, {"charge": c(P)}, {"A": 2 * c(P * P), "D": 2 * c(q * q)}][rank]
    if rank == 0:
        return {"scalar": -c(ee), "tensor": 2 * s * c(fq * iq)}
    if rank == 1:
        g1 = -c(ee * P)
        g2 = (c(f * iq) - c(fq * i)) / 2
        g3 = 2 * s * c(fq * iq * P)
        eta = Q2 / (4 * s)
        quadrupole = g1 - g2 + (1 + eta) * g3
        return {"charge": g1 + 2 / 3 * eta * quadrupole, "magnetic": g2, "quadrupole": quadrupole}
    return {
        "A0": -2 * c(ee * P * P),
        "A1": -8 * s * c(fq * iq * P * P),
        "J": (c(f * iq * P) - c(fq * i * P)) / 2,
        "D0": 2 * c(ee * q * q),
        "D1": -8 * s * c(fq * iq * q * q),
        "E": -(c(f * iq * q) + c(fq * i * q)) / 2,
    }


def in_order(found: ByName, l: int, rank: int) -> dict[str, Array]:
    return {name: found[name] for name in _NAMES[l][rank]}
