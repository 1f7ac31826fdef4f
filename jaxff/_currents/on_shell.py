"""The on-shell form of W_df (Briceño, Jackura, Ortega-Gama and Sherman, arXiv:2012.13338)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.multipoles.loops import in_index_of_r
from jaxff._currents.multipoles.scheme import (
    DRESSED,
    Explicit,
    Sides,
    amputated_parts,
    check_scheme,
    has_seagull,
    in_scheme,
    needs_multipoles,
)
from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.smooth import Implicit, Smooth, check_smooth, terms_of
from jaxff._currents.named.structures import tensor
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.ranges import check_transfer
from jaxff._currents.scattering import Legs, Scattering, scattering_of
from jaxff._currents.seagull import InScheme, answering, calls_seagull, is_asked
from jaxff._currents.transition import Invariants, Pair, WDf, checked_shape, evaluated, pair, sandwich
from jaxff._currents.triangle_term import ByDiagram, triangle_term, triangles
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.kinematics import expand, four_vector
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

Signs = tuple[tuple[int, ...], tuple[int, ...]]  # of Im q* in each channel, final and initial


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
        signs = [[3 - 2 * sheet] * count for sheet in sheets] if signs is None else signs
        if np.shape(signs) != (2, count):
            raise ValueError(f"signs = {signs!r}: give (final, initial), each with the signs of {count} channels")
        final, initial = (tuple(sign("signs", value) for value in side) for side in signs)
        return self._for_user(breit(s_f, s_i, Q2), (final, initial))

    def _outline(self) -> "Checked":
        assert not isinstance(self.smooth, Implicit)
        return outline(self.box, self.amplitude, self.current, self.smooth)

    def _checked(self) -> "Checked":
        assert not isinstance(self.smooth, Implicit)
        return checked_form(self.box, self.amplitude, self.current, self.smooth)

    def _for_user(self, at: Pair, signs: Signs | None = None) -> Array:
        """At one pair, for a call that may come from within a plain W_df."""
        needs_only_shape = is_asked() and not at_top_level()  # the values of that trace are never used
        form = self._outline()
        with answering(has_seagull(form.smooth)):
            if needs_only_shape:
                return jnp.zeros(form.shape, complex)
            form.check_transfer(at)
            return self._dressed(at, signs)

    def _dressed(self, pairs: Pair, signs: Signs | None = None) -> Array:
        """At any array of pairs. The result may be left on the host."""
        form = self._checked()
        signs = signs or form.physical
        return form.dressed(pairs, form.amputated(pairs, signs), signs)


class Checked(NamedTuple):
    """The parts of an on-shell form, which suit each other."""

    scattering: Scattering
    currents: Currents
    smooth: Explicit

    @property
    def has_multipoles(self) -> bool:
        return needs_multipoles(*self)

    @property
    def physical(self) -> Signs:
        signs = (1,) * len(self.scattering.channels)
        return signs, signs

    @property
    def shape(self) -> tuple[int, ...]:
        """Of W_df at one pair of momenta."""
        return (4,) * self.currents.rank + (self.scattering.size,) * 2

    @property
    def _entries(self) -> int:
        return math.prod(self.shape)

    def check_room(self, what: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of points for which W_df and its momenta alone would fill the memory."""
        room_for(f"{what} at {math.prod(shape)} points", math.prod(shape) * (self._entries + 8))

    def check_transfer(self, at: Pair | Invariants, *, on_shell: bool = True) -> None:
        """`on_shell` is False if W_df is given as a whole."""
        flags = {"has_triangle": on_shell or self.has_multipoles, "has_multipoles": self.has_multipoles}
        check_transfer(self.scattering.channels, self.currents, at, **flags)

    def with_triangles(self, pairs: Pair, loops: ByDiagram) -> dict[Sides, Array]:
        """`amputated` for a form without multipoles, from its `triangles`."""
        kernel = _with_triangles.over(np.shape(pairs.Q2), 64 * self._entries, entries=self._entries, on_host=True)
        return kernel((pairs, loops), *self)

    def dressed(self, pairs: Pair, parts: dict[Sides, Array], signs: Signs) -> Array:
        """W_df, from its `amputated` parts."""
        kernel = _with_legs.over(np.shape(pairs.Q2), 64 * self._entries, entries=self._entries, on_host=True)
        return kernel((pairs.s_f, pairs.s_i, parts), self.scattering, signs=signs, rank=self.currents.rank)

    def amputated(
        self, pairs: Pair, signs: Signs, between: tuple[Sequence[int], Sequence[int]] | None = None
    ) -> dict[Sides, Array]:
        """A + 𝒢 without barrier factors, by the legs that each part stands between, and in the index of R.

        With `between`, the loops are only those from some channels to some others: (final, initial).
        """
        scattering, currents, smooth = self
        if not self.has_multipoles:
            own = currents if between is None else currents.only(sorted(set(between[0]) & set(between[1])))
            return self.with_triangles(pairs, triangles(scattering.channels, own, pairs, scattering.lmax, signs))
        found = amputated_parts(scattering, currents, smooth, pairs, signs, between)
        parts = {sides: in_index_of_r(scattering, part, currents.rank) for sides, part in found.items()}
        if callable(smooth):
            of_function = _of_function.over(np.shape(pairs.Q2), entries=self._entries, on_host=True)
            parts[DRESSED] = parts[DRESSED] + of_function(pairs, smooth, rank=currents.rank, size=scattering.size)
        return parts


def outline(box: Particles, amplitude: Amplitude, current: CurrentsLike, smooth: Explicit) -> Checked:
    """A form whose A has not been checked against the rest."""
    scattering = scattering_of(box, amplitude)
    currents = by_channel(current, len(scattering.channels))
    return Checked(scattering, currents, in_scheme(scattering, currents, smooth))


def checked_form(box: Particles, amplitude: Amplitude, current: CurrentsLike, smooth: Explicit) -> Checked:
    form = outline(box, amplitude, current, smooth)
    if form.has_multipoles:
        check_scheme(*form)
    elif isinstance(smooth, Smooth):
        check_smooth(smooth, form.scattering, form.currents)
    return form


@each_point("the smooth part")
def _of_function(pair: Pair, smooth: WDf, *, rank: int, size: int) -> jax.Array:
    return evaluated(smooth, pair, rank, size, "smooth")


@each_point("W_df")
def _with_triangles(
    point: tuple[Pair, ByDiagram], scattering: Scattering, currents: Currents, smooth: Explicit
) -> dict[Sides, Array]:
    kinematics, loops = point
    parts: dict[Sides, Array] = {DRESSED: triangle_term(currents, kinematics, loops, scattering.lmax)}
    if callable(smooth):
        parts[DRESSED] += evaluated(smooth, kinematics, currents.rank, scattering.size, "smooth")
        return parts
    assert isinstance(smooth, Smooth)
    for term, matrix in terms_of(smooth, scattering, currents, kinematics).items():
        structure = tensor(term.structure, kinematics, scattering.lmax, currents.traceless)
        sides = term.final, term.initial
        parts[sides] = parts.get(sides, 0) + jnp.kron(expand(matrix, structure.ndim), structure)
    return parts


def between_legs(final: Legs, parts: Mapping[Sides, Array], initial: Legs, rank: int) -> Array:
    first, *others = (sandwich(getattr(final, f), part, getattr(initial, i), rank) for (f, i), part in parts.items())
    return sum(others, first)


@each_point("W_df")
def _with_legs(
    point: tuple[Array, Array, dict[Sides, Array]], scattering: Scattering, *, signs: Signs, rank: int
) -> Array:
    s_f, s_i, parts = point
    final, initial = (
        scattering.legs(square_root(jnp.asarray(s)), own) for s, own in zip((s_f, s_i), signs, strict=True)
    )
    return between_legs(final, parts, initial, rank)


def breit(s_f: Numbers, s_i: Numbers, Q2: Numbers) -> Pair:
    final, initial = (numbers(name, s, allow_complex=True) + 0j for name, s in (("s_f", s_f), ("s_i", s_i)))
    transfer = numbers("Q2", Q2)
    if final.ndim or initial.ndim or transfer.ndim:
        raise ValueError("s_f, s_i and Q2 must be single numbers: use jax.vmap for several")
    total = xp.sqrt(2 * (final + initial) + transfer)
    gap = (final - initial) / total
    along = xp.sqrt(transfer + gap**2) / 2 * np.array([0.0, 0.0, 1.0])
    return Pair(four_vector((total + gap) / 2, along), four_vector((total - gap) / 2, -along), final, initial, transfer)


def at_pairs(w_df: WDf, pairs: Pair, rank: int, size: int) -> Array:
    """Any W_df at an array of pairs. An OnShell takes them all at once."""
    if type(w_df) is OnShell:
        return checked_shape(w_df._dressed(pairs), np.ndim(pairs.Q2), rank, size)
    return each(lambda one: evaluated(w_df, one, rank, size), pairs, np.ndim(pairs.Q2))


def with_scheme(function: WDf, currents: Currents, pairs: Pair | None = None) -> WDf:
    """A plain function as an `InScheme`, if it calls something that has the seagull. Only a vector current has one."""
    if isinstance(function, InScheme) or not currents.all_are(VectorCurrent) or 1 not in parities(currents):
        return function
    return InScheme(function, seagull=True) if calls_seagull(function, pairs) else function


def form_behind(w_df: WDf, scattering: Scattering, currents: Currents, pairs: Pair | None = None) -> Checked:
    """The scheme that a W_df is defined in, which G and the pole terms share. It is to be used at these `pairs`."""
    smooth = w_df.smooth if isinstance(w_df, OnShell) else with_scheme(w_df, currents, pairs)
    assert not isinstance(smooth, Implicit)
    form = Checked(scattering, currents, in_scheme(scattering, currents, smooth))
    if form.has_multipoles:
        check_scheme(scattering, currents, smooth if isinstance(smooth, InScheme) else None)
    if pairs is not None:
        form.check_transfer(pairs, on_shell=isinstance(w_df, OnShell))
    return form
