"""The Lorentz decomposition of a transition among S and P waves.

A name such as "PS:fq*P" holds the final and the initial wave, and a product of

    P = P_f + P_i,   q = P_f − P_i,   g (the metric),   f = ε_f,   i = ε_i*,
    ee = ε_f·ε_i*,   fq = ε_f·q,   iq = ε_i*·q.

The polarisation ε_m of a P wave is defined by √(4π) k* Y_1m(k̂*) = √3 ε_m·k. Two Lorentz indices are symmetrised.
"""

import itertools
from collections.abc import Iterable, Mapping
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.symbols import P, Sum, divergence, ee, f, fq, g, i, iq, q
from jaxff._currents.one_body import remove_trace
from jaxff._currents.transition import Pair
from jaxff._geometry.kinematics import METRIC
from jaxff._geometry.tensors import polarisation
from jaxff._runtime.types import Number

BLOCKS = {"SS": (0, 0), "SP": (0, 1), "PS": (1, 0), "PP": (1, 1)}
MAX_RANK = 2


@cache
def names(rank: int, traceless: bool = False) -> tuple[str, ...]:
    """The name of every independent structure with `rank` symmetric indices."""
    structures = []
    for block, (l_f, l_i) in BLOCKS.items():
        # Each polarisation is contracted with the other, or with q, or carries a Lorentz index. P·ε reduces to q·ε.
        choices = [("f", "fq")] * l_f + [("i", "iq")] * l_i
        pairings = list(itertools.product(*choices))
        if l_f and l_i:
            pairings.insert(0, ("ee",))
        for pairing in pairings:
            # Momenta or the metric carry the indices that the polarisations leave.
            indices_left = rank - sum(factor in ("f", "i") for factor in pairing)
            if indices_left < 0:
                continue
            fillings = list(itertools.combinations_with_replacement("Pq", indices_left))
            if indices_left == 2 and not traceless:
                fillings.append(("g",))
            structures += [f"{block}:{'*'.join(pairing + filling) or '1'}" for filling in fillings]
    return tuple(structures)


def transverse(rank: int, delta: Number, Q2: Number) -> dict[str, Sum]:
    """The structures of rank 1 or 2 with q·A = 0; `delta` is s_f − s_i = q·P."""

    def dot(vector: Sum) -> Sum:
        return divergence(vector, delta, Q2)

    # Both are built as a field strength and a curvature are, so they vanish against q without dividing by Q².
    def field(a: Sum, b: Sum) -> Sum:
        return a * dot(b) - b * dot(a)

    def curvature(a: Sum, b: Sum) -> Sum:
        return g * dot(a) * dot(b) - Q2 * a * b - q * (a * dot(b) + b * dot(a))

    if rank == 1:
        return {
            "SS:T": field(q, P),
            "SP:T": field(q, i),
            "SP:U": field(i, P),
            "PS:T": field(q, f),
            "PS:U": field(f, P),
            "PP:T": ee * field(q, P),
            "PP:M": field(f, i),
            "PP:Q": (fq * field(P, i) + iq * field(P, f)) / 2,
            "PP:O": fq * field(q, i) + iq * field(q, f),
        }
    stress = q * q + Q2 * g
    return {
        "SS:A": curvature(P, P),
        "SS:D": stress,
        "SP:A": iq * curvature(P, P),
        "SP:D": iq * stress,
        "SP:E": curvature(P, i),
        "PS:A": fq * curvature(P, P),
        "PS:D": fq * stress,
        "PS:E": curvature(P, f),
        "PP:A0": ee * curvature(P, P),
        "PP:A1": field(P, f) * field(P, i),
        "PP:J": field(f, i) * field(q, P),
        "PP:D0": ee * stress,
        "PP:D1": fq * iq * stress,
        "PP:E": curvature(f, i),
        "PP:O": fq * curvature(P, i) + iq * curvature(P, f),
    }


def tensors(wanted: Iterable[str], pair: Pair, lmax: int, traceless: bool) -> dict[str, jax.Array]:
    """These structures at one pair of momenta; shapes (4,)*rank + (n, n), with n = (lmax + 1)² for the index (ℓ, m)."""
    transfer = pair.p_f - pair.p_i
    final = polarisation(pair.p_f)  # (4, 3)
    initial = polarisation(pair.p_i, conjugate=True)
    # Each factor has its Lorentz indices first, and then (m_f, m_i), with a length of 1 for a side that it lacks.
    factors = {
        "1": jnp.ones((1, 1)),
        "ee": (final * METRIC[:, None]).T @ initial,
        "fq": ((transfer * METRIC) @ final)[:, None],
        "iq": ((transfer * METRIC) @ initial)[None],
        "P": jnp.asarray(pair.p_f + pair.p_i)[:, None, None],
        "q": jnp.asarray(transfer)[:, None, None],
        "f": final[:, :, None],
        "i": initial[:, None],
        "g": jnp.asarray(np.diag(METRIC)[..., None, None]),
    }
    return {name: _product(name, factors, lmax, traceless) for name in dict.fromkeys(wanted)}


def _product(name: str, factors: Mapping[str, jax.Array], lmax: int, traceless: bool) -> jax.Array:
    """The structure of this name, from the values of its symbols."""
    block, product = name.split(":")
    value, *others = (factors[symbol] for symbol in product.split("*"))
    for factor in others:
        # Each factor appends its Lorentz indices, and the two last axes stay those of the harmonics.
        left = value.reshape(value.shape[:-2] + (1,) * (factor.ndim - 2) + value.shape[-2:])
        value = left * factor.reshape((1,) * (value.ndim - 2) + factor.shape)
    if value.ndim == 4:
        value = (value + value.swapaxes(0, 1)) / 2
        value = remove_trace(value) if traceless else value
    n = (lmax + 1) ** 2
    # A P wave stands at 1 … 3 of the index (ℓ, m), and an S wave at 0.
    padding = [(l, n - (l + 1) ** 2) for l in BLOCKS[block]]
    return jnp.pad(value, [(0, 0)] * (value.ndim - 2) + padding)
