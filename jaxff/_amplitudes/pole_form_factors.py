"""The form factors of a bound state or resonance, from the poles of W_df or of a production amplitude."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import Amplitude
from jaxff._amplitudes.channels import Particles
from jaxff._amplitudes.currents import Current, Currents, ScalarCurrent, TensorCurrent, VectorCurrent, struck
from jaxff._amplitudes.on_shell import OnShell, amputated, breit
from jaxff._amplitudes.poles import Pole, residue_of
from jaxff._amplitudes.production import Production, named_at_pole, tensor_at_pole
from jaxff._amplitudes.smooth import Smooth, invariants, term_of
from jaxff._amplitudes.spinless import Spinless, spinless
from jaxff._amplitudes.symbols import ONE, P, Sum, ee, f, fq, g, i, iq, named, q, waves_of
from jaxff._amplitudes.triangle_term import masses, sheet_of, triangle_term
from jaxff._checks import numbers, poison, traced
from jaxff._functions import run_compiled
from jaxff._geometry.hermitian import outer
from jaxff._types import Array, Number, Numbers
from jaxff.loops._triangle import triangle_coefficients

# The product of each index that a factor k can have (ε_f, ε_i* or a free one) with P_f, with P_i, and with another.
_WITH_FINAL = {"f": Sum(), "i": iq, "free": (P + q) / 2}
_WITH_INITIAL = {"f": -fq, "i": Sum(), "free": (P - q) / 2}
_PAIRED = {("f", "i"): ee, ("f", "free"): f, ("i", "free"): i, ("free", "free"): g}


class Weights(NamedTuple):
    """What the legs of W_df leave on a pole."""

    residue: jax.Array  # (channels, channels): couplings/q*^l times the same
    legs: dict[str, jax.Array]  # (channels,): each field of `Legs`, over the dressed one

    def between(self, final: str, initial: str) -> jax.Array:
        return self.residue * outer(self.legs[final], self.legs[initial])

    def of(self, terms: Sum, l: int) -> Sum:
        """From matrices over the channels to the pole's own coefficients."""
        total = Sum()
        for factors, matrix in terms.terms.items():
            if waves_of(factors) == (l, l):
                name, final, initial = term_of(factors)
                total += named(name) * jnp.sum(self.between(final, initial) * matrix)
        return total


class OnPole(NamedTuple):
    weights: Weights
    signs: tuple[int, ...]  # of Im q* in every channel of the box
    channels: list[int]  # those of the pole's block


def on_pole(box: Particles, amplitude: Amplitude, pole: Pole) -> OnPole:
    scattering, found = spinless(box, amplitude), residue_of(box, amplitude, pole)
    own, count = [wave.channel for wave in found.block.waves], len(scattering.channels)
    signs = tuple(dict(zip(sorted(own), found.signs, strict=True)).get(n, 1) for n in range(count))
    residue = np.eye(count)[own].T @ found.matrix @ np.eye(count)[own]
    weights = run_compiled(_weights, (pole.l, signs), scattering, pole.e, residue)
    return OnPole(weights, signs, own)


def _weights(l: int, signs: tuple[int, ...], scattering: Spinless, e: Array, residue: jax.Array) -> Weights:
    contact = bare = 1j * scattering.phase_space(e, signs) * scattering.momenta(e, signs) ** (2 * l)
    if scattering.by_k(l):
        inverse, k = scattering.parts(l, e**2)
        bare = (contact - jnp.diag(inverse)) * poison(jnp.max(jnp.abs(jnp.asarray(k) * e ** (2 * l))) < 1e7)
    return Weights(residue, {"dressed": jnp.ones_like(contact), "contact": contact, "bare": bare})


def _checked(w_df: OnShell, pole: Pole) -> tuple[Spinless, Currents, OnPole]:
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell or a Production: only those forms are known at complex energies")
    (scattering, currents), at = w_df._checked(), on_pole(w_df.box, w_df.amplitude, pole)
    bare = at.weights.legs["bare"]
    if isinstance(w_df.smooth, Smooth) and w_df.smooth.conserved and not traced(bare) and np.isnan(bare).any():
        raise ValueError(
            f"the pole at {pole.e} lies on a pole of K, where the conserved part of A has no digits left: "
            "move subtract_at off that pole, or give the block by k_inverse"
        )
    return scattering, currents, at


def pole_matrix_element(w_df: OnShell | Production, pole: Pole, Q2: Numbers = 0.0) -> jax.Array:
    """⟨pole, m'|J(0)|pole, m⟩ for any current, in the Breit frame with P_f along +z; shape (4,)*rank + (2l+1, 2l+1).

    The states have the relativistic norm, so the forward vector element is 2P^μ times the charge. For a `Production`
    it is ⟨pole, m|J(0)|…⟩, with the pole at rest and any initial particle along +z; shape components + (2j+1,).
    """
    if isinstance(w_df, Production):
        return tensor_at_pole(w_df, pole, Q2)
    (scattering, currents, at), kinematics = _checked(w_df, pole), breit(pole.e**2, pole.e**2, Q2)
    loop = triangle_term(scattering.channels, currents.only(at.channels), kinematics, scattering.lmax, [at.signs] * 2)
    parts = run_compiled(amputated, (), scattering, currents, w_df.smooth, kinematics, loop)
    own, by_channel = slice(pole.l**2, (pole.l + 1) ** 2), (len(at.signs), (scattering.lmax + 1) ** 2) * 2
    total = jnp.zeros(())
    for sides, part in parts.items():
        total += jnp.einsum("ab,...axby->...xy", at.weights.between(*sides), part.reshape(part.shape[:-2] + by_channel))
    return total[..., own, own]


def _moment(c: Mapping[str, jax.Array], indices: Sequence[str], key: str = "") -> Sum:
    """The triangle with one k for each of `indices`, from its coefficients."""
    if not indices:
        return ONE * c["".join(sorted(key)) or "C0"]
    first, *rest = indices
    total = _WITH_FINAL[first] * _moment(c, rest, key + "f") + _WITH_INITIAL[first] * _moment(c, rest, key + "i")
    for n, other in enumerate(rest):
        total += _PAIRED[first, other] * _moment(c, rest[:n] + rest[n + 1 :], key + "00")
    return total


def _loop(l: int, particle: int, current: Current, c: Mapping[str, jax.Array], Q2: jax.Array) -> Sum:
    """𝒢 within one wave, for one particle of a ready current."""
    moments = [3**l * _moment(c, ["f", "i"] * l + ["free"] * n) for n in range(current.rank + 1)]
    if current.rank == 2:
        vertices = [P * P * moments[0] / 2 - 2 * P * moments[1] + 2 * moments[2], (q * q + g * Q2) * moments[0] / 2]
    else:
        vertices = [P * moments[0] - 2 * moments[1] if current.rank else moments[0]]
    pairs = zip(vertices, current.form_factors[particle - 1], strict=True)
    return sum((vertex * factor(Q2) for vertex, factor in pairs if factor is not None), Sum())


def by_name(terms: Sum, l: int, rank: int, s: Number, Q2: Number) -> dict[str, jax.Array]:
    """`form_factors`, from the coefficients of the pole's matrix element."""

    def c(product: Sum) -> jax.Array:
        return jnp.zeros(jnp.shape(Q2), complex) + terms.coefficient(product)

    if l == 0:
        return [{"scalar": c(ONE)}, {"charge": c(P)}, {"A": 2 * c(P * P), "D": 2 * c(q * q)}][rank]
    if rank == 0:
        return {"scalar": -c(ee), "tensor": 2 * s * c(fq * iq)}
    if rank == 1:
        g1, g2, g3, eta = -c(ee * P), (c(f * iq) - c(fq * i)) / 2, 2 * s * c(fq * iq * P), Q2 / (4 * s)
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


def _named(
    l: int,
    scattering: Spinless,
    currents: Currents,
    smooth: Smooth,
    weights: Weights,
    triangles: dict[tuple[int, int], dict[str, jax.Array]],
    s: Array,
    Q2: jax.Array,
) -> dict[str, jax.Array]:
    """At a list of Q². `triangles` holds the coefficients for each channel and struck particle."""
    total = Sum(jax.vmap(lambda Q2: weights.of(invariants(smooth, scattering, currents, s, s, Q2), l).terms)(Q2))
    for (n, particle), c in triangles.items():
        if (current := currents.each[n]) is not None:
            total += _loop(l, particle, current, c, Q2) * weights.residue[n, n]
    return by_name(total, l, currents.rank, s, Q2)


def form_factors(w_df: OnShell | Production, pole: Pole, Q2: Numbers = 0.0) -> dict[str, jax.Array]:
    """The form factors of an S- or P-wave pole on any sheet, each shaped as Q2. Here P = P_f + P_i and q = P_f − P_i.

    S wave: ⟨J⟩ = "scalar",   ⟨J^μ⟩ = P^μ "charge",   ⟨T^μν⟩ = ½ P^μ P^ν "A" + ½ (q^μ q^ν − g^μν q²) "D".
    P wave, with f = ε_f, i = ε_i*, η = Q²/4e², and products of two vectors symmetrised:

        ⟨J⟩ = −"scalar" (f·i) + "tensor" (f·q)(i·q)/2e²
        ⟨J^μ⟩ = −G₁ (f·i) P − G₂ [i (f·q) − f (i·q)] + G₃ (f·q)(i·q) P/2e²
        "magnetic" = G₂,   "quadrupole" = G₁ − G₂ + (1 + η) G₃,   "charge" = G₁ + ⅔ η · quadrupole
        ⟨T^μν⟩ = −½ PP ["A0" (f·i) + "A1" (f·q)(i·q)/4e²] + "J" P [f (i·q) − i (f·q)]
                 + ½ (qq − g q²) ["D0" (f·i) − "D1" (f·q)(i·q)/4e²]
                 + "E" [q² f i − q f (i·q) − q i (f·q) + g (f·q)(i·q)]

    A tensor current that is not conserved has further terms, which `pole_matrix_element` includes. For a `Production`,
    the result is the "decay constant" of a `Timelike`, or the "transition" form factor of a `Photoproduction`.
    """
    if isinstance(w_df, Production):
        return named_at_pole(w_df, pole, Q2)
    scattering, currents, at = _checked(w_df, pole)
    is_ready = any(map(currents.all_are, (ScalarCurrent, VectorCurrent, TensorCurrent)))
    if not is_ready or pole.l > 1 or not isinstance(w_df.smooth, Smooth):
        raise ValueError(
            "named form factors need l ≤ 1, a scalar, vector or tensor current and a Smooth: use pole_matrix_element"
        )
    Q2, s, triangles = jnp.asarray(numbers("Q2", Q2)), pole.e**2, {}
    coefficients = partial(triangle_coefficients, s, s, Q2.ravel(), rank=currents.rank + 2 * pole.l)
    for n in at.channels:
        channel, current, sheet = scattering.channels[n], currents.each[n], sheet_of(at.signs[n])
        for particle in [] if current is None else struck(current, channel.identical):
            triangles[n, particle] = coefficients(*masses(channel, particle), mu=channel.m1, sheets=(sheet, sheet))
    found = run_compiled(_named, (pole.l,), scattering, currents, w_df.smooth, at.weights, triangles, s, Q2.ravel())
    return {name: found[name].reshape(Q2.shape) for name in by_name(Sum(), pole.l, currents.rank, 1.0, 0.0)}


def radii(w_df: OnShell | Production, pole: Pole, *, normalised: bool = True) -> dict[str, jax.Array]:
    """⟨r²⟩ = −6 F'(0)/F(0) for each of `form_factors`. For a neutral state, `normalised=False` gives −6 F'(0)."""
    values, slopes = jax.jvp(lambda Q2: form_factors(w_df, pole, Q2), (0.0,), (1.0,))
    return {name: -6 * slope / (values[name] if normalised else 1.0) for name, slope in slopes.items()}
