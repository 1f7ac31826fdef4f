"""The named form factors of a pole in an S or a P wave, as coefficients of Lorentz structures.

The pole's matrix element is A + 𝒢 between its couplings. Both terms are written here as a `Sum` of the symbols of
`structures.py`, and each form factor is a combination of that sum's coefficients. To take the form factors from the
numbers of the matrix element instead would divide by powers of Q², and lose the moments at Q² = 0.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp

from jaxff._currents.dirac import value_of
from jaxff._currents.named.smooth import term_of
from jaxff._currents.named.symbols import ONE, P, Sum, ee, f, fq, g, i, iq, named, q
from jaxff._currents.one_body import Current
from jaxff._geometry.arithmetic import computed_once
from jaxff._runtime.types import Array, Number

ByName = Mapping[str, Array]
HIGHEST_WAVE = 1

# A factor k in the triangle's numerator is contracted with ε_f ("f") or with ε_i* ("i"), or has a free index. The
# integral turns k into P_f or P_i, or two of them into the metric. These are the results, with ε_f·P_f = ε_i*·P_i = 0.
_WITH_FINAL = {"f": Sum(), "i": iq, "free": (P + q) / 2}
_WITH_INITIAL = {"f": -fq, "i": Sum(), "free": (P - q) / 2}
_PAIRED = {("f", "i"): ee, ("f", "free"): f, ("i", "free"): i, ("free", "free"): g}
_NAMES = (  # _NAMES[l][rank] lists the form factors in the order in which they are shown.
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


def _tensor_integral(c: ByName, indices: Sequence[str], key: str = "") -> Sum:
    """The triangle with one k for each of `indices`, from its Passarino-Veltman coefficients c.

    For example, ∫k^μ k^ν = c["ff"] P_f P_f + c["fi"] (P_f P_i + P_i P_f) + c["ii"] P_i P_i + c["00"] g. The recursion
    replaces the first k by P_f, by P_i, or by a metric that it shares with a later k. `key` collects those choices.
    """
    if not indices:
        return ONE * c["".join(sorted(key)) or "C0"]
    first, *rest = indices
    total = _WITH_FINAL[first] * _tensor_integral(c, rest, key + "f")
    total += _WITH_INITIAL[first] * _tensor_integral(c, rest, key + "i")
    for n, partner in enumerate(rest):
        unpaired = rest[:n] + rest[n + 1 :]
        total += _PAIRED[first, partner] * _tensor_integral(c, unpaired, key + "00")
    return total


def loop_within_wave(l: int, particle: int, current: Current, c: ByName, Q2: Array) -> Sum:
    """𝒢 within one wave, for one particle of a ready current. c holds the coefficients of that particle's triangle."""
    # with_k[n] has n factors k with free indices. A P wave adds √3 ε·k on each side.
    with_k = [3**l * _tensor_integral(c, ["f", "i"] * l + ["free"] * n) for n in range(current.rank + 1)]

    # The struck particle's two momenta add up to P − 2k. There is one vertex for each of its form factors.
    if current.rank == 0:
        vertices = [with_k[0]]
    elif current.rank == 1:
        vertices = [P * with_k[0] - 2 * with_k[1]]
    else:
        vertices = [
            P * P * with_k[0] / 2 - 2 * P * with_k[1] + 2 * with_k[2],  # A multiplies (P − 2k)(P − 2k)/2,
            (q * q + g * Q2) * with_k[0] / 2,  # and D multiplies (qq − g q²)/2.
        ]

    total = Sum()
    for vertex, form_factor in zip(vertices, current.form_factors[particle - 1], strict=True):
        if form_factor is not None:
            total += vertex * value_of(form_factor, Q2)
    return total


def by_name(terms: Sum, l: int, rank: int, s: Number, Q2: Number) -> ByName:
    """The form factors of a pole at s, from its matrix element as a sum of structures."""

    def c(product: Sum) -> jax.Array:
        """The coefficient of a product, in the shape of Q² even if the sum lacks it."""
        return computed_once(jnp.zeros(jnp.shape(Q2), complex) + terms.coefficient(product))

    if l == 0:
        by_rank = [{"scalar": c(ONE)}, {"charge": c(P)}, {"A": 2 * c(P * P), "D": 2 * c(q * q)}]
        return by_rank[rank]
    if rank == 0:
        return {"scalar": -c(ee), "tensor": 2 * s * c(fq * iq)}
    if rank == 1:
        # ⟨J⟩ = −G1 ee P + G2 (f iq − fq i) + G3 fq iq P/2s, as usual for spin 1.
        g1 = -c(ee * P)
        g2 = (c(f * iq) - c(fq * i)) / 2
        g3 = 2 * s * c(fq * iq * P)
        eta = Q2 / (4 * s)
        quadrupole = g1 - g2 + (1 + eta) * g3
        return {"charge": g1 + 2 / 3 * eta * quadrupole, "magnetic": g2, "quadrupole": quadrupole}
    # These are the six form factors of a conserved energy-momentum tensor for spin 1.
    return {
        "A0": -2 * c(ee * P * P),
        "A1": -8 * s * c(fq * iq * P * P),
        "J": (c(f * iq * P) - c(fq * i * P)) / 2,
        "D0": 2 * c(ee * q * q),
        "D1": -8 * s * c(fq * iq * q * q),
        "E": -(c(f * iq * q) + c(fq * i * q)) / 2,
    }


def in_order(form_factors: ByName, l: int, rank: int) -> dict[str, Array]:
    """Put form factors back in their usual order, since a compiled function returns a dict with its keys sorted."""
    return {name: form_factors[name] for name in _NAMES[l][rank]}
