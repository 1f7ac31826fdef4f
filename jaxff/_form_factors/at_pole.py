"""The form factors of a bound state or resonance, from the poles of W_df or of a production amplitude."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.form_factors import (
    HIGHEST_WAVE,
    ByName,
    by_name,
    in_order,
    loop_within_wave,
    smooth_within_wave,
)
from jaxff._currents.named.smooth import Implicit, Smooth, invariants
from jaxff._currents.on_shell import OnShell, amputated, breit
from jaxff._currents.one_body import Currents, CurrentsLike, ScalarCurrent, TensorCurrent, VectorCurrent, by_channel
from jaxff._currents.spinless import Spinless, spinless
from jaxff._currents.transition import Invariants, Pair, WDf
from jaxff._currents.triangle_term import ByDiagram, diagrams, triangles
from jaxff._geometry.hermitian import outer
from jaxff._production.production import Production, named_at_pole, tensor_at_pole
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import numbers, on_host, poison, surely
from jaxff._runtime.pointwise import each_point, returns_jax_arrays
from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles
from jaxff._scattering.poles import Pole, residue_of
from jaxff.loops._triangle import by_key

_CIRCLE = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)  # at a sixteenth of the way to a singularity: 16⁻¹²


class Weights(NamedTuple):
    """What the legs of W_df leave on a pole."""

    residue: Array  # (channels, channels): couplings/q*^l times the same
    legs: dict[str, jax.Array]  # (channels,): each field of `Legs`, over the dressed one

    def between(self, final: str, initial: str) -> Array:
        return self.residue * outer(self.legs[final], self.legs[initial])


class OnPole(NamedTuple):
    weights: Weights
    signs: tuple[int, ...]  # of Im q* in every channel of the box
    channels: list[int]  # those of the pole's block


def on_pole(box: Particles, amplitude: Amplitude, pole: Pole) -> OnPole:
    scattering = spinless(box, amplitude)
    found = residue_of(box, amplitude, pole)
    own = [wave.channel for wave in found.block.waves]
    count = len(scattering.channels)
    signs = tuple(dict(zip(sorted(own), found.signs, strict=True)).get(n, 1) for n in range(count))
    residue = np.eye(count)[own].T @ found.matrix @ np.eye(count)[own]
    kernel = _weights.over((), on_host=True)
    return OnPole(kernel((on_host(pole.e) + 0j, residue), scattering, l=pole.l, signs=signs), signs, own)


@each_point("a pole's couplings")
def _weights(pole: tuple[Array, Array], scattering: Spinless, *, l: int, signs: tuple[int, ...]) -> Weights:
    e, residue = pole
    contact = bare = 1j * scattering.phase_space(e, signs) * scattering.momenta(e, signs) ** (2 * l)
    if scattering.by_k(l):
        inverse, k = scattering.parts(l, e**2)
        bare = (contact - jnp.diag(inverse)) * poison(jnp.max(jnp.abs(jnp.asarray(k) * e ** (2 * l))) < 1e7)
    return Weights(residue, {"dressed": jnp.ones_like(contact), "contact": contact, "bare": bare})


def _checked(w_df: OnShell, pole: Pole) -> tuple[Spinless, Currents, OnPole]:
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell or a Production: only those forms are known at complex energies")
    scattering, currents = w_df._checked()
    at = on_pole(w_df.box, w_df.amplitude, pole)
    bare = at.weights.legs["bare"]
    if isinstance(w_df.smooth, Smooth) and w_df.smooth.conserved and surely(xp.isnan(bare)):
        raise ValueError(
            f"the pole at {pole.e} lies on a pole of K, where the conserved part of A has no digits left: "
            "move subtract_at off that pole, or give the block by k_inverse"
        )
    return scattering, currents, at


@mixes_types
def pole_matrix_element(w_df: OnShell | Production, pole: Pole, Q2: Numbers = 0.0) -> jax.Array:
    """⟨pole, m'|J(0)|pole, m⟩ for any current, in the Breit frame with P_f along +z; shape (4,)*rank + (2l+1, 2l+1).

    The states have the relativistic norm, so the forward vector element is 2P^μ times the charge. For a `Production`
    it is ⟨pole, m|J(0)|…⟩, with the pole at rest and any initial particle along +z; shape components + (2j+1,).
    Without spin the basis is conjugated: the index m stands for the wave function Y*_lm, which is (−1)^m |l, −m⟩.
    """
    if isinstance(w_df, Production):
        return tensor_at_pole(w_df, pole, Q2)
    scattering, currents, at = _checked(w_df, pole)
    s = on_host(pole.e) ** 2
    kinematics = breit(s, s, Q2)
    loops = triangles(scattering.channels, currents.only(at.channels), kinematics, scattering.lmax, [at.signs] * 2)
    kernel = _within_pole.over((), entries=4**currents.rank * (2 * pole.l + 1) ** 2)
    return kernel((kinematics, loops), scattering, currents, w_df._explicit, at.weights, l=pole.l)


@each_point("a pole's matrix element")
def _within_pole(
    point: tuple[Pair, ByDiagram],
    scattering: Spinless,
    currents: Currents,
    smooth: Smooth | WDf,
    weights: Weights,
    *,
    l: int,
) -> jax.Array:
    own = slice(l**2, (l + 1) ** 2)
    by_channel = (len(scattering.channels), (scattering.lmax + 1) ** 2) * 2
    total = jnp.zeros(())
    for sides, part in amputated(scattering, currents, smooth, *point).items():
        total += jnp.einsum("ab,...axby->...xy", weights.between(*sides), part.reshape(part.shape[:-2] + by_channel))
    return total[..., own, own]


class _Transfer(NamedTuple):
    Q2: Array
    triangles: ByDiagram  # their coefficients there


class _Model(NamedTuple):
    """What the form factors of one pole are made of, besides the triangles."""

    scattering: Spinless
    currents: Currents
    smooth: Smooth
    weights: Weights
    s: Array


def _at_transfer(at: _Transfer, model: _Model, *, l: int) -> ByName:
    scattering, currents, smooth, weights, s = model
    total = smooth_within_wave(invariants(smooth, scattering, currents, s, s, at.Q2), l, weights.between)
    for diagram, current in diagrams(scattering.channels, currents):
        if diagram in at.triangles:
            c = by_key(at.triangles[diagram], currents.rank + 2 * l)
            loop = loop_within_wave(l, diagram.particle, current, c, at.Q2)
            total += loop * weights.residue[diagram.channel, diagram.channel]
    return by_name(total, l, currents.rank, s, at.Q2)


_named = each_point("form factors")(_at_transfer)


@each_point("radii")
def _with_slopes(point: tuple[_Transfer, _Transfer], model: _Model, *, l: int) -> tuple[ByName, ByName]:
    at, rate = point
    return jax.jvp(partial(_at_transfer, model=model, l=l), (at,), (rate,))


def has_named_form_factors(current: CurrentsLike, smooth: Smooth | Implicit | WDf, pole: Pole) -> bool:
    is_ready = any(map(by_channel(current).all_are, (ScalarCurrent, VectorCurrent, TensorCurrent)))
    return is_ready and pole.l <= HIGHEST_WAVE and isinstance(smooth, Smooth | Implicit)


def _named_model(w_df: OnShell, pole: Pole) -> tuple[_Model, OnPole]:
    scattering, currents, at = _checked(w_df, pole)
    if not has_named_form_factors(w_df.current, w_df.smooth, pole):
        raise ValueError(
            "named form factors need l ≤ 1, a scalar, vector or tensor current and a Smooth: use pole_matrix_element"
        )
    assert isinstance(w_df.smooth, Smooth)
    return _Model(scattering, currents, w_df.smooth, at.weights, on_host(pole.e) ** 2 + 0j), at


def _triangles(model: _Model, at: OnPole, l: int, Q2: Array) -> ByDiagram:
    invariants = Invariants(model.s, model.s, Q2)
    return triangles(model.scattering.channels, model.currents.only(at.channels), invariants, l, [at.signs] * 2)


@returns_jax_arrays
def form_factors(w_df: OnShell | Production, pole: Pole, Q2: Numbers = 0.0) -> dict[str, Array]:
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
        return dict(named_at_pole(w_df, pole, Q2))
    model, at = _named_model(w_df, pole)
    transfer = numbers("Q2", Q2)
    point = _Transfer(transfer, _triangles(model, at, pole.l, transfer))
    return in_order(_named.over(transfer.shape, on_host=True)(point, model, l=pole.l), pole.l, model.currents.rank)


def _clearance(model: _Model, at: OnPole) -> Array:
    """How far the triangles are analytic around Q² = 0: up to the anomalous threshold, the current's, and Q² = −4s."""
    distances: list[Number] = [xp.abs(model.s)]
    for channel in (model.scattering.channels[n] for n in at.channels):
        kallen = xp.abs((model.s - channel.threshold**2) * (model.s - (channel.m1 - channel.m2) ** 2))
        distances += [kallen / channel.m1**2, kallen / channel.m2**2, 3 * channel.m1**2, 3 * channel.m2**2]
    return jax.lax.stop_gradient(xp.min(xp.asarray(distances)))


def with_slopes_at_zero(
    w_df: OnShell | Production, pole: Pole, Q2: Sequence[float] | np.ndarray = ()
) -> tuple[ByName, ByName]:
    """`form_factors` at Q² = 0 and then at the list `Q2`; and their derivatives at 0.

    Those of the triangles are Cauchy's integral over a small circle, which needs no program of its own.
    """
    points = np.r_[0.0, Q2]
    if isinstance(w_df, Production):
        values, slopes = jax.jvp(partial(named_at_pole, w_df, pole), (points,), (np.ones_like(points),))
        return values, {name: slope[0] for name, slope in slopes.items()}
    model, at = _named_model(w_df, pole)
    circle = _clearance(model, at) / 16 * _CIRCLE
    count = len(points)
    every = _triangles(model, at, pole.l, xp.concatenate([points + 0j, circle]))
    rates = {diagram: (1 / circle) @ c[count:] / len(circle) for diagram, c in every.items()}
    given = _Transfer(points, {diagram: c[:count] for diagram, c in every.items()})
    rate = _Transfer(np.ones(count), {diagram: np.eye(count, 1) * slope[None] for diagram, slope in rates.items()})
    found = _with_slopes.over((count,), on_host=True)((given, rate), model, l=pole.l)
    values, slopes = (in_order(part, pole.l, model.currents.rank) for part in found)
    return values, {name: slope[0] for name, slope in slopes.items()}


@returns_jax_arrays
def radii(w_df: OnShell | Production, pole: Pole, *, normalised: bool = True) -> dict[str, Array]:
    """⟨r²⟩ = −6 F'(0)/F(0) for each of `form_factors`. For a neutral state, `normalised=False` gives −6 F'(0)."""
    values, slopes = with_slopes_at_zero(w_df, pole)
    return {name: xp.divide(-6 * slopes[name], values[name][0] if normalised else 1.0) for name in sorted(slopes)}
