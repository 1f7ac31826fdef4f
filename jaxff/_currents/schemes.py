"""The two schemes in which W_df = M [A + Σ C f 𝒢] M is split into its smooth part A and its triangle 𝒢.

Any smooth function can be moved between A and 𝒢, so A has a meaning only together with its 𝒢.

                `NamedScheme`                        `MultipoleScheme`
    A           the named structures of `Smooth`     `Multipoles`
    𝒢           the whole triangle, in MS-bar        its singular part alone
    particles   spinless, and keep their species     of spin 0 or ½, and may change their species
    currents    of any rank                          of rank 0 or 1

A may also be a plain function in either. `scheme_of` makes the choice, and callers use what it returns. The layers
above have more to do in each scheme, and look that up by it: see `form_factors_in`, `loops_in` and `_steps_in`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.legs import amputated_pole
from jaxff._currents.multipoles.loops import in_index_of_r
from jaxff._currents.multipoles.scheme import (
    DRESSED,
    Explicit,
    Sides,
    amputated_parts,
    check_scheme,
    has_seagull,
    needs_multipoles,
)
from jaxff._currents.named.smooth import Smooth, check_smooth, terms_of
from jaxff._currents.named.structures import tensors
from jaxff._currents.operator import Currents
from jaxff._currents.pole_terms import pole_with_barriers
from jaxff._currents.ranges import refuse_beyond_the_loops, warn_of_doubts
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Invariants, Pair, WDf, evaluated
from jaxff._currents.triangle_term import ByDiagram, triangle_term, triangles
from jaxff._geometry.kinematics import expand
from jaxff._runtime.pointwise import each_point
from jaxff._runtime.types import Array

SheetSigns = tuple[tuple[int, ...], tuple[int, ...]]  # the sign of Im q* in each channel, final and initial
ChannelSets = tuple[Sequence[int], Sequence[int]]  # the numbers of some final and of some initial channels


class Scheme(Protocol):
    """What differs between the schemes in infinite volume. A scheme is part of programs' keys, so it is a value."""

    @property
    def inverts_lone_k(self) -> bool:
        """Whether a conserved A holds 1/K of a block of one wave itself, and so needs no `Legs.bare` for it."""

    @property
    def pole_entries(self) -> int:
        """About how many entries to reserve for each Lorentz component of W at one pair of directions."""

    def check(self, scattering: Scattering, currents: Currents, smooth: Explicit | None) -> None:
        """Refuse a current or an A that this scheme does not serve. With None, A is not looked at."""

    def check_transfer(self, scattering: Scattering, currents: Currents, at: Pair | Invariants, on_shell: bool) -> None:
        """Refuse a Q² that cannot be computed, and warn of one that the formalism does not cover.

        `on_shell` is False if W_df is given as a whole.
        """

    def amputated(
        self,
        scattering: Scattering,
        currents: Currents,
        smooth: Explicit,
        pairs: Pair,
        signs: SheetSigns,
        between: ChannelSets | None,
    ) -> dict[Sides, Array]:
        """A + Σ C f 𝒢 without barrier factors, by the legs that each part stands between.

        Each part has the shape pairs + (4,)*rank + (n, n), in the index of R. With `between`, only the loops from those
        initial channels to those final ones are computed.
        """

    def amputated_pole(
        self, scattering: Scattering, currents: Currents, pair: Pair, channel: int, second: Array, *, is_initial: bool
    ) -> Array:
        """Σ N/D of W's pole terms, in which the current strikes a particle of the initial or of the final state.

        That state is in `channel`, and its particle 2 has the four-momentum `second`. The shape is (components, size,
        σ1, σ2), with the index of R for the other side, where M is to stand.
        """


def scheme_of(scattering: Scattering, currents: Currents, smooth: Explicit | None = None) -> Scheme:
    """Spin, a change of species, `Multipoles` or a seagull each call for the scheme of multipoles."""
    if needs_multipoles(scattering, currents, smooth):
        return MultipoleScheme(has_seagull(smooth))
    return NamedScheme()


@dataclass(frozen=True)
class NamedScheme:
    """The `Scheme` of arXiv:2012.13338, in which A is a `Smooth` and 𝒢 is the triangle in MS-bar."""

    inverts_lone_k = True
    pole_entries = 1

    def check(self, scattering: Scattering, currents: Currents, smooth: Explicit | None) -> None:
        if isinstance(smooth, Smooth):
            check_smooth(smooth, scattering, currents)

    def check_transfer(self, scattering: Scattering, currents: Currents, at: Pair | Invariants, on_shell: bool) -> None:
        # The G of this scheme is computed without 𝒢, so a W_df that is given as a whole meets no triangle.
        warn_of_doubts(scattering.channels, currents, at, has_triangle=on_shell)

    def amputated(
        self,
        scattering: Scattering,
        currents: Currents,
        smooth: Explicit,
        pairs: Pair,
        signs: SheetSigns,
        between: ChannelSets | None,
    ) -> dict[Sides, Array]:
        # These loops are diagonal in the channels, so only a channel that is on both sides has one.
        in_loops = currents if between is None else currents.only(sorted(set(between[0]) & set(between[1])))
        loops = triangles(scattering.channels, in_loops, pairs, scattering.lmax, signs)
        entries = entries_of_w_df(scattering, currents)
        kernel = _with_triangles.over(np.shape(pairs.Q2), 64 * entries, entries=entries, on_host=True)
        return kernel((pairs, loops), scattering, currents, smooth)

    def amputated_pole(
        self, scattering: Scattering, currents: Currents, pair: Pair, channel: int, second: Array, *, is_initial: bool
    ) -> Array:
        return pole_with_barriers(scattering, currents, pair, channel, second, is_initial=is_initial)


@dataclass(frozen=True)
class MultipoleScheme:
    """The `Scheme` in which A is `Multipoles` and 𝒢 is the singular part of the triangle."""

    has_seagull: bool

    inverts_lone_k = False
    pole_entries = 4096

    def check(self, scattering: Scattering, currents: Currents, smooth: Explicit | None) -> None:
        check_scheme(scattering, currents, smooth)

    def check_transfer(self, scattering: Scattering, currents: Currents, at: Pair | Invariants, on_shell: bool) -> None:
        # The G of this scheme is computed as (G + 𝒢) − 𝒢, so even a W_df that is given as a whole meets the triangle.
        refuse_beyond_the_loops(at)
        warn_of_doubts(scattering.channels, currents, at, has_triangle=True)

    def amputated(
        self,
        scattering: Scattering,
        currents: Currents,
        smooth: Explicit,
        pairs: Pair,
        signs: SheetSigns,
        between: ChannelSets | None,
    ) -> dict[Sides, Array]:
        by_waves = amputated_parts(scattering, currents, smooth, pairs, signs, between)
        parts = {sides: in_index_of_r(scattering, part, currents.rank) for sides, part in by_waves.items()}
        if callable(smooth):
            kernel = _of_function.over(np.shape(pairs.Q2), entries=entries_of_w_df(scattering, currents), on_host=True)
            parts[DRESSED] = parts[DRESSED] + kernel(pairs, smooth, rank=currents.rank, size=scattering.size)
        return parts

    def amputated_pole(
        self, scattering: Scattering, currents: Currents, pair: Pair, channel: int, second: Array, *, is_initial: bool
    ) -> Array:
        return amputated_pole(
            scattering, currents, pair, channel, second, is_initial=is_initial, has_seagull=self.has_seagull
        )


def entries_of_w_df(scattering: Scattering, currents: Currents) -> int:
    """How many numbers W_df has at one pair of momenta."""
    return 4**currents.rank * scattering.size**2


@each_point("the smooth part")
def _of_function(pair: Pair, smooth: WDf, *, rank: int, size: int) -> jax.Array:
    """An A that is a plain function, at one pair of momenta."""
    return evaluated(smooth, pair, rank, size, "smooth")


@each_point("W_df")
def _with_triangles(
    point: tuple[Pair, ByDiagram], scattering: Scattering, currents: Currents, smooth: Explicit
) -> dict[Sides, Array]:
    """`NamedScheme.amputated` at one pair of momenta, from the coefficients of its triangles."""
    pair, loops = point
    parts: dict[Sides, Array] = {DRESSED: triangle_term(currents, pair, loops, scattering.lmax)}
    if callable(smooth):
        parts[DRESSED] += evaluated(smooth, pair, currents.rank, scattering.size, "smooth")
        return parts

    # Each term of A is a matrix over the channels times a tensor over the Lorentz indices and the harmonics.
    assert isinstance(smooth, Smooth)
    terms = terms_of(smooth, scattering, currents, pair)
    structures = tensors((term.structure for term in terms), pair, scattering.lmax, currents.traceless)
    for term, over_channels in terms.items():
        structure = structures[term.structure]
        sides = term.final, term.initial
        parts[sides] = parts.get(sides, 0) + jnp.kron(expand(over_channels, structure.ndim), structure)
    return parts
