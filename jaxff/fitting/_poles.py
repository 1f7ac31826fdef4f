"""Bound states and resonances: poles of M, and the form factors in the double pole of W_df."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import integer, numbers, poison, traced
from jaxff._finite_volume.box import Box, unpack
from jaxff._geometry.kinematics import momentum_squared, upper_root
from jaxff._spectrum.amplitude import Amplitude, require_wave
from jaxff._transitions.currents import ScalarCurrent, VectorCurrent, struck
from jaxff._transitions.loop_terms import masses
from jaxff._transitions.on_shell import OnShell, breit
from jaxff._transitions.smooth import Smooth, invariants
from jaxff.loops._triangle import triangle_coefficients


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pole:
    """M_l → coupling²/(e² − s) near the complex energy `e`, on sheet 1 (a bound state) or 2."""

    e: Any
    coupling: Any
    l: int = field(metadata={"static": True})
    sheet: int = field(metadata={"static": True})

    @property
    def mass(self) -> Any:
        return self.e.real

    @property
    def width(self) -> Any:
        return -2 * self.e.imag


def _energy(box: Box, q: jax.Array) -> jax.Array:
    return jnp.sqrt(q * q + box.m1**2) + jnp.sqrt(q * q + box.m2**2)


def _inverse(box: Box, amplitude: Amplitude, l: int, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """q^(2l)/M and its derivative in q, in which there is no cut at threshold."""

    def value(q: jax.Array) -> jax.Array:
        e = _energy(box, q)
        return unpack(box)[1].xi * (amplitude.waves[l](e, q * q) - 1j * q ** (2 * l + 1)) / (8 * np.pi * e)

    return jax.jvp(value, (q,), (jnp.ones_like(q),))


def _slope_in_s(box: Box, amplitude: Amplitude, l: int, q: jax.Array) -> jax.Array:
    return _inverse(box, amplitude, l, q)[1] / jax.jvp(lambda q: _energy(box, q) ** 2, (q,), (jnp.ones_like(q),))[1]


def _newton(box: Box, amplitude: Amplitude, l: int, q: jax.Array) -> jax.Array:
    """The momentum of the pole that Newton's method reaches from q, or NaN."""
    require_wave(amplitude, l)
    light = jnp.minimum(box.m1, box.m2)

    def advance(_: Any, q: jax.Array) -> jax.Array:
        step = jnp.divide(*_inverse(box, amplitude, l, q))
        return q - step / jnp.maximum(1.0, 3 * jnp.abs(step) / light)

    q = jax.lax.stop_gradient(jax.lax.fori_loop(0, 80, advance, q))
    guard = poison(jnp.abs(jnp.divide(*_inverse(box, amplitude, l, q))) < 1e-10 * light)
    for _ in range(2):  # these steps change no value, and supply the derivatives
        q = q - jnp.divide(*_inverse(box, amplitude, l, q))
    return q * guard


def _pole(box: Box, amplitude: Amplitude, l: int, sheet: int, q: jax.Array) -> Pole:
    return Pole(_energy(box, q), jnp.sqrt(-(q ** (2 * l)) / _slope_in_s(box, amplitude, l, q)), l, sheet)


def find_pole(box: Box, amplitude: Amplitude, l: int, guess: Any, *, sheet: int) -> Pole:
    """The pole of M_l that lies near the complex energy `guess`: sheet 1 for a bound state, 2 for a resonance.

    It is differentiable in the amplitude and the masses, and works under jit and vmap. Of a resonance's two mirror
    poles, that below the real axis is returned.
    """
    unpack(box)
    sheet, e = integer("sheet", sheet, 1, 2), jnp.asarray(numbers("guess", guess, allow_complex=True)) + 0j
    q = _newton(box, amplitude, l, upper_root(momentum_squared(e, box.m1, box.m2)) * (3 - 2 * sheet))
    q = jnp.where(q.real < -1e-12 * jnp.abs(q), -q.conj(), q)
    ok = q.imag > 0 if sheet == 1 else q.imag <= 0
    if not traced(ok) and not np.all(ok):
        raise ValueError(
            f"no pole of wave {l} was found on sheet {sheet} near guess = {guess}: poles(box, amplitude, l) lists them"
        )
    return _pole(box, amplitude, l, sheet, q * poison(ok))


def poles(box: Box, amplitude: Amplitude, l: int) -> list[Pole]:
    """The poles of M_l on both sheets with Re E* in the box's range, from a mesh of starting points; not for jit."""
    design = unpack(box)[0]
    if traced(box, amplitude):
        raise ValueError("the number of poles is not known for traced parameters: use find_pole")
    light, top = min(design.m1, design.m2), abs(momentum_squared(design.e_max, design.m1, design.m2)) ** 0.5
    mesh = np.linspace(0, top, 200)[:, None] + 1j * light * np.array([-0.7, -0.4, -0.1, -0.01, 0.01, 0.1, 0.4, 0.7])
    found = np.asarray(_newton(box, amplitude, l, jnp.asarray(mesh.ravel())))
    found = np.where(np.abs(found.real) < 1e-12 * light, 0, np.abs(found.real)) + 1j * found.imag
    e = np.asarray(_energy(box, jnp.asarray(found)))
    found = found[
        (e.real >= design.e_min) & (e.real <= design.e_max) & ((found.real > 0) | (np.abs(found.imag) < light))
    ]
    distinct = found[~np.tril(np.abs(found[:, None] - found) < 1e-8 * light, -1).any(axis=1)]
    return sorted(
        (_pole(box, amplitude, l, 1 if q.imag > 0 else 2, jnp.asarray(q)) for q in distinct),
        key=lambda p: float(p.mass),
    )


def _strength(w_df: OnShell, pole: Pole) -> jax.Array:
    """coupling²/q^(2l)."""
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell: only that form is known at complex energies")
    q = upper_root(momentum_squared(pole.e, w_df.box.m1, w_df.box.m2)) * (3 - 2 * pole.sheet)
    q = jnp.where(q.real < -1e-12 * jnp.abs(q), -q, q)  # a width below rounding leaves the side of the cut open
    value, slope = _inverse(w_df.box, w_df.amplitude, pole.l, q)
    ok = jnp.abs(value / slope) < 1e-7 * jnp.abs(pole.e)
    if not traced(ok) and not np.all(ok):
        raise ValueError(f"pole.e = {pole.e} is no pole of the amplitude in w_df: find it with that amplitude")
    return -poison(ok) / _slope_in_s(w_df.box, w_df.amplitude, pole.l, q)


def pole_matrix_element(w_df: OnShell, pole: Pole, Q2: Any) -> jax.Array:
    """⟨pole, m'|J(0)|pole, m⟩ for any current, in the Breit frame with P_f along +z; shape (4,)*rank + (2l+1, 2l+1).

    The states have the relativistic norm, so the forward vector element is 2P^μ times the charge.
    """
    block = slice(pole.l**2, (pole.l + 1) ** 2)
    return (
        _strength(w_df, pole) * w_df._amputated(breit(pole.e**2, pole.e**2, Q2), (pole.sheet,) * 2)[..., block, block]
    )


def form_factors(w_df: OnShell, pole: Pole, Q2: Any) -> dict[str, jax.Array]:
    """The form factors of an S- or P-wave pole, for a ScalarCurrent or VectorCurrent, each shaped as Q2.

    S wave: "scalar", or "charge" with ⟨J^μ⟩ = (P_f + P_i)^μ F. P wave and vector current, with η = Q²/4e²:

        ⟨J^μ⟩ = −G₁ (ε_f·ε_i*) P^μ − G₂ [ε_i*^μ (ε_f·q) − ε_f^μ (ε_i*·q)] + G₃ (ε_f·q)(ε_i*·q) P^μ/2e²
        "magnetic" = G₂,   "quadrupole" = G₁ − G₂ + (1 + η) G₃,   "charge" = G₁ + ⅔ η · quadrupole

    P wave and scalar current: ⟨J⟩ = −"scalar" (ε_f·ε_i*) + "tensor" (ε_f·q)(ε_i*·q)/2e².
    """
    strength, (box, amplitude, current) = _strength(w_df, pole), (w_df.box, w_df.amplitude, w_df.current)
    if not isinstance(current, ScalarCurrent | VectorCurrent) or pole.l > 1 or not isinstance(w_df.smooth, Smooth):
        raise ValueError(
            "named form factors need l ≤ 1, a scalar or vector current and a Smooth: use pole_matrix_element"
        )
    Q2, s = jnp.asarray(numbers("Q2", Q2)), pole.e**2
    terms = invariants(w_df.smooth, box, amplitude, current, s, s, Q2)
    for particle in struck(current, box.identical):
        rank, sheets = current.rank + 2 * pole.l, (pole.sheet,) * 2
        c = triangle_coefficients(s, s, Q2, *masses(box, particle), rank=rank, mu=box.m1, sheets=sheets)
        if pole.l == 0:
            loop = {"SS:P": c["C0"] - 2 * c["f"]} if current.rank else {"SS:1": c["C0"]}
        elif current.rank:
            loop = {"PP:ee*P": 3 * c["00"] - 6 * c["00f"], "PP:fq*iq*P": 6 * c["ffi"] - 3 * c["fi"]}
            loop |= {"PP:f*iq": -6 * c["00f"], "PP:fq*i": 6 * c["00i"]}
        else:
            loop = {"PP:ee": 3 * c["00"], "PP:fq*iq": -3 * c["fi"]}
        f = current.form_factors[particle - 1][0](Q2)  # type: ignore[misc]
        terms |= {name: terms.get(name, 0.0) + f * value for name, value in loop.items()}

    def term(name: str) -> jax.Array:
        return strength * (terms.get(name, 0.0) + jnp.zeros_like(Q2))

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
