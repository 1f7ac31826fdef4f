"""The form factors of a bound state or resonance, from the double pole of W_df."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import locate
from jaxff._amplitudes.currents import ScalarCurrent, VectorCurrent, form_factor, struck
from jaxff._amplitudes.elastic import elastic
from jaxff._amplitudes.on_shell import OnShell, breit
from jaxff._amplitudes.poles import Pole
from jaxff._amplitudes.smooth import Smooth, invariants
from jaxff._amplitudes.surface import strength
from jaxff._amplitudes.triangle_term import masses
from jaxff._checks import numbers, traced
from jaxff._types import Numbers
from jaxff.loops._triangle import triangle_coefficients


def _strength(w_df: OnShell, pole: Pole) -> jax.Array:
    """coupling²/q^(2l)."""
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell: only that form is known at complex energies")
    elastic(w_df.box, w_df.amplitude)
    channels, block, _ = locate(w_df.box, w_df.amplitude, pole.l)
    value = strength(block.compiled(complex), channels, pole.e, 3 - 2 * pole.sheet)
    if not traced(value) and np.isnan(value):
        raise ValueError(f"pole.e = {pole.e} is no pole of the amplitude in w_df: find it with that amplitude")
    return value


def pole_matrix_element(w_df: OnShell, pole: Pole, Q2: Numbers) -> jax.Array:
    """⟨pole, m'|J(0)|pole, m⟩ for any current, in the Breit frame with P_f along +z; shape (4,)*rank + (2l+1, 2l+1).

    The states have the relativistic norm, so the forward vector element is 2P^μ times the charge.
    """
    block = slice(pole.l**2, (pole.l + 1) ** 2)
    return (
        _strength(w_df, pole) * w_df._amputated(breit(pole.e**2, pole.e**2, Q2), (pole.sheet,) * 2)[..., block, block]
    )


def form_factors(w_df: OnShell, pole: Pole, Q2: Numbers) -> dict[str, jax.Array]:
    """The form factors of an S- or P-wave pole, for a ScalarCurrent or VectorCurrent, each shaped as Q2.

    S wave: "scalar", or "charge" with ⟨J^μ⟩ = (P_f + P_i)^μ F. P wave and vector current, with η = Q²/4e²:

        ⟨J^μ⟩ = −G₁ (ε_f·ε_i*) P^μ − G₂ [ε_i*^μ (ε_f·q) − ε_f^μ (ε_i*·q)] + G₃ (ε_f·q)(ε_i*·q) P^μ/2e²
        "magnetic" = G₂,   "quadrupole" = G₁ − G₂ + (1 + η) G₃,   "charge" = G₁ + ⅔ η · quadrupole

    P wave and scalar current: ⟨J⟩ = −"scalar" (ε_f·ε_i*) + "tensor" (ε_f·q)(ε_i*·q)/2e².
    """
    residue, current = _strength(w_df, pole), w_df.current
    scattering = elastic(w_df.box, w_df.amplitude)
    channel = scattering.channel
    if not isinstance(current, ScalarCurrent | VectorCurrent) or pole.l > 1 or not isinstance(w_df.smooth, Smooth):
        raise ValueError(
            "named form factors need l ≤ 1, a scalar or vector current and a Smooth: use pole_matrix_element"
        )
    Q2, s = jnp.asarray(numbers("Q2", Q2)), pole.e**2
    terms = invariants(w_df.smooth, scattering, current, s, s, Q2).dressed
    for particle in struck(current, channel.identical):
        rank, sheets = current.rank + 2 * pole.l, (pole.sheet,) * 2
        c = triangle_coefficients(s, s, Q2, *masses(channel, particle), rank=rank, mu=channel.m1, sheets=sheets)
        if pole.l == 0:
            loop = {"SS:P": c["C0"] - 2 * c["f"]} if current.rank else {"SS:1": c["C0"]}
        elif current.rank:
            loop = {"PP:ee*P": 3 * c["00"] - 6 * c["00f"], "PP:fq*iq*P": 6 * c["ffi"] - 3 * c["fi"]}
            loop |= {"PP:f*iq": -6 * c["00f"], "PP:fq*i": 6 * c["00i"]}
        else:
            loop = {"PP:ee": 3 * c["00"], "PP:fq*iq": -3 * c["fi"]}
        f = form_factor(current, particle, Q2)
        terms |= {name: terms.get(name, 0.0) + f * value for name, value in loop.items()}

    def term(name: str) -> jax.Array:
        return residue * (terms.get(name, 0.0) + jnp.zeros_like(Q2))

    if pole.l == 0:
        return {"charge": term("SS:P")} if current.rank else {"scalar": term("SS:1")}
    if not current.rank:
        return {"scalar": -term("PP:ee"), "tensor": 2 * s * term("PP:fq*iq")}
    g1, g2, g3, eta = (
        -term("PP:ee*P"),
        (term("PP:f*iq") - term("PP:fq*i")) / 2,
        2 * s * term("PP:fq*iq*P"),
        Q2 / (4 * s),
    )
    quadrupole = g1 - g2 + (1 + eta) * g3
    return {"charge": g1 + 2 / 3 * eta * quadrupole, "magnetic": g2, "quadrupole": quadrupole}


def radii(w_df: OnShell, pole: Pole, *, normalised: bool = True) -> dict[str, jax.Array]:
    """⟨r²⟩ = −6 F'(0)/F(0) for each of `form_factors`. For a neutral state, `normalised=False` gives −6 F'(0)."""
    values, slopes = jax.jvp(lambda Q2: form_factors(w_df, pole, Q2), (0.0,), (1.0,))
    return {name: -6 * slope / (values[name] if normalised else 1.0) for name, slope in slopes.items()}
