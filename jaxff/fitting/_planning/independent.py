"""`independent_elements`: the 2 → 2 elements that are worth measuring.

This file lists the levels, and keeps one of all the pairs of levels that a rotation or hermiticity takes into each
other. `symmetry.py` then chooses among the components and rows of each pair.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache
from typing import cast

import numpy as np

from jaxff._currents.multipoles.lines import every_line, parities
from jaxff._currents.one_body import ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import Currents, CurrentsLike, Line, Place, by_channel
from jaxff._data.columns import NamedCurrents
from jaxff._data.labels import LabelMomentum, Tower
from jaxff._data.shape import Shape, Twists
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._geometry.cubic import rows_of
from jaxff._geometry.frames import CUBE, Frame, LatticeFrame, are_equal_twists
from jaxff._geometry.twists import Vector
from jaxff._runtime.checks import positive, refuse
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude, checked, coupled_to, first_coupled_channels
from jaxff._spectrum.levels import levels
from jaxff._spectrum.residues import factorised, row_basis
from jaxff._spectrum.state import State
from jaxff._spectrum.tables import Request, irreps_holding
from jaxff.fitting._planning.named_frames import NamedFrames
from jaxff.fitting._planning.symmetry import Multiplet, Operator, independent_between, on_states, orbit


class _Spectrum:
    """The levels up to `e_max` of one channel, and of those that are coupled to it."""

    def __init__(self, box: Box, shape: Shape, amplitude: Amplitude, channel: int, prefix: str, e_max: float) -> None:
        self._box = box
        self._shape = shape
        self._amplitude = amplitude
        self._channel = channel
        self._prefix = prefix
        self._e_max = e_max
        self._volume, _ = unpack_all(box)
        self._channels = coupled_to(amplitude, len(box.channels), channel)
        # All orientations of a frame share their levels, and each frame takes part in many pairs.
        self._levels = cache(self._solved)
        self.multiplets = cache(self._multiplets)

    def _request(self, frame: LatticeFrame, irrep: str, row: int = 0) -> Request:
        return Request(self._volume, frame, irrep, self._amplitude.partial_waves, row=row, channels=self._channels)

    def _first_slot_serves(self, request: Request) -> bool:
        """Whether the first slot transforms as the states do, so that their own vectors are not needed."""
        if any(any(species.spins) for species in self._volume.species):
            return False  # The phase that PT gives a state depends on how the state mixes the slots.
        # Without spin every state is a real sum of real functions. A rotation from one frame to another takes each
        # slot to itself in the periodic cube, but in other boxes it can mix the slots of one wave.
        is_periodic_cube = request.frame.is_periodic and request.frame.eta == CUBE
        return is_periodic_cube or request.occurrences(request.slot_waves[0]) == 1

    def _solved(self, frame: LatticeFrame, irrep: str) -> tuple[np.ndarray, np.ndarray]:
        """The energies of one irrep, and a unit vector (levels, slots) for each."""
        e = np.asarray(levels(self._box, self._amplitude, frame, irrep, channel=self._channel))
        e = e[e <= self._e_max]
        request = self._request(frame, irrep)
        if not len(e) or self._first_slot_serves(request):
            return e, np.eye(len(request.slot_waves))[np.zeros(len(e), int)]
        state = State(e, frame, irrep, channel=self._channel)
        vectors = np.asarray(factorised(self._box, self._amplitude, state, strict=False, signed=False).wave.inner)
        vectors = vectors[:, : len(request.slot_waves)]  # Any further slots only fill up the tables.
        return e, vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _of_irrep(self, d: LabelMomentum, irrep: str) -> list[Multiplet]:
        frame = self._shape.frame(d)
        rows = range(rows_of(irrep))
        basis = np.array([row_basis(self._request(frame, irrep, row)) for row in rows])  # (rows, slots, n)
        momentum = 2 * np.pi / float(self._box.L) * frame.p
        standard = self._shape.same_slots(Tower(d, irrep))
        energies, in_slots = self._levels(self._shape.frame(standard.d), standard.irrep)
        multiplets = []
        for number, (e, vector) in enumerate(zip(energies, in_slots, strict=True)):
            level = Tower(d, irrep, self._prefix).level(number)
            p = np.r_[np.sqrt(e**2 + momentum @ momentum), momentum]
            multiplets.append(Multiplet([(level, row) for row in rows], (vector @ basis).T, p, frame))
        return multiplets

    def _multiplets(self, d: LabelMomentum) -> list[Multiplet]:
        frame = self._shape.frame(d)
        irreps = irreps_holding(self._volume, frame, self._amplitude.partial_waves)
        by_irrep = {irrep: self._of_irrep(d, irrep) for irrep in irreps if self._request(frame, irrep).slot_waves}
        if "F1" in by_irrep:  # PT takes each level of F1 to one of F2 with the same energy: they are Kramers' doublets.
            by_irrep["F1"] = [
                first._replace(states=first.states + second.states, vectors=np.c_[first.vectors, second.vectors])
                for first, second in zip(by_irrep["F1"], by_irrep.pop("F2"), strict=False)
            ]
        return list(itertools.chain(*by_irrep.values()))


def _spectra(box: Box, shape: Shape, amplitude: Amplitude, e_max: float) -> dict[int, _Spectrum]:
    """The spectra that do not mix, by their first channel. If there are several, each heads its levels with that."""
    leaders = first_coupled_channels(amplitude, len(box.channels))
    firsts = sorted({int(leaders[wave.channel]) for wave in amplitude.partial_waves})
    names = [channel.name or "" for channel in box.channels]

    def prefix(channel: int) -> str:
        is_usable = names[channel].isidentifier() and names.count(names[channel]) == 1
        return "" if len(firsts) == 1 else names[channel] if is_usable else str(channel)

    return {channel: _Spectrum(box, shape, amplitude, channel, prefix(channel), e_max) for channel in firsts}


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


def _keeps_spectators(lines: Sequence[Line], final: LatticeFrame, initial: LatticeFrame) -> bool:
    """Whether the spectator of each diagram has the same twist in both frames, as it must to keep its momentum."""

    def spectator_twist(frame: LatticeFrame, struck: Place) -> Vector:
        of_channel = frame.of_channel(struck.channel)
        return (of_channel if struck.particle == 1 else of_channel.exchanged()).twist

    return all(
        are_equal_twists(spectator_twist(final, line.final), spectator_twist(initial, line.initial)) for line in lines
    )


def _every_orientation(shape: Shape, frames: list[LabelMomentum]) -> list[LabelMomentum]:
    """All images of these momenta under the symmetries of the box and of their twists. Each comes before its own."""

    def images(d: LabelMomentum) -> list[LabelMomentum]:
        return sorted((image for _, image in shape.images(d)), key=lambda image: (-sum(image[:3]), image))

    return list(dict.fromkeys(itertools.chain(frames, *map(images, frames))))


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
    twists: Twists | None = None,
) -> list[str]:
    r"""One heading for each 2 → 2 element that symmetry neither forbids nor relates to another.

    The symmetries are the rotations and reflections of the box, time reversal and hermiticity. A rotation R, which
    turns the twists with the momenta and mixes the rows of the two levels by the matrices U, relates

    $$ U_f^\dagger \, \langle f, R d_f | J^\mu | i, R d_i \rangle \, U_i =
    R^\mu{}_\nu \, \langle f, d_f | J^\nu | i, d_i \rangle $$

    Each heading is one real number. With spin, an imaginary element is headed im(…), and a complex one re(…) or im(…).
    Two frames are not paired if the twist of a spectator would change between them.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles, whose levels are the states.
        current: A scalar, vector, axial or tensor current as `exact_data` takes it, or a dict of those by letter.
        frames: The total momenta of the states, in the orientations in which they are written. One may name a twist,
            as "001~a" does, or be a `Twisted`. That takes the name of equal angles in `twists`, or else the next free
            one of a, b, … in order of appearance, with `frames` before `initial`. No twist at all needs no name.
        e_max: The highest c.m. energy of a state; by default that of the box.
        initial: The total momenta of the initial states, if they differ from `frames`.
        all_orientations: Take every relative orientation of the two momenta. Then "001" also brings 001 ← 010 and
            001 ← 00-1, which have other Q² than 001 ← 001. Only rotations that keep the box and the twist are taken.
        conserved: Leave out those elements too that q·J = 0 forbids or relates to others.
        twists: The angles by name, as for `Ensemble`.

    Returns:
        A list of headings, for `exact_data` and `Ensemble`. Those need the angles of each name in their `twists`.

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
    named = NamedFrames(box, twists)
    finals = named.momenta("frames", frames)
    initials = finals if initial is None else named.momenta("initial", initial)
    shape = named.shape
    if all_orientations:
        finals = _every_orientation(shape, finals)
    spectra = _spectra(box, shape, amplitude, highest)
    leaders = first_coupled_channels(amplitude, len(box.channels))
    action = on_states(volume.species, amplitude.partial_waves)

    headings: list[str] = []
    remedy = "raise e_max, or add a frame"
    for letter, given in (current if isinstance(current, Mapping) else {"J": current}).items():
        currents = by_channel(cast(CurrentsLike, given), len(box.channels))
        operator = _operator(letter, currents, conserved)
        links = {
            link: is_hermitian for link, is_hermitian in _links(amplitude, currents).items() if {*link} <= {*spectra}
        }
        lines = every_line(box.channels, currents)
        seen = set()
        for d_i, d_f, (to, away) in itertools.product(initials, finals, links):
            of_link = [x for x in lines if (leaders[x.final.channel], leaders[x.initial.channel]) == (to, away)]
            if not _keeps_spectators(of_link, shape.frame(d_f), shape.frame(d_i)):
                remedy = "raise e_max, or add frames between which only the twist of the struck particle changes"
                continue
            for before, after in itertools.product(spectra[away].multiplets(d_i), spectra[to].multiplets(d_f)):
                forward = orbit(after, before)
                if forward in seen:
                    continue
                reverse = orbit(before, after) if links[to, away] else None
                seen |= {forward, reverse}
                labels = independent_between(after, before, operator, action, is_own_reverse=forward == reverse)
                headings += map(str, labels)
    if not headings:
        raise ValueError(
            f"these frames have no levels up to E* = {highest:g} between which this current has an element: {remedy}"
        )
    return headings
