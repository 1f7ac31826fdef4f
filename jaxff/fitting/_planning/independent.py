"""`independent_elements`: the 2 → 2 elements that are worth measuring.

This file lists the levels, and keeps one of all the pairs of levels that a rotation or hermiticity takes into each
other. `symmetry.py` then chooses among the components and rows of each pair.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache
from typing import cast

import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.one_body import ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._data.columns import NamedCurrents
from jaxff._data.labels import Tower
from jaxff._data.shape import Shape
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._geometry.cubic import elements, rows_of
from jaxff._geometry.frames import Frame, frame_of
from jaxff._geometry.momenta import Momentum, checked_momentum
from jaxff._runtime.checks import positive, refuse
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude, checked, coupled_to, first_coupled_channels
from jaxff._spectrum.levels import levels
from jaxff._spectrum.residues import factorised, row_basis
from jaxff._spectrum.state import State
from jaxff._spectrum.tables import Request, irreps_holding
from jaxff.fitting._planning.symmetry import Multiplet, Operator, independent_between, on_states


class _Spectrum:
    """The levels up to `e_max` of one channel, and of those that are coupled to it."""

    def __init__(self, box: Box, amplitude: Amplitude, channel: int, prefix: str, e_max: float) -> None:
        self._box = box
        self._amplitude = amplitude
        self._channel = channel
        self._prefix = prefix
        self._e_max = e_max
        self._volume, _ = unpack_all(box)
        self._channels = coupled_to(amplitude, len(box.channels), channel)
        # All orientations of a frame share their levels, and each frame takes part in many pairs.
        self._levels = cache(self._solved)
        self.multiplets = cache(self._multiplets)

    def _request(self, d: Momentum, irrep: str, row: int = 0) -> Request:
        return Request(
            self._volume, frame_of(d), irrep, self._amplitude.partial_waves, row=row, channels=self._channels
        )

    def _solved(self, d: Momentum, irrep: str) -> tuple[np.ndarray, np.ndarray]:
        """The energies of one irrep, and a unit vector (levels, slots) for each."""
        e = np.asarray(levels(self._box, self._amplitude, d, irrep, channel=self._channel))
        e = e[e <= self._e_max]
        slots = len(self._request(d, irrep).slot_waves)
        if not len(e) or not any(any(species.spins) for species in self._volume.species):
            # Without spin every state is a real sum of real functions, so any slot transforms as the state does.
            return e, np.eye(slots)[np.zeros(len(e), int)]
        # With spin, the phase that PT gives a state depends on how the state mixes the slots.
        state = State(e, d, irrep, channel=self._channel)
        vectors = np.asarray(factorised(self._box, self._amplitude, state, strict=False, signed=False).wave.inner)
        return e, vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _of_irrep(self, d: Momentum, irrep: str) -> list[Multiplet]:
        rows = range(rows_of(irrep))
        basis = np.array([row_basis(self._request(d, irrep, row)) for row in rows])  # (rows, slots, n)
        momentum = 2 * np.pi / float(self._box.L) * np.array(d)
        energies, in_slots = self._levels(Shape().same_slots(Tower(d, irrep)).d, irrep)
        multiplets = []
        for number, (e, vector) in enumerate(zip(energies, in_slots, strict=True)):
            level = Tower(d, irrep, self._prefix).level(number)
            p = np.r_[np.sqrt(e**2 + momentum @ momentum), momentum]
            multiplets.append(Multiplet([(level, row) for row in rows], (vector @ basis).T, p))
        return multiplets

    def _multiplets(self, d: Momentum) -> list[Multiplet]:
        irreps = irreps_holding(self._volume, frame_of(d), self._amplitude.partial_waves)
        by_irrep = {irrep: self._of_irrep(d, irrep) for irrep in irreps if self._request(d, irrep).slot_waves}
        if "F1" in by_irrep:  # PT takes each level of F1 to one of F2 with the same energy: they are Kramers' doublets.
            by_irrep["F1"] = [
                Multiplet(first.states + second.states, np.c_[first.vectors, second.vectors], first.p)
                for first, second in zip(by_irrep["F1"], by_irrep.pop("F2"), strict=False)
            ]
        return list(itertools.chain(*by_irrep.values()))


def _spectra(box: Box, amplitude: Amplitude, e_max: float) -> dict[int, _Spectrum]:
    """The spectra that do not mix, by their first channel. If there are several, each heads its levels with that."""
    leaders = first_coupled_channels(amplitude, len(box.channels))
    firsts = sorted({int(leaders[wave.channel]) for wave in amplitude.partial_waves})
    names = [channel.name or "" for channel in box.channels]

    def prefix(channel: int) -> str:
        is_usable = names[channel].isidentifier() and names.count(names[channel]) == 1
        return "" if len(firsts) == 1 else names[channel] if is_usable else str(channel)

    return {channel: _Spectrum(box, amplitude, channel, prefix(channel), e_max) for channel in firsts}


def _links(amplitude: Amplitude, currents: Currents) -> dict[tuple[int, int], bool]:
    """For each final and initial spectrum that the current joins, whether it is Hermitian between them."""
    leaders = first_coupled_channels(amplitude, len(currents.each)).tolist()
    links = {(leader, leader): True for leader, kept in zip(leaders, currents.each, strict=True) if kept is not None}
    for line in currents.transitions:
        link = leaders[line.final.channel], leaders[line.initial.channel]
        links[link] = links.get(link, True) and line.final.channel == line.initial.channel
    return links


def _operator(letter: object, currents: Currents, conserved: bool) -> Operator:
    if not (isinstance(letter, str) and len(letter) == 1 and letter.isascii() and letter.isalpha()):
        raise ValueError(f"current has the key {letter!r}: name each current by one letter, such as V")
    if not any(map(currents.all_are, (ScalarCurrent, VectorCurrent, TensorCurrent))):
        raise ValueError(
            "the symmetries of a Current with tensors of your own are not known: give a ScalarCurrent, VectorCurrent "
            "or TensorCurrent that has the same ones"
        )
    if conserved and (not currents.rank or currents.traceless or parities(currents) != {1}):
        raise ValueError(
            f"conserved = True needs a vector current without an axial part, or a tensor with its trace, and {letter} "
            "is neither: list its elements in a call of their own"
        )
    return Operator(letter.upper(), currents.rank, parities(currents), currents.traceless, conserved)


def _momenta(name: str, frames: Sequence[Frame]) -> list[Momentum]:
    listed = [frames] if isinstance(frames, str) else frames
    if not np.iterable(listed) or not len(listed) or any(isinstance(d, int | np.integer) for d in listed):
        raise ValueError(f'{name} = {frames!r}: give a list of total momenta, such as ["000", "001"] or [(0, 0, 1)]')
    return list(dict.fromkeys(checked_momentum(d, name) for d in listed))


def _every_orientation(frames: list[Momentum]) -> list[Momentum]:
    """All images of these momenta under the cubic group. Each comes before its own images."""
    images = (sorted(map(tuple, (elements() @ d).tolist()), key=lambda image: (-sum(image), image)) for d in frames)
    return list(dict.fromkeys(itertools.chain(frames, *images)))


@cache
def _orbit(d_f: Momentum, d_i: Momentum) -> tuple[int, ...]:
    """A name that two pairs of momenta share if one element of the cubic group takes the one pair to the other."""
    return min(map(tuple, np.c_[elements() @ d_f, elements() @ d_i].tolist()))


@mixes_types
def independent_elements(
    box: Box,
    amplitude: Amplitude,
    current: NamedCurrents,
    frames: Sequence[Frame],
    e_max: float | None = None,
    *,
    initial: Sequence[Frame] | None = None,
    all_orientations: bool = False,
    conserved: bool = False,
) -> list[str]:
    r"""One heading for each 2 → 2 element that symmetry neither forbids nor relates to another.

    The symmetries are the cubic group with parity, time reversal and hermiticity. A rotation R, which mixes the rows of
    the two levels by the matrices U, relates

    $$ U_f^\dagger \, \langle f, R d_f | J^\mu | i, R d_i \rangle \, U_i =
    R^\mu{}_\nu \, \langle f, d_f | J^\nu | i, d_i \rangle $$

    Each heading is one real number. With spin, an imaginary element is headed im(…), and a complex one re(…) or im(…).

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles, whose levels are the states.
        current: A scalar, vector, axial or tensor current as `exact_data` takes it, or a dict of those by letter.
        frames: The total momenta of the states, in the orientations in which they are written.
        e_max: The highest c.m. energy of a state; by default that of the box.
        initial: The total momenta of the initial states, if they differ from `frames`.
        all_orientations: Take every relative orientation of the two momenta. Then "001" also brings 001 ← 010 and
            001 ← 00-1, which have other Q² than 001 ← 001.
        conserved: Leave out those elements too that q·J = 0 forbids or relates to others.

    Returns:
        A list of headings, for `exact_data` and `Ensemble`.

    Example::

        >>> for heading in fitting.independent_elements(box, rho, photon, ["001"], e_max=2.75, initial=["000"])[:3]:
        ...     print(heading)
        001/A1/0/0<J0>000/T1u/0/2
        001/A1/0/0<J1>000/T1u/0/0
        001/A1/0/0<J3>000/T1u/0/2
    """
    volume, _ = unpack_all(box)
    checked(box, amplitude)
    highest = box.e_max if e_max is None else float(positive("e_max", e_max))
    refuse("e_max", highest, highest > box.e_max, f"is above the box's range: build the Box with e_max={highest:g}")
    finals = _momenta("frames", frames)
    initials = finals if initial is None else _momenta("initial", initial)
    if all_orientations:
        finals = _every_orientation(finals)
    spectra = _spectra(box, amplitude, highest)
    action = on_states(volume.species, amplitude.partial_waves)

    headings: list[str] = []
    for letter, given in (current if isinstance(current, Mapping) else {"J": current}).items():
        currents = by_channel(cast(CurrentsLike, given), len(box.channels))
        operator = _operator(letter, currents, conserved)
        links = {
            link: is_hermitian for link, is_hermitian in _links(amplitude, currents).items() if {*link} <= {*spectra}
        }
        seen = set()
        for d_i, d_f, (to, away) in itertools.product(initials, finals, links):
            for before, after in itertools.product(spectra[away].multiplets(d_i), spectra[to].multiplets(d_f)):
                forward = _orbit(d_f, d_i), after.name, before.name
                if forward in seen:
                    continue
                reverse = (_orbit(d_i, d_f), before.name, after.name) if links[to, away] else None
                seen |= {forward, reverse}
                labels = independent_between(after, before, operator, action, is_own_reverse=forward == reverse)
                headings += map(str, labels)
    if not headings:
        raise ValueError(
            f"these frames have no levels up to E* = {highest:g} between which this current has an element: "
            "raise e_max, or add a frame"
        )
    return headings
