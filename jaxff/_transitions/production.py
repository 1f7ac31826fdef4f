"""Finite-volume 0 → 2 and 1 → 2 matrix elements from a source."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._geometry.kinematics import on_shell
from jaxff._geometry.momenta import frame
from jaxff._production.sources import Source, check_source
from jaxff._runtime.checks import namespace, positive
from jaxff._runtime.pointwise import mapped, returns_jax_arrays
from jaxff._runtime.types import Frame, Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.residues import factorised, normalisation
from jaxff._spectrum.state import State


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
) -> jax.Array:
    """⟨final|J(0)|0⟩ or, for an initial particle of this `mass` and momentum `d`, ⟨final|J(0)|particle⟩.

    The shape is final.e.shape + the source's components, and the states have unit norm. This is `transition_element`
    of `Production(box, amplitude, source)`, for any channels, spins and mixing of waves.
    """
    check_source(source)
    if (mass is None) != (source.particle is None):
        raise ValueError("give mass if the source has an initial particle, and only then")
    state, unit = factorised(box, amplitude, final, strict, "final").standard(), 2 * np.pi / box.L
    p_f = on_shell(final.e.reshape(-1), unit * np.array([final.d]))
    p_i = None if mass is None else on_shell(positive("mass", mass), unit * np.array(frame(d)))

    def vector(p_f: jax.Array) -> jax.Array:
        return source.vector(box.channels, amplitude, p_f, None if p_i is None else jnp.asarray(p_i))

    a = mapped(vector, [p_f], p_f.shape[:1])
    weights = state.wave.inner.conj() @ (state.basis.conj() if state.has_spin else state.basis)
    flat = namespace(weights, a).einsum("pn,p...n->p...", weights.reshape(len(a), -1), a)
    return flat.reshape(np.shape(final.e) + a.shape[1:-1]) / normalisation(box.L, None if p_i is None else p_i[0])
