"""A, the real and smooth part of W_df, as multipoles between any two waves.

This file holds the public classes and the selection rules. `structures.py` has the tensors that the terms stand for.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from jaxff._currents.multipoles.lines import check_lines, parities
from jaxff._currents.multipoles.structures import KINDS, MultipoleStructure, is_odd
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._geometry.spin import sums_of
from jaxff._runtime.checks import integer, numbers
from jaxff._runtime.process import warn
from jaxff._runtime.pytrees import Function, as_pytree, pytree
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles, Wave

Coefficient = Number | Function
_CONSERVED = "CEOM"  # the kinds that vanish against q
_GENERAL = "TGLM"  # the kinds that span any four-vector


@dataclass(frozen=True)
class Multipole:
    r"""One structure of A. Where P_f + P_i is at rest, let q = (ω, p), and for two waves

    $$ \Phi_{m' m} = \sum_\mu \langle j_i m; J \mu | j_f m' \rangle \sqrt{4\pi} \, |\mathbf{p}|^J \,
    Y^*_{J\mu}(\hat{\mathbf{p}}) $$

    The structures (time, space) are "T" (Φ, 0), "G" (0, ∇Φ), "L" (0, pΦ) and "M" (0, i p×∇Φ). A conserved current has
    "M", and "C" (p²Φ, ωpΦ) for J = 0, or "E" (JΦ, ω∇Φ) and "O" (0, p²∇Φ − JpΦ) for J > 0. A scalar one has Φ, as "T".

    Args:
        kind: One of those letters.
        J: The order.
        final, initial: Two `Wave`s.

    Example::

        >>> triplet = jaxff.Wave(0, spin=1)
        >>> print(jaxff.Multipole("M", 1, triplet, triplet))
        M1 from 3S1 to 3S1
        >>> jaxff.Multipole("M", 1, jaxff.Wave(0), triplet).name
        'M1 1S0<-3S1'
    """

    kind: str
    J: int
    final: Wave
    initial: Wave

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind.upper() not in KINDS:
            raise ValueError(f"kind = {self.kind!r}: choose from {', '.join(KINDS)}")
        if not isinstance(self.final, Wave) or not isinstance(self.initial, Wave):
            raise TypeError("a Multipole leads from one jaxff.Wave to another: give those as final and initial")
        vars(self).update(kind=self.kind.upper(), J=integer("J", self.J, 0, 16))
        if self.J not in sums_of(self.final.j, self.initial.j):
            raise ValueError(f"J = {self.J} cannot lead from j = {self.initial.j:g} to j = {self.final.j:g}")
        if not KINDS[self.kind](self.J):
            raise ValueError(f'"{self.kind}" has no J = {self.J}: "C" needs J = 0, and "G", "M", "E" and "O" J > 0')

    @property
    def name(self) -> str:
        """A short name that no other term has, such as "M1 3S1" within a wave, or "G1 3S1<-1:1S0" from channel 1."""
        ends = dict.fromkeys((self.final, self.initial))  # one, if they are equal
        names = (f"{wave.channel}:{wave.term}" if wave.channel else wave.term for wave in ends)
        return f"{self.kind}{self.J} {'<-'.join(names)}"

    def __str__(self) -> str:
        return f"{self.kind}{self.J} from {self.initial} to {self.final}"


def _keeps_species(currents: Currents) -> bool:
    """Whether every diagram stays in its channel. The current is then Hermitian, so a term brings its reverse."""
    return all(line.final.channel == line.initial.channel for line in currents.transitions)


def _parity(scattering: Scattering, term: Multipole) -> int:
    """1 if a term belongs to a scalar or vector current, and −1 if it belongs to an axial one."""
    final, initial = (wave.parity(scattering.channels[wave.channel].species) for wave in (term.final, term.initial))
    # Φ has the parity (−1)^J, and the cross product in "M" reverses it.
    return final * initial * (-1) ** (term.J + (term.kind == "M"))


def linked_channels(scattering: Scattering, currents: Currents) -> set[tuple[int, int]]:
    """The pairs of channels, final and initial, that the current joins, with the help of the strong interaction."""
    leaders = scattering.leaders.tolist()  # Channels that the strong interaction couples have one leader.
    links = {(leaders[line.final.channel], leaders[line.initial.channel]) for line in currents.transitions}
    if any(currents.each):
        links |= {(leader, leader) for leader in leaders}
    pairs = itertools.product(range(len(leaders)), repeat=2)
    return {(final, initial) for final, initial in pairs if (leaders[final], leaders[initial]) in links}


def _kinds(rank: int, parity: int, conserved: bool) -> str:
    """The kinds of structure for one parity of a current. Its axial part is never conserved."""
    if rank == 0:
        return "T"
    return _CONSERVED if conserved and parity > 0 else _GENERAL


def check_vector(currents: Currents, flag: str) -> None:
    """Refuse a current that has no vector part. `flag` names the argument that asks for one."""
    if not currents.all_are(VectorCurrent) or 1 not in parities(currents):
        raise ValueError(f"{flag} = True needs a vector current: neither a scalar nor an axial one is conserved")


@pytree()
class Multipoles:
    """A without its barrier factors, for any waves and spins: a sum of `Multipole`s with real coefficients.

    It brings its own 𝒢, the singular part of the triangle alone, also without spin. For a current that keeps the
    species, a term between two different waves brings its reverse, so that A(i ← f) = A(f ← i)†. A wave whose K
    is exactly 0 is free, and a term has no M on such a leg.

    Args:
        coefficients: For each term, a number or a function of (s_f, s_i, Q²). Those left out are 0.
        conserved: Add the seagull and the part of A that the Ward identity fixes.

    Example::

        >>> p_wave = jaxff.Wave(1)
        >>> smooth = jaxff.Multipoles({jaxff.Multipole("M", 1, p_wave, p_wave): 0.03}, conserved=True)
        >>> print(*jaxff.Multipoles.terms(box, rho, photon, conserved=True), sep=", ")
        C0 from l = 1 to l = 1, M1 from l = 1 to l = 1, E2 from l = 1 to l = 1, O2 from l = 1 to l = 1
    """

    def __init__(self, coefficients: Mapping[Multipole, Coefficient] | None = None, *, conserved: bool = False) -> None:
        self.coefficients: dict[Multipole, Coefficient] = {}
        for term, coefficient in dict(coefficients or {}).items():
            if not isinstance(term, Multipole):
                raise TypeError(f"{term!r} is no Multipole: Multipoles.terms lists those that a current has")
            if not callable(coefficient) and numbers(f"the coefficient of {term}", coefficient).ndim:
                raise ValueError(f"the coefficient of {term} is an array: give one number, or a function")
            self.coefficients[term] = as_pytree(str(term), coefficient) if callable(coefficient) else coefficient
        self.conserved = bool(conserved)

    @staticmethod
    def terms(
        box: Particles, amplitude: Amplitude, current: CurrentsLike, *, conserved: bool = False
    ) -> list[Multipole]:
        """All that symmetry allows between the amplitude's waves. Of a term and the reverse that it brings, one.

        Args:
            box: A `Box`, of which only the particles matter.
            amplitude: An `Amplitude` for its particles.
            current: A `Current` or, with several channels, a list with one or None for each.
            conserved: As for `Multipoles`.
        """
        scattering = scattering_of(box, amplitude)
        currents = by_channel(current, len(scattering.channels))
        check_lines(scattering, currents)
        if conserved:
            check_vector(currents, "conserved")
        return allowed_terms(scattering, currents, conserved)

    def __repr__(self) -> str:
        return f"Multipoles({self.coefficients}{', conserved=True' * self.conserved})"

    def tree_flatten(self) -> tuple[list[Coefficient], tuple[tuple[Multipole, ...], bool]]:
        return list(self.coefficients.values()), (tuple(self.coefficients), self.conserved)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[Multipole, ...], bool], values: Iterable[Coefficient]) -> "Multipoles":
        smooth = object.__new__(cls)
        terms, conserved = static
        smooth.coefficients = dict(zip(terms, values, strict=True))
        smooth.conserved = conserved
        return smooth


def _terms_between(final: Wave, initial: Wave) -> list[Multipole]:
    """Every term that rotations allow between two waves."""
    orders = [round(J) for J in sums_of(final.j, initial.j)]
    return [Multipole(kind, J, final, initial) for J in orders for kind, has_order in KINDS.items() if has_order(J)]


def allowed_terms(scattering: Scattering, currents: Currents, conserved: bool) -> list[Multipole]:
    """The terms that the channels, rotations and parity allow; see `Multipoles.terms`."""
    linked = linked_channels(scattering, currents)
    waves = scattering.amplitude.partial_waves
    allowed = []
    for (row, final), (column, initial) in itertools.product(enumerate(waves), repeat=2):
        is_brought_as_reverse = _keeps_species(currents) and row < column
        if is_brought_as_reverse or (final.channel, initial.channel) not in linked:
            continue
        for term in _terms_between(final, initial):
            parity = _parity(scattering, term)
            if parity in parities(currents) and term.kind in _kinds(currents.rank, parity, conserved):
                allowed.append(term)
    return allowed


def is_antisymmetric(currents: Currents, term: Multipole) -> bool:
    """Whether A is Hermitian only if the term's coefficient is odd under s_f ↔ s_i."""
    return _keeps_species(currents) and term.final == term.initial and is_odd(term.kind, term.J, term.final.j)


def check_multipoles(smooth: Multipoles, scattering: Scattering, currents: Currents) -> None:
    """Refuse any term that does not suit these waves and this current."""
    if smooth.conserved:
        check_vector(currents, "conserved")
    for term, coefficient in smooth.coefficients.items():
        absent = [wave for wave in (term.final, term.initial) if wave not in scattering.amplitude.partial_waves]
        if absent:
            raise ValueError(
                f"{term} needs {absent[0]!r} in the amplitude. A block with k = 0 adds it as a free wave, and the "
                "term then has no M on that leg"
            )
        parity = _parity(scattering, term)
        if parity not in parities(currents):
            raise ValueError(f"parity forbids {term} for this current: Multipoles.terms lists what is allowed")
        if currents.rank == 0 and term.kind != "T":
            raise ValueError(f'{term} is not for a scalar current, which has "T" alone')
        if smooth.conserved and parity > 0 and term.kind not in _CONSERVED:
            raise ValueError(f'{term} is not conserved: with conserved = True take "C", "E", "O" and "M"')
        if not callable(coefficient) and is_antisymmetric(currents, term):
            warn(f"{term} is Hermitian only with a coefficient that is odd in s_f − s_i, and has a number")


def structures_of(smooth: Multipoles, currents: Currents) -> list[tuple[Multipole, MultipoleStructure]]:
    """Each term with its structure, and once more with the reverse structure if it brings one."""
    structures = []
    for term in smooth.coefficients:
        forward = MultipoleStructure(term.kind, term.J, term.final, term.initial, is_reversed=False)
        structures.append((term, forward))
        if _keeps_species(currents) and term.final != term.initial:
            structures.append((term, forward._replace(is_reversed=True)))
    return structures
