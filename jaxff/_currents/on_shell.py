"""The on-shell form of W_df (Briceño, Jackura, Ortega-Gama and Sherman, arXiv:2012.13338).

    W_df = M(s_f) [A + Σ C f 𝒢] M(s_i)

Unitarity puts every singularity of W_df into the two M and the triangle 𝒢. So A is real and smooth, and the same
formula holds at complex energies and on any sheet. It is computed in two steps. `OnShellInputs.amputated` gives the
bracket, in the scheme that A is defined in, and `OnShellInputs.dressed` multiplies it by the legs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.multipoles.scheme import (
    Explicit,
    Sides,
    has_seagull,
    in_scheme,
)
from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.smooth import Implicit, Smooth
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.scattering import Legs, Scattering, scattering_of
from jaxff._currents.schemes import ChannelSets, Scheme, SheetSigns, entries_of_w_df, scheme_of
from jaxff._currents.seagull import InScheme, answering, calls_seagull, is_asked
from jaxff._currents.transition import Invariants, Pair, WDf, checked_shape, evaluated, pair, sandwich
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.kinematics import four_vector
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import four_vectors, numbers, sign
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import each, each_point, returns_jax_arrays
from jaxff._runtime.programs import at_top_level
from jaxff._runtime.pytrees import as_pytree, pytree
from jaxff._runtime.types import Array, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles
from jaxff.loops._triangle import check_sheets


@pytree()
@dataclass(frozen=True)
class OnShell:
    r"""W_df in its on-shell form, as the function of (P_f, P_i) that `matrix_element` takes.

    $$ W_\mathrm{df} = M \left[ A + \sum f \cdot \mathcal{G} \right] M $$

    𝒢 is the covariant triangle with the numerators of G, in MS-bar at the scale m1. It holds every singularity besides
    those of M, and is diagonal in the channels. A is real and smooth. With `Multipoles`, with spin or with a
    `TransitionCurrent`, 𝒢 is the triangle's singular part alone, and has no scale.

    Args:
        box: A `Box`, of which only the particles matter.
        amplitude: An `Amplitude` for its particles.
        current: A `Current` or, with several channels, a list with one or None for each.
        smooth: q*_f^ℓf A q*_i^ℓi: a `Smooth`, `Multipoles`, `Moments`, or any function of (P_f, P_i). The default is 0.

    Example::

        >>> form = jaxff.OnShell(box, rho, photon, jaxff.Smooth(conserved=True))
        >>> form([3.0, 0.0, 0.0, 1.0], [2.7, 0.0, 0.0, 0.0]).shape
        (4, 4, 4)
    """

    box: Particles
    amplitude: Amplitude
    current: CurrentsLike
    smooth: Smooth | Multipoles | Implicit | WDf = field(default_factory=Smooth)

    def __post_init__(self) -> None:
        if isinstance(self.smooth, Implicit):
            object.__setattr__(self, "_written", self.smooth)  # for printing alone
            object.__setattr__(self, "smooth", self.smooth.smooth(self.box, self.amplitude, self.current))
        if callable(self.smooth):
            object.__setattr__(self, "smooth", as_pytree("smooth", self.smooth))

    def __repr__(self) -> str:
        smooth = vars(self).get("_written", self.smooth)
        return f"OnShell(box={self.box!r}, amplitude={self.amplitude!r}, current={self.current!r}, smooth={smooth!r})"

    @returns_jax_arrays
    def __call__(self, p_f: Numbers, p_i: Numbers) -> Array:
        """W_df at one pair of four-vectors; shape (4,)*rank + (n, n)."""
        return self._for_user(pair(*four_vectors(p_f, p_i)))

    @returns_jax_arrays
    def continued(
        self,
        s_f: Numbers,
        s_i: Numbers,
        Q2: Numbers,
        *,
        sheets: tuple[int, int] = (1, 1),
        signs: Sequence[Sequence[int]] | None = None,
    ) -> Array:
        """W_df at one complex s_f and s_i, and one real Q².

        The frame has P_f + P_i at rest and P_f along +z: for s_f = s_i, the Breit frame. Sheet 2, from below, joins the
        physical amplitude where Q² is smaller than at the triangle singularity, and is analytic in Q² from there.

        Args:
            s_f, s_i: P_f² and P_i², in mass².
            Q2: Q² = −(P_f − P_i)², in mass².
            sheets: With one channel, those of s_f and s_i, each 1 or 2.
            signs: With several, those of Im q* in each of the box's channels, as (final, initial).

        Returns:
            Shape (4,)*rank + (n, n).
        """
        count = len(self.box.channels)
        if check_sheets(sheets) != (1, 1) and (count > 1 or signs is not None):
            raise ValueError(f"sheets = {sheets!r} is for one channel: give signs=(final, initial) alone")
        if signs is None:
            signs = [[3 - 2 * sheet] * count for sheet in sheets]  # Im q* is positive on sheet 1, and negative on 2.
        if np.shape(signs) != (2, count):
            raise ValueError(f"signs = {signs!r}: give (final, initial), each with the signs of {count} channels")
        final, initial = (tuple(sign("signs", value) for value in side) for side in signs)
        return self._for_user(breit(s_f, s_i, Q2), (final, initial))

    def _outline(self) -> "OnShellInputs":
        assert not isinstance(self.smooth, Implicit)
        return _unchecked_form(self.box, self.amplitude, self.current, self.smooth)

    def _checked(self) -> "OnShellInputs":
        assert not isinstance(self.smooth, Implicit)
        return checked_form(self.box, self.amplitude, self.current, self.smooth)

    def _for_user(self, at: Pair, signs: SheetSigns | None = None) -> Array:
        """W_df at one pair of momenta. The call may come from a plain W_df that is being asked for its seagull."""
        needs_only_shape = is_asked() and not at_top_level()  # The values of that trace are never used.
        form = self._outline()
        with answering(has_seagull(form.smooth)):
            if needs_only_shape:
                return jnp.zeros(form.shape, complex)
            form.check_transfer(at)
            return self._dressed(at, signs)

    def _dressed(self, pairs: Pair, signs: SheetSigns | None = None) -> Array:
        """W_df at any array of pairs, by default on the physical sheet. The result may be left on the host."""
        form = self._checked()
        signs = signs or form.physical_signs
        return form.dressed(pairs, form.amputated(pairs, signs), signs)


class OnShellInputs(NamedTuple):
    """The three inputs of an on-shell form, as the package handles them: M, the one-body current and A."""

    scattering: Scattering
    currents: Currents
    smooth: Explicit

    @property
    def scheme(self) -> Scheme:
        return scheme_of(self.scattering, self.currents, self.smooth)

    @property
    def physical_signs(self) -> SheetSigns:
        signs = (1,) * len(self.scattering.channels)
        return signs, signs

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of W_df at one pair of momenta."""
        return (4,) * self.currents.rank + (self.scattering.size,) * 2

    def check_transfer(self, at: Pair | Invariants, *, on_shell: bool = True) -> None:
        """Refuse or warn of a Q² that is out of range. `on_shell` is False if W_df is given as a whole."""
        self.scheme.check_transfer(self.scattering, self.currents, at, on_shell)

    def amputated(self, pairs: Pair, signs: SheetSigns, between: ChannelSets | None = None) -> dict[Sides, Array]:
        """A + Σ C f 𝒢; see `Scheme.amputated`."""
        return self.scheme.amputated(self.scattering, self.currents, self.smooth, pairs, signs, between)

    def dressed(self, pairs: Pair, amputated: dict[Sides, Array], signs: SheetSigns) -> Array:
        """W_df, from its `amputated` parts."""
        entries = entries_of_w_df(self.scattering, self.currents)
        kernel = _with_legs.over(np.shape(pairs.Q2), 64 * entries, entries=entries, on_host=True)
        return kernel((pairs.s_f, pairs.s_i, amputated), self.scattering, signs=signs, rank=self.currents.rank)


def check_room(what: str, scattering: Scattering, currents: Currents, shape: tuple[int, ...]) -> None:
    """Refuse an array of points for which W_df and its two four-momenta alone would fill the memory."""
    points = math.prod(shape)
    room_for(f"{what} at {points} points", points * (entries_of_w_df(scattering, currents) + 8))


def _unchecked_form(box: Particles, amplitude: Amplitude, current: CurrentsLike, smooth: Explicit) -> OnShellInputs:
    """A form whose A has not been checked against its amplitude and current."""
    scattering = scattering_of(box, amplitude)
    currents = by_channel(current, len(scattering.channels))
    return OnShellInputs(scattering, currents, in_scheme(scattering, currents, smooth))


def checked_form(box: Particles, amplitude: Amplitude, current: CurrentsLike, smooth: Explicit) -> OnShellInputs:
    """The form of a user's arguments. Those that do not suit each other are refused."""
    form = _unchecked_form(box, amplitude, current, smooth)
    form.scheme.check(form.scattering, form.currents, form.smooth)
    return form


def between_legs(final: Legs, amputated: Mapping[Sides, Array], initial: Legs, rank: int) -> Array:
    """Σ leg_f · part · leg_iᵀ, where the key of each part names its two fields of `Legs`."""
    first, *others = (
        sandwich(getattr(final, leg_f), part, getattr(initial, leg_i), rank)
        for (leg_f, leg_i), part in amputated.items()
    )
    return sum(others, first)


@each_point("W_df")
def _with_legs(
    point: tuple[Array, Array, dict[Sides, Array]], scattering: Scattering, *, signs: SheetSigns, rank: int
) -> Array:
    s_f, s_i, amputated = point
    signs_f, signs_i = signs
    final = scattering.legs(square_root(jnp.asarray(s_f)), signs_f)
    initial = scattering.legs(square_root(jnp.asarray(s_i)), signs_i)
    return between_legs(final, amputated, initial, rank)


def breit(s_f: Numbers, s_i: Numbers, Q2: Numbers) -> Pair:
    """The momenta with these invariants, in the frame where P = P_f + P_i is at rest and P_f points along +z.

    With q = P_f − P_i, P² = 2(s_f + s_i) + Q² and P·q = s_f − s_i give the energies, and q² = −Q² gives the momentum.
    """
    final = numbers("s_f", s_f, allow_complex=True) + 0j
    initial = numbers("s_i", s_i, allow_complex=True) + 0j
    transfer = numbers("Q2", Q2)
    if final.ndim or initial.ndim or transfer.ndim:
        raise ValueError("s_f, s_i and Q2 must be single numbers: use jax.vmap for several")
    energy_sum = xp.sqrt(2 * (final + initial) + transfer)
    energy_gap = (final - initial) / energy_sum
    momentum = xp.sqrt(transfer + energy_gap**2) / 2 * np.array([0.0, 0.0, 1.0])
    p_f = four_vector((energy_sum + energy_gap) / 2, momentum)
    p_i = four_vector((energy_sum - energy_gap) / 2, -momentum)
    return Pair(p_f, p_i, final, initial, transfer)


def at_pairs(w_df: WDf, pairs: Pair, rank: int, size: int) -> Array:
    """Any W_df at an array of pairs. An OnShell takes them all at once, but a subclass may have its own `__call__`."""
    if type(w_df) is OnShell:
        return checked_shape(w_df._dressed(pairs), np.ndim(pairs.Q2), rank, size)
    return each(lambda one: evaluated(w_df, one, rank, size), pairs, np.ndim(pairs.Q2))


def with_scheme(function: WDf, currents: Currents, pairs: Pair | None = None) -> WDf:
    """A plain function as an `InScheme`, if it calls something that has the seagull. Only a vector current has one."""
    if isinstance(function, InScheme):
        return function
    has_vector_part = currents.all_are(VectorCurrent) and 1 in parities(currents)
    if has_vector_part and calls_seagull(function, pairs):
        return InScheme(function, seagull=True)
    return function


def form_behind(w_df: WDf, scattering: Scattering, currents: Currents, pairs: Pair | None = None) -> OnShellInputs:
    """A form in the scheme that any W_df is defined in, which G and the pole terms must share.

    The Q² of the `pairs` at which it is going to be used are checked.
    """
    smooth = w_df.smooth if isinstance(w_df, OnShell) else with_scheme(w_df, currents, pairs)
    assert not isinstance(smooth, Implicit)
    form = OnShellInputs(scattering, currents, in_scheme(scattering, currents, smooth))
    # An OnShell checks its A itself, against the amplitude and current that it was built with.
    form.scheme.check(scattering, currents, smooth if isinstance(smooth, InScheme) else None)
    if pairs is not None:
        form.check_transfer(pairs, on_shell=isinstance(w_df, OnShell))
    return form
