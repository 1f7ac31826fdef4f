"""The residue R, and the conversion of 0 → 2 and 1 → 2 matrix elements."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxff._batching import elementwise
from jaxff._checks import numbers, poison, positive
from jaxff._finite_volume.box import Box, Design, Leaves, energies, unpack
from jaxff._geometry.kinematics import expand, trail
from jaxff._spectrum.amplitude import Amplitude, compiled_form
from jaxff._spectrum.state import Row, State, Wavefunction, at_level, on_level, row_tables


@jax.jit
def _wavefunction(box: Leaves, amplitude: Amplitude, row: Row, e: Any) -> Wavefunction:
    return elementwise(lambda e: at_level(box, amplitude, row, e), e, cost=2 * row.channel.matrix.cost)


def tables_for(design: Design, amplitude: Amplitude, state: State, name: str = "state") -> Row:
    if not isinstance(state, State):
        raise TypeError(f"{name} = {state!r}: give a jaxff.State(e, d, irrep)")
    energies(design, f"{name}.e", state.e)
    return row_tables(design, state.d, state.irrep, state.row, tuple(amplitude.waves))


def factorised(
    box: Box, amplitude: Amplitude, state: State, strict: bool, name: str = "state"
) -> tuple[Row, Wavefunction]:
    design, leaves = unpack(box)
    amplitude = compiled_form(amplitude)
    row = tables_for(design, amplitude, state, name)
    inner, outer, mismatch = _wavefunction(leaves, amplitude, row, state.e)
    factor = trail(on_level(f"{name}.e", state.e, mismatch, strict), 1)
    return row, Wavefunction(inner * factor, outer * factor, mismatch)


def residue(box: Box, amplitude: Amplitude, state: State, *, strict: bool = True) -> jax.Array:
    """R = lim (E − E_n)/(F⁻¹ + M) for one row of the irrep, with E the energy in the frame of the box.

    The shape is state.e.shape + (n, n), with n from the amplitude's highest wave; the unit is mass. For one wave,
    R = e^(−2iδ) ξ q*/(8πE*) / [∂(φ + δ)/∂E]. An energy that is not a level is refused unless `strict` is False.
    """
    row, wave = factorised(box, amplitude, state, strict)
    return (wave.outer @ row.basis.conj())[..., None] * (wave.outer @ row.basis)[..., None, :]


def residue_factor(box: Box, amplitude: Amplitude, state: State, *, strict: bool = True) -> jax.Array:
    """The vector r with R_(ℓm;ℓ'm') = r_ℓm (−1)^m' r_ℓ',−m'; shape state.e.shape + (n,).

    r is M⁻¹ q*^ℓ times a real combination of the irrep's `groups.subduction` functions, whose largest term is
    positive. For one wave above threshold that makes r = |R|^½ e^(−iδ) S*, with δ in [0, π).
    """
    row, wave = factorised(box, amplitude, state, strict)
    return wave.outer @ row.basis.conj()


def _normalisation(box: Box, single: Any) -> Any:
    if single is None:
        return box.L**1.5
    single = positive("single", single)
    return jnp.sqrt(2 * single) * box.L**3 * poison(single > 0)


def transition_element(
    box: Box, amplitude: Amplitude, state: State, h: Any, *, single: Any = None, strict: bool = True
) -> jax.Array:
    """⟨state|J(0)|0⟩ from the infinite-volume amplitude ⟨k̂*, out|J|0⟩ = √(4π) Σ h_ℓm Y*_ℓm(k̂*), with h (..., n).

    With `single`, the box-frame energy of an initial particle, it is ⟨state|J(0)|particle⟩ for a 1 → 2 amplitude h.
    Finite-volume states have unit norm: the result is r̃·h/L^(3/2), or r̃·h/(L³ √(2·single)).
    """
    row, wave = factorised(box, amplitude, state, strict)
    h, r = jnp.asarray(numbers("h", h, allow_complex=True)), wave.outer @ row.basis
    if h.shape[-1:] != r.shape[-1:]:
        raise ValueError(
            f"h has shape {h.shape}: its last axis must hold the {r.shape[-1]} harmonics up to the highest wave"
        )
    return jnp.sum(expand(r, h.ndim) * expand(h, r.ndim), axis=-1) / _normalisation(box, single)


def single_wave(amplitude: Amplitude, row: Row, name: str, advice: str) -> int:
    """The index of the only occurrence that interacts."""
    active = [n for n, l in enumerate(row.channel.waves) if l in amplitude.waves]
    if len(active) > 1:
        raise ValueError(f"waves l = {[row.channel.waves[n] for n in active]} mix in the irrep of {name}: {advice}")
    return active[0]


def lellouch_luscher(
    box: Box, amplitude: Amplitude, state: State, *, single: Any = None, strict: bool = True
) -> jax.Array:
    """The factor from a finite-volume 0 → 2 matrix element to the subduced amplitude S·h, where one wave interacts.

    It is L^(3/2) e^(iδ)/|R|^½. With `single`, the box-frame energy of an initial particle, it converts a 1 → 2
    matrix element and is L³ √(2·single) e^(iδ)/|R|^½. This inverts `transition_element`.
    """
    row, wave = factorised(box, amplitude, state, strict)
    index = single_wave(amplitude, row, "state", "one number fixes only a combination; fit transition_element instead")
    return _normalisation(box, single) / wave.outer[..., index]
