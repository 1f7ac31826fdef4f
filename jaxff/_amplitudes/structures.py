"""The Lorentz decomposition of a transition among S and P waves.

A name such as "PS:fq*P" holds the final and the initial wave, and a product of

    P = P_f + P_i,   q = P_f − P_i,   g (the metric),   f = ε_f,   i = ε_i*,
    ee = ε_f·ε_i*,   fq = ε_f·q,   iq = ε_i*·q.

The polarisation ε_m of a P wave is defined by √(4π) k* Y_1m(k̂*) = √3 ε_m·k. Two Lorentz indices are symmetrised.
"""

import itertools
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.currents import remove_trace
from jaxff._amplitudes.transition import Pair
from jaxff._geometry.kinematics import METRIC
from jaxff._geometry.tensors import boosted_harmonics

BLOCKS = {"SS": (0, 0), "SP": (0, 1), "PS": (1, 0), "PP": (1, 1)}
MAX_RANK = 2


@cache
def names(rank: int, traceless: bool = False) -> tuple[str, ...]:
    """Every independent structure with `rank` symmetric indices."""
    found = []
    for block, (l_f, l_i) in BLOCKS.items():
        pairings = [("ee",)] * (l_f * l_i) + list(itertools.product(*[("f", "fq")] * l_f, *[("i", "iq")] * l_i))
        for pairing in pairings:
            free = rank - sum(factor in ("f", "i") for factor in pairing)
            fillings = list(itertools.combinations_with_replacement("Pq", free)) if free >= 0 else []
            for filling in fillings + [("g",)] * (free == 2 and not traceless):
                found.append(f"{block}:{'*'.join(pairing + filling) or '1'}")
    return tuple(found)


def transverse(delta: Any, Q2: Any) -> dict[str, dict[str, Any]]:
    """The vector structures with q·A = 0, as combinations of `names(1)`; `delta` is s_f − s_i = q·P."""
    return {
        "SS:T": {"SS:P": Q2, "SS:q": delta},
        "SP:T": {"SP:i": Q2, "SP:iq*q": 1.0},
        "SP:U": {"SP:i": delta, "SP:iq*P": -1.0},
        "PS:T": {"PS:f": Q2, "PS:fq*q": 1.0},
        "PS:U": {"PS:f": delta, "PS:fq*P": -1.0},
        "PP:T": {"PP:ee*P": Q2, "PP:ee*q": delta},
        "PP:M": {"PP:f*iq": 1.0, "PP:fq*i": -1.0},
        "PP:Q": {"PP:fq*iq*P": 1.0, "PP:f*iq": -delta / 2, "PP:fq*i": -delta / 2},
        "PP:O": {"PP:f*iq": Q2, "PP:fq*i": Q2, "PP:fq*iq*q": 2.0},
    }


def tensor(name: str, pair: Pair, lmax: int, traceless: bool) -> jax.Array:
    """One structure at one pair of momenta; shape (4,)*rank + (n, n)."""
    q = pair.p_f - pair.p_i
    f = boosted_harmonics(pair.p_f, 1)[1:, 1:].T * METRIC[:, None] / np.sqrt(3)
    i = boosted_harmonics(pair.p_i, 1, conjugate=True)[1:, 1:].T * METRIC[:, None] / np.sqrt(3)
    factors = {
        "1": jnp.ones((1, 1)),
        "ee": jnp.einsum("ma,m,mb->ab", f, METRIC, i),
        "fq": ((q * METRIC) @ f)[:, None],
        "iq": ((q * METRIC) @ i)[None],
        "P": (pair.p_f + pair.p_i)[:, None, None],
        "q": q[:, None, None],
        "f": f[:, :, None],
        "i": i[:, None],
        "g": jnp.diag(METRIC)[..., None, None],
    }
    block, product = name.split(":")
    value = factors["1"]
    for factor in map(factors.__getitem__, product.split("*")):
        left = value.reshape(value.shape[:-2] + (1,) * (factor.ndim - 2) + value.shape[-2:])
        value = left * factor.reshape((1,) * (value.ndim - 2) + factor.shape)
    if value.ndim == 4:
        value = (value + value.swapaxes(0, 1)) / 2
        value = remove_trace(value) if traceless else value
    n = (lmax + 1) ** 2
    return jnp.pad(value, [(0, 0)] * (value.ndim - 2) + [(l, n - (l + 1) ** 2) for l in BLOCKS[block]])
