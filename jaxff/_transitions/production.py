"""The master formula of 0 → 2 and 1 → 2, for `production_element` and for fits:

    ⟨f|J(0)|0⟩ = r̃·h/√V,     ⟨f|J(0)|particle⟩ = r̃·h/(V √(2E)),     h = M q*^(−l) a

The vector r̃ is that of lellouch_luscher.py. A source gives a, which is free of the phases of M and of its barrier
factor. So the formula is evaluated as (r̃ M q*^(−l))·a, whose first factor the state already holds.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._geometry.frames import Frame, frame_of
from jaxff._geometry.kinematics import dot, expand, on_shell, trail
from jaxff._production.production import check_transfer
from jaxff._production.sources import Source, check_source
from jaxff._runtime.checks import positive
from jaxff._runtime.pointwise import mapped, returns_jax_arrays
from jaxff._runtime.types import Array, Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.residues import factorised
from jaxff._spectrum.state import State
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.lellouch_luscher import normalisation


def master_formula(
    final: Wavefunction, basis: np.ndarray, a: Array, volume: Number, single: Number | None, *, has_spin: bool
) -> Array:
    """The elements (states, components) of a list of states, from the source's a (states, components, n).

    `basis` (states or 1, slots, n) holds each slot's state in the index of R. `single` is the energy of an initial
    particle in the frame of the box, as one number or one for each state.
    """
    # r̃ M q*^(−l) is the conjugate of `inner`. No G takes part, so off a level the gain restores the norm 1/∂(δ + φ)/∂E.
    in_slots = final.inner.conj() * final.gain[:, None]
    bra_basis = basis.conj() if has_spin else basis  # The rows of that index carry Y* with spin, and Y without.
    weights = (in_slots[..., None] * bra_basis).sum(axis=1)  # (states, n)
    norm = normalisation(volume, single)
    return (weights[:, None] * a).sum(axis=2) / expand(trail(norm, 1), 2)


@returns_jax_arrays
def production_element(
    box: Box,
    amplitude: Amplitude,
    source: Source,
    final: State,
    *,
    mass: Number | None = None,
    d: Frame = (0, 0, 0),
    strict: bool = True,
) -> Array:
    """A 0 → 2 or 1 → 2 matrix element between states of unit norm, from a source.

    This is `transition_element` of `Production(box, amplitude, source)`, for any channels, spins and mixing of waves.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        source: A `Source`, `Timelike` or `Photoproduction`.
        final: A `State`.
        mass: Of the initial particle; None for the vacuum.
        d: Its momentum, such as "001". In a `Twisted`, give the particle's twist as `theta1`.
        strict: Refuse an energy that is not a level. Pass False for measured ones.

    Returns:
        Shape final.e.shape + the source's components.

    Example::

        >>> print(abs(jaxff.production_element(box, rho, jaxff.Timelike(0.02), at_rest)))
        [0.     0.0034 0.     0.    ]
    """
    check_source(source)
    if (mass is None) != (source.particle is None):
        raise ValueError("give mass if the source has an initial particle, and only then")
    state = factorised(box, amplitude, final, strict, "final")
    unit = 2 * np.pi / box.L
    p_f = on_shell(final.e.reshape(-1), unit * state.request.frame.p[None])
    p_i = None if mass is None else on_shell(positive("mass", mass), unit * frame_of(d, box.eta).p)
    if mass is not None and p_i is not None:
        transfer = p_f - p_i[None]
        check_transfer(box.channels, mass, -dot(transfer, transfer))

    def vector(p_f: jax.Array) -> jax.Array:
        return source.vector(box.channels, amplitude, p_f, None if p_i is None else jnp.asarray(p_i))

    # The axes of the energies become one list of states, and those of the source one list of components.
    count = len(p_f)
    a = mapped(vector, [p_f], (count,))  # (states, components…, n)
    energy_axes = np.ndim(final.e)
    wave = jax.tree.map(lambda field: field.reshape(count, *field.shape[energy_axes:]), state.oriented)
    single = None if p_i is None else p_i[0]
    flat_a = a.reshape(count, -1, a.shape[-1])
    elements = master_formula(wave, state.basis[None], flat_a, box.volume, single, has_spin=state.has_spin)
    return elements.reshape(np.shape(final.e) + a.shape[1:-1])
