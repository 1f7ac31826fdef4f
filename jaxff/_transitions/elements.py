"""The public functions of 2 + J → 2: from W_df to a matrix element in a box, and back.

`matrix_element` takes four steps, of which `_transition` does the first three.

1. `factorised` gives r and M r of each state, from the quantization condition at its energy.
2. `form_behind` finds the scheme that W_df is defined in, since G must have the same numerator.
3. `g_term` gives Σ C f G between the two energies and frames.
4. W_df is evaluated there too. Both matrices are projected on the slots of the states, and enter `master_formula`.

That formula is linear in W_df. So the way back subtracts the G term, which is the element for W_df = 0, and is left
with one linear combination of the entries of W_df. If each state holds one wave, that is a single entry.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._currents.multipoles.scheme import needs_multipoles
from jaxff._currents.on_shell import at_pairs, check_room, form_behind
from jaxff._currents.operator import CurrentsLike, by_channel
from jaxff._currents.scattering import scattering_of
from jaxff._currents.seagull import InScheme
from jaxff._currents.transition import Pair, WDf, sandwich
from jaxff._finite_volume.box import Box, frame_in, unpack_all
from jaxff._finite_volume.design import energies
from jaxff._geometry.frames import Frame
from jaxff._geometry.kinematics import expand, trail
from jaxff._runtime.checks import broadcast_shape, integer, numbers
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import broadcast, returns_jax_arrays
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Wave
from jaxff._spectrum.residues import Factorised, factorised
from jaxff._spectrum.state import State
from jaxff._transitions.lellouch_luscher import lone_weight
from jaxff._transitions.loop_terms import check_spectators, g_term, momenta_in_box
from jaxff._transitions.two_to_two import SlotTerms, in_slots, master_formula


@returns_jax_arrays
def w_l_df(
    box: Box, amplitude: Amplitude, current: CurrentsLike, w_df: WDf, e_f: Numbers, e_i: Numbers, d_f: Frame, d_i: Frame
) -> Array:
    r"""W_df with its finite-volume term, at any energies.

    $$ W_{L,\mathrm{df}} = W_\mathrm{df} + M \left( \sum C f G \right) M $$

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        current: A `Current` or, with several channels, a list with one or None for each.
        w_df: An `OnShell`, or a function of two four-vectors as in `matrix_element`.
        e_f, e_i: Final and initial c.m. energies E*, in the unit of the masses. They broadcast.
        d_f, d_i: The final and initial total momentum, such as "001" or (0, 0, 1), or a `Twisted`.

    Returns:
        Shape broadcast(e_f, e_i) + (4,)*rank + (n, n).

    Example::

        >>> jaxff.w_l_df(box, rho, photon, w_df, [2.6, 2.7], 2.5, "001", "000").shape
        (2, 4, 4, 4)
    """
    scattering = scattering_of(box, amplitude)
    currents = by_channel(current, len(box.channels))
    design = unpack_all(box)[0].designs[0]
    frames = frame_in(box, d_f, "d_f"), frame_in(box, d_i, "d_i")
    e_f = energies(design, "e_f", e_f)
    e_i = energies(design, "e_i", e_i)
    check_room("W_L,df", scattering, currents, broadcast_shape(e_f=e_f, e_i=e_i))

    pairs = momenta_in_box(box, e_f, e_i, *frames)
    form = form_behind(w_df, scattering, currents, pairs)
    loop = g_term(box, form, e_f, e_i, *frames)
    infinite_volume = at_pairs(w_df, pairs, currents.rank, scattering.size)
    return infinite_volume + sandwich(scattering.dressed(e_f), loop, scattering.dressed(e_i), currents.rank)


class _Transition(NamedTuple):
    """Two states, and the G term between them: all of the master formula but W_df."""

    final: Factorised
    initial: Factorised
    pairs: Pair
    loop: Array  # Σ C f G, in the index of R
    rank: int

    def _in_slots(self, matrix: Array) -> Array:
        return in_slots(self.final.bra_basis, matrix, self.initial.bra_basis, self.rank)

    def element(self, volume: Number, w_df: Array | None) -> Array:
        """⟨f|J(0)|i⟩ for a W_df in the index of R. With None it is the contribution of the G term alone."""
        terms = SlotTerms(amputated=self._in_slots(self.loop), whole=None if w_df is None else self._in_slots(w_df))
        return master_formula(self.final.wave, terms, self.initial.wave, volume, self.rank)


def _transition(
    box: Box, amplitude: Amplitude, current: CurrentsLike, final: State, initial: State, w_df: WDf, strict: bool
) -> _Transition:
    """The states and the G term of a user's arguments. `w_df` is asked only for its scheme."""
    scattering = scattering_of(box, amplitude)
    currents = by_channel(current, len(scattering.channels))
    for name, state in (("final", final), ("initial", initial)):
        if not isinstance(state, State):
            raise TypeError(f"{name} = {state!r}: give a jaxff.State(e, d, irrep)")
    shape = broadcast_shape(**{"final.e": final.e, "initial.e": initial.e})
    check_room("the matrix elements", scattering, currents, shape)

    frames = frame_in(box, final.d, "final.d"), frame_in(box, initial.d, "initial.d")
    check_spectators(box, scattering, currents, *frames)

    signed = final is not initial  # The sign of a state drops out of its own expectation value.
    residue_f = factorised(box, amplitude, final, strict, "final", signed=signed)
    residue_i = factorised(box, amplitude, initial, strict, "initial", signed=signed)
    pairs = momenta_in_box(box, final.e, initial.e, *frames)
    form = form_behind(w_df, scattering, currents, pairs)
    loop = g_term(box, form, final.e, initial.e, *frames)
    return _Transition(residue_f, residue_i, pairs, loop, currents.rank)


def _unknown(p_f: Array, p_i: Array) -> Array:
    raise AssertionError("the W_df that is being extracted only names its scheme")


def _measured_transition(
    box: Box, amplitude: Amplitude, current: CurrentsLike, final: State, initial: State, seagull: bool
) -> _Transition:
    """`_transition` for the way back, where W_df is unknown and the energies need not be exact levels."""
    scattering = scattering_of(box, amplitude)
    if needs_multipoles(scattering, by_channel(current, len(scattering.channels))):
        raise ValueError(
            "with spin or a change of species, W_df cannot be taken from one element: it has many entries, which "
            "depend on the scheme. Fit Multipoles with fitting.Analysis, or compare with matrix_element"
        )
    return _transition(box, amplitude, current, final, initial, InScheme(_unknown, seagull=seagull), strict=False)


@returns_jax_arrays
def matrix_element(
    box: Box,
    amplitude: Amplitude,
    current: CurrentsLike,
    w_df: WDf,
    final: State,
    initial: State,
    *,
    strict: bool = True,
) -> Array:
    r"""A 2 → 2 matrix element between states of unit norm.

    $$ \langle f | J(0) | i \rangle = \frac{1}{V} \, \tilde r_f \left[ W_\mathrm{df} + M \left( \sum C f G \right) M
    \right] r_i $$

    Its product with its reverse is Tr[R_i W_L,df R_f W_L,df]/V², where V is `box.volume`. Its sign follows from those
    of the two `residue_factor`s. If a particle's twist differs between the states, the current can strike only that
    particle.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        current: A `Current` or, with several channels, a list with one or None for each.
        w_df: An `OnShell`, or any function of the four-vectors (P_f, P_i) in the frame of the box that returns
            (4,)*rank + (n, n), in the index of `residue`. G has the seagull if that function calls an `OnShell` with
            conserved `Multipoles`, or says so as an `InScheme`.
        final, initial: Two `State`s, whose energies broadcast.
        strict: Refuse an energy that is not a level. Pass False for measured ones.

    Returns:
        Shape broadcast(final.e, initial.e) + (4,)*rank, in mass³ for a vector current.

    Example::

        >>> element = jaxff.matrix_element(box, rho, photon, w_df, at_rest, at_rest)
        >>> print(f"charge {box.volume * element[0].real:.2f}")
        charge 1.00
    """
    transition = _transition(box, amplitude, current, final, initial, w_df, strict)
    size = transition.final.basis.shape[1]
    return transition.element(box.volume, at_pairs(w_df, transition.pairs, transition.rank, size))


class Extracted(NamedTuple):
    """Amplitudes between the subduced waves of the two states, S_f W S_i†."""

    w_l_df: Array
    w_df: Array


class Combination(NamedTuple):
    """Σ weights[..., a, b] W_df[a, b] = value, for each Lorentz component."""

    weights: Array
    value: Array


def _measured(
    box: Box, transition: _Transition, element: Numbers, component: int | Sequence[int] | None
) -> tuple[Array, Array, int]:
    """V times the element and V times its G term, broadcast together; and how many Lorentz axes they end with."""
    element = numbers("element", element, allow_complex=True)
    loop = transition.element(box.volume, None)
    rank = transition.rank
    if component is not None:
        component = [integer("component", mu, 0, 3) for mu in np.atleast_1d(component)]
        if len(component) != rank:
            raise ValueError(f"component = {component}: give {rank} Lorentz indices")
        for mu in reversed(component):
            loop = loop[..., mu]
        rank = 0
    if element.shape[element.ndim - rank :] != (4,) * rank:
        raise ValueError(
            f"element has shape {element.shape}: end it with {(4,) * rank}, or name the one measured in component="
        )
    count = math.prod(broadcast_shape(element=element, **{"the states' energies": loop}))
    room_for(f"{count} extracted values", 4 * count, "give fewer elements or energies at a time")
    measured, loop = broadcast(box.volume * element, box.volume * loop)
    return measured, loop, rank


@returns_jax_arrays
def extract(
    box: Box,
    amplitude: Amplitude,
    current: CurrentsLike,
    element: Numbers,
    final: State,
    initial: State,
    *,
    component: int | Sequence[int] | None = None,
    only: Wave | int | Sequence[Wave | int] | None = None,
    seagull: bool = False,
) -> Extracted:
    r"""W_L,df and W_df from a measured element, where each of the two states holds one wave.

    $$ W_{L,\mathrm{df}} = V \, \frac{e^{i\delta_f} \langle f | J | i \rangle \, e^{i\delta_i}}{|R_f R_i|^{1/2}},
    \qquad W_\mathrm{df} = W_{L,\mathrm{df}} - M \left( \sum C f G \right) M $$

    If a state holds a second wave, interacting or not, the call is refused. So it is in a moving frame's A1, for a P
    wave of unequal masses.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        current: A `Current` or, with several channels, a list with one or None for each.
        element: The measured ⟨final|J(0)|initial⟩, with the sign of `matrix_element`; shape (samples…) + (4,)*rank.
        final, initial: Two `State`s. Their energies may be samples, each with its central value as `like`, and need not
            be exact levels.
        component: Its Lorentz indices, if `element` has the shape (samples…).
        only: l or (l_f, l_i), to state that all other entries of W_df vanish. They do not for a conserved current.
            `w_l_df` is then that W_df plus the whole G term.
        seagull: Take the G with the seagull, to which an `OnShell` with conserved `Multipoles` belongs.

    Returns:
        `w_l_df` and `w_df` between the two subduced waves, each shaped as `element`.

    Example::

        >>> found = jaxff.extract(box, rho, photon, 0.004, moving, at_rest, component=0)
        >>> print(f"{abs(found.w_l_df):.1f}, {abs(found.w_df):.1f}")
        662.2, 439.8
    """
    transition = _measured_transition(box, amplitude, current, final, initial, seagull)
    measured, loop, rank = _measured(box, transition, element, component)
    if isinstance(only, Sequence) and len(only) != 2:
        raise ValueError(f"only = {only!r}: give one l for both states, or (l_f, l_i)")
    only_f, only_i = only if isinstance(only, Sequence) else (only, only)
    advice = "fixed_combination gives it; or state with only=(l_f, l_i) that the other entries of W_df vanish"
    r_f = lone_weight(box, transition.final, only_f, "final", advice)
    r_i = lone_weight(box, transition.initial, only_i, "initial", advice)
    # With one wave on each side, r̃_f ⊗ r_i is one number, and the master formula is inverted by a division.
    weight = math.prod(broadcast(r_f, r_i))
    weight = expand(trail(weight, rank), measured.ndim)
    return Extracted(w_l_df=measured / weight, w_df=(measured - loop) / weight)


@returns_jax_arrays
def fixed_combination(
    box: Box,
    amplitude: Amplitude,
    current: CurrentsLike,
    element: Numbers,
    final: State,
    initial: State,
    *,
    component: int | Sequence[int] | None = None,
    seagull: bool = False,
) -> Combination:
    r"""The one linear combination of the entries of W_df that a measured element fixes, for any mixing of waves.

    $$ \sum_{ab} \tilde r_{f,a} \, (W_\mathrm{df})_{ab} \, r_{i,b} = \mathrm{value} $$

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        current: A `Current` or, with several channels, a list with one or None for each.
        element: The measured ⟨final|J(0)|initial⟩, with the sign of `matrix_element`; shape (samples…) + (4,)*rank.
        final, initial: Two `State`s. Their energies may be samples, each with its central value as `like`, and need not
            be exact levels.
        component: Its Lorentz indices, if `element` has the shape (samples…).
        seagull: As for `extract`.

    Returns:
        The `weights` r̃_f ⊗ r_i, of shape broadcast(final.e, initial.e) + (n, n), and the `value`, shaped as `element`.

    Example::

        >>> weights, value = jaxff.fixed_combination(box, rho, photon, 0.004, moving, at_rest, component=0)
        >>> print(weights.shape, f"{value.real:.4f}")
        (4, 4) 0.5648
    """
    transition = _measured_transition(box, amplitude, current, final, initial, seagull)
    measured, loop, _ = _measured(box, transition, element, component)
    bra, ket = broadcast(transition.final.bra, transition.initial.ket)
    return Combination(weights=bra[..., None] * ket[..., None, :], value=measured - loop)
