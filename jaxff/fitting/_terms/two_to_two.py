"""The 2 + J → 2 elements of one current, as a fit predicts them. The formulas are in `_transitions/stages.py`.

    in_box    the loops, from the tables of one box; outside of the fit's programs, for a block of samples
    fixed     the kinematic stage of one sample, from those loops
    values    the model stage, at each step of the fit

The first two differ between the schemes of A, and `_SchemeSteps` holds that difference.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import numpy as np

from jaxff._currents.multipoles.lines import Vertex, lines_of, vertex_of
from jaxff._currents.multipoles.scheme import Explicit, in_scheme
from jaxff._currents.multipoles.structures import MultipoleStructure
from jaxff._currents.multipoles.terms import Multipoles, structures_of
from jaxff._currents.named.smooth import Smooth, SmoothTerm, by_term, of_model
from jaxff._currents.on_shell import checked_form
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._currents.schemes import MultipoleScheme, Scheme
from jaxff._currents.transition import Pair, on_shell_pair
from jaxff._currents.triangle_term import triangles
from jaxff._data.columns import Sample
from jaxff._data.element_convention import Parity, parity_of_currents
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Level, Tower
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._form_factors.moments import Moments
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import expand, trail
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import as_floats, on_host
from jaxff._runtime.devices import spread
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Facts, Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles
from jaxff._spectrum.residues import separate_spectra
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.loop_terms import Sums, check_spectators, loops_in, with_numerators
from jaxff._transitions.stages import (
    Integrals,
    KinematicStage,
    Listed,
    model_stage,
    with_multipoles,
    with_named_structures,
)
from jaxff.fitting._batches import Devices
from jaxff.fitting._model import Ansatz
from jaxff.fitting._terms.states import States

Fact = TypeVar("Fact")
InBox = Integrals | Array  # the loops, as each scheme hands them from `in_box` to `fixed`


class _LevelPair(NamedTuple):
    """One transition: the frames of its two levels, and their columns in `Sample.e`. It sorts by the frames first."""

    d_f: LatticeFrame
    d_i: LatticeFrame
    column_f: int
    column_i: int


@pytree(has_leaves=False)
@dataclass(frozen=True)
class TwoToTwo:
    """The `Group` of the 2 → 2 elements of one current. Its fields are its key, and all that it knows."""

    labels: tuple[Element, ...]
    states: States
    amplitude: Watched[Amplitude]  # a function of the parameters x
    currents: Watched[Currents]  # a function of a sample's columns
    ansatz: Watched[Ansatz]  # a function of x
    scheme: Scheme
    on_shell: bool  # whether the ansatz is A, rather than W_df
    parameters: int  # the length of x
    # Whether a block holds points of a table, all in the box of one sample, and no transitions share a level.
    # `Sample.e` then has E_f* and E_i* of each transition in turn.
    is_unshared: bool = False

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        _steps_in(self.scheme).check(self, ensemble)
        box = ensemble.central_box
        currents = self.central_currents(ensemble)
        outline = Scattering(box.channels, self.states.outline)
        for element, levels in zip(self.labels, self._transition_of_each, strict=True):
            if len(element.component) != currents.rank:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has "
                    f"{currents.rank}"
                )
            try:
                check_spectators(box, outline, currents, levels.d_f, levels.d_i)
            except ValueError as error:
                raise ValueError(f"column {element}: {error}") from None
        checked_form(box, self.amplitude(x), currents.as_given, self._explicit_ansatz(x, box, currents))

    def parity(self, ensemble: Ensemble) -> Parity:
        return parity_of_currents(ensemble.box.channels, self.central_currents(ensemble))

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> InBox:
        return _steps_in(self.scheme).in_box(self, ensemble, samples, devices)

    def fixed(self, sample: Sample, in_box: InBox) -> KinematicStage:
        return _steps_in(self.scheme).kinematic_stage(self, sample, in_box)

    def values(self, fixed: KinematicStage, sample: Sample, x: Array, wave: Wavefunction) -> tuple[Array, Array]:
        particles = self.states.columns.particles(sample)
        currents = self.currents(sample.columns)
        scattering = scattering_of(particles, self.amplitude(x))
        ansatz = self._explicit_ansatz(x, particles, currents)
        volume = self.states.columns.shape.volume(sample.L)
        values = model_stage(
            self.listed, self.pairs(sample), fixed, scattering, currents, ansatz, wave, volume, on_shell=self.on_shell
        )
        return values, np.zeros(len(self.labels))

    @cached_property
    def _transition_of_each(self) -> list[_LevelPair]:
        column_of = self.states.columns.column_of
        frame = self.states.columns.shape.frame
        return [
            _LevelPair(frame(label.final.d), frame(label.initial.d), column_of(label.final), column_of(label.initial))
            for label in self.labels
        ]

    @cached_property
    def _transitions(self) -> list[_LevelPair]:
        return sorted(set(self._transition_of_each))

    @cached_property
    def listed(self) -> Listed:
        states = self.states
        representatives = [self.labels[self._transition_of_each.index(levels)] for levels in self._transitions]
        # The leading axis of length 1 lets a scalar current, which has no indices, be flattened too.
        lorentz_shape = (1,) + (4,) * len(self.labels[0].component)
        wave_numbers = np.arange(len(states.outline.partial_waves))
        return Listed(
            transition=np.array([self._transitions.index(levels) for levels in self._transition_of_each]),
            component=np.array([np.ravel_multi_index((0, *label.component), lorentz_shape) for label in self.labels]),
            basis_f=np.array([states.basis(label.final, label.row_f, as_bra=True) for label in self.labels]),
            basis_i=np.array([states.basis(label.initial, label.row_i, as_bra=True) for label in self.labels]),
            state_f=np.array([states.number(label.final) for label in representatives]),
            state_i=np.array([states.number(label.initial) for label in representatives]),
            sorting=states.sorting,
            waves=1.0 * np.equal.outer(np.asarray(states.slots.wave), wave_numbers),
        )

    @cached_property
    def _kind_labels(self) -> list[Element]:
        """The *kind* of each element: its label, with one fixed level of each irrep in place of its own two.

        The kinematic stage knows a level by its irrep and its energy alone, so elements of one kind share a table.
        """
        first_level: dict[Tower, Level] = {}
        for label in self.labels:
            for level in (label.final, label.initial):
                first_level.setdefault(level.tower, level)
        return [
            label._replace(final=first_level[label.final.tower], initial=first_level[label.initial.tower])
            for label in self.labels
        ]

    @cached_property
    def tabulated(self) -> "TwoToTwo":
        """The group whose elements are the distinct kinds of these, and whose transitions are pairs of irreps."""
        return replace(self, labels=tuple(dict.fromkeys(self._kind_labels)), is_unshared=True)

    @cached_property
    def kinds(self) -> np.ndarray:
        """The place of each element in `tabulated`."""
        return np.array([self.tabulated.labels.index(label) for label in self._kind_labels])

    @property
    def _energy_columns(self) -> np.ndarray:
        """Where E_f* and E_i* of each transition stand in `Sample.e`; shape (transitions, 2)."""
        if self.is_unshared:
            return np.arange(2 * len(self._transitions)).reshape(-1, 2)
        return np.array([(levels.column_f, levels.column_i) for levels in self._transitions])

    def _explicit_ansatz(self, x: Array, particles: Particles, currents: Currents) -> Explicit:
        """The ansatz at these parameters, with `Moments` turned into coefficients."""
        ansatz = self.ansatz(x)
        if isinstance(ansatz, Moments):
            return ansatz.smooth(particles, self.amplitude(x), currents.as_given)
        return in_scheme(scattering_of(particles, self.amplitude(x)), currents, ansatz)

    def read_from_ansatz(self, sample: Sample, read: Callable[[Explicit, Scattering, Currents], Fact]) -> Fact:
        """Something that holds of the ansatz whatever its parameters are, such as which terms it has.

        The ansatz is built under `eval_shape`, so nothing is computed.
        """

        def traced(x: jax.Array) -> Facts:
            particles = self.states.columns.particles(sample)
            currents = self.currents(sample.columns)
            scattering = scattering_of(particles, self.amplitude(x))
            return Facts((read(self._explicit_ansatz(x, particles, currents), scattering, currents),))

        return cast(Fact, jax.eval_shape(traced, np.zeros(self.parameters)).values[0])

    def outline(self, sample: Sample) -> Scattering:
        """One sample's particles, with a stand-in for the amplitude that has its waves and no parameters."""
        return Scattering(self.states.columns.particles(sample).channels, self.states.outline)

    def central_currents(self, ensemble: Ensemble) -> Currents:
        """The central sample's current. It serves wherever it only matters which particles the current couples to."""
        return self.currents(ensemble._rows[0])

    def pairs(self, sample: Sample) -> Pair:
        """The four-momenta, with the sample's leading axes and then one over the transitions."""
        d_f = np.array([levels.d_f.p for levels in self._transitions])
        d_i = np.array([levels.d_i.p for levels in self._transitions])
        column_f, column_i = self._energy_columns.T
        e_f = sample.e[..., column_f]
        e_i = sample.e[..., column_i]
        unit = 2 * np.pi / trail(sample.L, 2)
        axes = sample.e.ndim + 1
        return on_shell_pair(e_f, unit * expand(d_f, axes), e_i, unit * expand(d_i, axes))

    def sums_in_one_box(self, box: Box, currents: Currents, e: Array, devices: Devices) -> Sums:
        """`BoxLoops.sums` at the energies (..., levels); each has the shape (..., transitions, monomials, …)."""
        loops = loops_in(self.scheme)
        outline = Scattering(box.channels, self.states.outline)
        # One call serves all transitions between two frames. They are sorted by those, so their order is kept.
        frames_of_each = [(levels.d_f, levels.d_i) for levels in self._transitions]
        by_frames = []
        for frames in dict.fromkeys(frames_of_each):
            has_these_frames = [other == frames for other in frames_of_each]
            column_f, column_i = self._energy_columns[has_these_frames].T
            by_frames.append(loops.sums(box, outline, currents, (e[..., column_f], e[..., column_i], *frames), devices))

        def joined(*arrays: Array) -> Array:
            return xp.concatenate(list(map(on_host, arrays)), axis=e.ndim - 1)

        return jax.tree.map(joined, *by_frames)

    def sums(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> Sums:
        """`BoxLoops.sums` of a block of samples, each with its own L and masses."""
        if ensemble.box_varies and not self.is_unshared:
            return _in_own_boxes(self, as_floats(ensemble.central_box), samples, devices)
        box = ensemble.box.replace(L=float(samples.L[0]), masses=np.asarray(samples.masses[0]).tolist())
        return self.sums_in_one_box(box, self.central_currents(ensemble), samples.e, devices)


@program("G for each sample's masses", static=("devices",))
def _in_own_boxes(group: TwoToTwo, box: Box, samples: Sample, devices: Devices) -> Sums:
    def one(sample: Sample) -> Sums:
        box_of_sample = box.replace(L=sample.L, masses=sample.masses)
        return group.sums_in_one_box(box_of_sample, group.currents(sample.columns), sample.e, None)

    return spread(jax.vmap(one), devices)(samples)


class _SchemeSteps(Protocol):
    """The steps of a `TwoToTwo` that depend on the scheme of A."""

    def check(self, group: TwoToTwo, ensemble: Ensemble) -> None:
        """Refuse columns that this scheme cannot serve."""

    def in_box(self, group: TwoToTwo, ensemble: Ensemble, samples: Sample, devices: Devices) -> InBox:
        """The loops of a block of concrete samples, with the leading axes (samples, transitions)."""

    def kinematic_stage(self, group: TwoToTwo, sample: Sample, in_box: InBox) -> KinematicStage:
        """The kinematic stage of one sample, from its loops."""


def _steps_in(scheme: Scheme) -> _SchemeSteps:
    return _MultipoleSteps(scheme.has_seagull) if isinstance(scheme, MultipoleScheme) else _NamedSteps()


class _NamedSteps:
    """In the `NamedScheme`, G and 𝒢 are computed apart, and the kinematic stage puts in the vertex."""

    def check(self, group: TwoToTwo, ensemble: Ensemble) -> None:
        pass

    def in_box(self, group: TwoToTwo, ensemble: Ensemble, samples: Sample, devices: Devices) -> Integrals:
        g = group.sums(ensemble, samples, devices)
        assert isinstance(g, Mapping)
        if not group.on_shell:
            return Integrals(g, {})
        masses = samples.masses.transpose(1, 2, 0)[..., None]  # (channels, 2, samples, 1)
        channels = tuple(
            channel.replace(m1=m1, m2=m2)
            for channel, (m1, m2) in zip(ensemble.central_box.channels, masses, strict=True)
        )
        currents = group.central_currents(ensemble)
        return Integrals(g, triangles(channels, currents, group.pairs(samples), group.listed.lmax, devices=devices))

    def kinematic_stage(self, group: TwoToTwo, sample: Sample, in_box: InBox) -> KinematicStage:
        assert isinstance(in_box, Integrals)
        pairs = group.pairs(sample)

        def terms_of(
            smooth: Explicit, scattering: Scattering, currents: Currents
        ) -> tuple[tuple[SmoothTerm, ...], bool]:
            if not isinstance(smooth, Smooth):
                return (), False
            at_first_pair = of_model(smooth, scattering, currents, pairs.s_f[0], pairs.s_i[0], pairs.Q2[0])
            return tuple(sorted(by_term(at_first_pair))), smooth.conserved

        outline = group.outline(sample)
        currents = group.currents(sample.columns)
        terms, conserved = group.read_from_ansatz(sample, terms_of)
        return with_named_structures(group.listed, outline, currents, pairs, in_box, terms, conserved)


@dataclass(frozen=True)
class _MultipoleSteps:
    """In the `MultipoleScheme`, the numerator has programs of its own, so `in_box` gives the finished loop term."""

    has_seagull: bool

    def check(self, group: TwoToTwo, ensemble: Ensemble) -> None:
        volume, _ = unpack_all(ensemble.box)
        for tower, request in group.states.requests(volume).items():
            if len(separate_spectra(request, group.states.outline)) > 1:
                raise ValueError(
                    f"{tower} has levels of channels that do not mix, which may coincide: head each state with the "
                    f"name or number of its channel, as in 0:{tower}/0"
                )

    def in_box(self, group: TwoToTwo, ensemble: Ensemble, samples: Sample, devices: Devices) -> Array:
        """Σ C f (G + 𝒢), or Σ C f G beside a whole W_df; shape (samples, transitions) + (4,)*rank + (n, n)."""
        sums = group.sums(ensemble, samples, devices)
        assert isinstance(sums, list)
        return with_numerators(
            Scattering(ensemble.central_box.channels, group.states.outline),
            group.central_currents(ensemble),
            group.pairs(samples),
            _vertices(group, samples),
            sums,
            seagull=self.has_seagull,
            is_g_alone=not group.on_shell,
        )

    def kinematic_stage(self, group: TwoToTwo, sample: Sample, in_box: InBox) -> KinematicStage:
        assert not isinstance(in_box, Integrals)

        def structures_in(
            smooth: Explicit, _: Scattering, currents: Currents
        ) -> tuple[tuple[MultipoleStructure, ...], bool]:
            if not isinstance(smooth, Multipoles):
                return (), False
            return tuple(structure for _, structure in structures_of(smooth, currents)), smooth.conserved

        outline = group.outline(sample)
        rank = len(group.labels[0].component)
        pairs = group.pairs(sample)
        structures, conserved = group.read_from_ansatz(sample, structures_in)
        return with_multipoles(group.listed, outline, rank, pairs, in_box, structures, conserved)


@program("the current's vertex", work="little")
def _vertices(group: TwoToTwo, samples: Sample) -> list[Vertex]:
    """The vertex of each diagram, with each sample's masses and form factors; leading axes (samples, transitions)."""

    def one(sample: Sample, pair: Pair) -> list[Vertex]:
        outline = group.outline(sample)
        lines = lines_of(outline, group.currents(sample.columns))
        return [vertex_of(outline.channels, line, pair) for line in lines]

    over_transitions = jax.vmap(one, (None, 0))
    return jax.vmap(over_transitions)(samples, group.pairs(samples))
