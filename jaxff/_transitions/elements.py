"""Between finite-volume matrix elements and W_df, in both directions:

    ⟨f|J(0)|i⟩ = r̃_f W_L,df r_i/L³,     W_L,df = W_df + M (Σ C f G) M,

where r is `residue_factor` and r̃_ℓm = (−1)^m r_ℓ,−m.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import broadcast_shape, integer, numbers
from jaxff._finite_volume.box import Box, energies, unpack
from jaxff._geometry.kinematics import expand, trail
from jaxff._labels import frame
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.residues import factorised, single_wave
from jaxff._spectrum.state import State
from jaxff._transitions.currents import Current
from jaxff._transitions.loop_terms import Pair, each, finite_volume_term, in_box, legs, sandwich

WDf = Callable[[jax.Array, jax.Array], Any]


def evaluated(w_df: WDf, pair: Pair, rank: int, lmax: int, name: str = "w_df") -> jax.Array:
    value, shape = jnp.asarray(w_df(pair.p_f, pair.p_i)), (4,) * rank + ((lmax + 1) ** 2,) * 2
    if value.shape != shape:
        raise ValueError(
            f"{name} returns shape {value.shape}, but rank {rank} with waves up to l = {lmax} needs {shape}"
        )
    return value


def w_l_df(
    box: Box, amplitude: Amplitude, current: Current, w_df: WDf, e_f: Any, e_i: Any, d_f: Any, d_i: Any
) -> jax.Array:
    """W_L,df = W_df + M (Σ C f G) M at any c.m. energies; shape broadcast(e_f, e_i) + (4,)*rank + (n, n)."""
    design, d_f, d_i = unpack(box)[0], frame(d_f, "d_f"), frame(d_i, "d_i")
    e_f, e_i = energies(design, "e_f", e_f), energies(design, "e_i", e_i)
    loop = finite_volume_term(box, current, e_f, e_i, d_f, d_i, amplitude.lmax)
    direct = each(lambda pair: evaluated(w_df, pair, current.rank, amplitude.lmax), in_box(box, e_f, e_i, d_f, d_i))
    return direct + sandwich(legs(box, amplitude, e_f), loop, legs(box, amplitude, e_i), current.rank)


class _Parts(NamedTuple):
    final: jax.Array  # r̃_f
    initial: jax.Array  # r_i
    loop: jax.Array  # r̃_f M (Σ C f G) M r_i
    ends: Any  # the tables and wave function of each state


def _parts(box: Box, amplitude: Amplitude, current: Current, final: State, initial: State, strict: bool) -> _Parts:
    ends = [factorised(box, amplitude, state, strict, name) for state, name in ((final, "final"), (initial, "initial"))]
    (row_f, f), (row_i, i) = ends
    broadcast_shape(**{"final.e": final.e, "initial.e": initial.e})
    loop = finite_volume_term(box, current, final.e, initial.e, final.d, initial.d, amplitude.lmax)
    loop = sandwich(f.inner @ row_f.basis, loop, i.inner @ row_i.basis.conj(), current.rank).sum(axis=(-2, -1))
    return _Parts(f.outer @ row_f.basis, i.outer @ row_i.basis.conj(), loop, ends)


def matrix_element(
    box: Box, amplitude: Amplitude, current: Current, w_df: WDf, final: State, initial: State, *, strict: bool = True
) -> jax.Array:
    """⟨final|J(0)|initial⟩ between states of unit norm; shape broadcast(final.e, initial.e) + (4,)*rank.

    w_df(P_f, P_i) takes two four-vectors in the frame of the box and returns (4,)*rank + (n, n), where n follows the
    amplitude's highest wave. The product of this element and its reverse is Tr[R_i W_L,df R_f W_L,df]/L⁶. Its sign
    follows from those of the two `residue_factor`s. An energy that is not a level is refused unless `strict` is False.
    """
    parts = _parts(box, amplitude, current, final, initial, strict)
    pairs = in_box(box, final.e, initial.e, final.d, initial.d)
    direct = each(lambda pair: evaluated(w_df, pair, current.rank, amplitude.lmax), pairs)
    return (sandwich(parts.final, direct, parts.initial, current.rank).sum(axis=(-2, -1)) + parts.loop) / box.L**3


class Extracted(NamedTuple):
    """Amplitudes between the subduced waves of the two states, S_f W S_i†."""

    w_l_df: jax.Array
    w_df: jax.Array


class Combination(NamedTuple):
    """Σ weights[..., a, b] W_df[a, b] = value, for each Lorentz component."""

    weights: jax.Array
    value: jax.Array


def _measured(
    box: Box, current: Current, element: Any, component: Any, loop: jax.Array
) -> tuple[jax.Array, jax.Array, int]:
    """L³ times the element and the loop term, broadcast together, and the Lorentz indices that are left."""
    element, rank = jnp.asarray(numbers("element", element, allow_complex=True)), current.rank
    if component is not None:
        component = [integer("component", mu, 0, 3) for mu in np.atleast_1d(component)]
        if len(component) != rank:
            raise ValueError(f"component = {component}: give {rank} Lorentz indices")
        loop, rank = loop[(..., *component)], 0
    if element.shape[element.ndim - rank :] != (4,) * rank:
        raise ValueError(
            f"element has shape {element.shape}: end it with {(4,) * rank}, or name the one measured in component="
        )
    broadcast_shape(element=element, **{"the states' energies": loop})
    measured, loop = jnp.broadcast_arrays(box.L**3 * element, loop)
    return measured, loop, rank


def extract(
    box: Box,
    amplitude: Amplitude,
    current: Current,
    element: Any,
    final: State,
    initial: State,
    *,
    component: Any = None,
) -> Extracted:
    """W_L,df and W_df from a measured ⟨final|J(0)|initial⟩, where one wave interacts in each of the two irreps.

        W_L,df = L³ e^(iδ_f) ⟨f|J|i⟩ e^(iδ_i)/|R_f R_i|^½,     W_df = W_L,df − M (Σ C f G) M

    `element` has shape (samples…) + (4,)*rank, or (samples…) if `component` names its Lorentz indices; the states'
    energies may be samples too, and need not be exact levels of the amplitude. The element must carry the sign
    of `matrix_element`: the two terms of W_df add differently for the other one.
    """
    parts = _parts(box, amplitude, current, final, initial, False)
    measured, loop, rank = _measured(box, current, element, component, parts.loop)
    advice = "one element fixes only a combination of them, which fixed_combination gives"
    f, i = (
        wave.outer[..., single_wave(amplitude, row, name, advice)]
        for (row, wave), name in zip(parts.ends, ("final", "initial"), strict=True)
    )
    factor = expand(trail(jnp.multiply(*jnp.broadcast_arrays(f, i)), rank), measured.ndim)
    return Extracted(measured / factor, (measured - loop) / factor)


def fixed_combination(
    box: Box,
    amplitude: Amplitude,
    current: Current,
    element: Any,
    final: State,
    initial: State,
    *,
    component: Any = None,
) -> Combination:
    """The one linear combination of the entries of W_df that a measured element fixes, for any mixing of waves.

    The arguments are those of `extract`. The weights, r̃_f ⊗ r_i, have shape broadcast(final.e, initial.e) + (n, n).
    """
    parts = _parts(box, amplitude, current, final, initial, False)
    measured, loop, _ = _measured(box, current, element, component, parts.loop)
    f, i = jnp.broadcast_arrays(parts.final, parts.initial)
    return Combination(f[..., None] * i[..., None, :], measured - loop)
