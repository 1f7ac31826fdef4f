"""The 2 + J → 2 elements of one current."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxff._currents.multipoles.scheme import Explicit, in_scheme
from jaxff._currents.named.smooth import Smooth, Term, by_term, of_model
from jaxff._currents.on_shell import checked_form
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._currents.transition import Pair, pair
from jaxff._currents.triangle_term import ByDiagram, triangles
from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Level, Tower
from jaxff._finite_volume.box import Box
from jaxff._form_factors.moments import Moments
from jaxff._geometry.kinematics import expand, on_shell, trail
from jaxff._geometry.momenta import Momentum
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import as_floats, on_host
from jaxff._runtime.devices import spread
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Facts, Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.loop_terms import loops_in_box
from jaxff._transitions.stages import Integrals, Kinematic, Listed, model_stage, with_named_structures
from jaxff.fitting._batches import Devices
from jaxff.fitting._model import Ansatz
from jaxff.fitting._terms.states import States

Fact = TypeVar("Fact")
Ends = tuple[Array, Array, Momentum, Momentum]  # E_f*, E_i*, d_f and d_i
Loops = ByDiagram | list[Array]


class _Transition(NamedTuple):
    """Components and rows of one transition share their loop terms."""

    d_f: Momentum
    d_i: Momentum
    column_f: int
    column_i: int


@pytree(has_leaves=False)
@dataclass(frozen=True)
class TwoToTwo:
    """See `Group`. Its fields are its key, and all that it knows."""

    labels: tuple[Element, ...]
    states: States
    amplitude: Watched[Amplitude]
    currents: Watched[Currents]  # of a sample's columns
    ansatz: Watched[Ansatz]
    on_shell: bool  # whether the ansatz is A, rather than W_df
    parameters: int  # the length of x
    is_unshared: bool = False  # whether a block is one sample, whose `Sample.e` holds E_f* and E_i* of each transition

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        box = ensemble.central_box
        currents = self.currents(ensemble._rows[0])
        for element in self.labels:
            if len(element.component) != currents.rank:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has "
                    f"{currents.rank}"
                )
        checked_form(box, self.amplitude(x), currents.as_given, self._explicit(x, box, currents))

    @cached_property
    def _keys(self) -> list[_Transition]:
        """The transition of each element."""
        column_of = self.states.columns.column_of
        return [_Transition(x.final.d, x.initial.d, column_of(x.final), column_of(x.initial)) for x in self.labels]

    @cached_property
    def _transitions(self) -> list[_Transition]:
        return sorted(set(self._keys))

    @cached_property
    def listed(self) -> Listed:
        states = self.states
        first_of_each = [self.labels[self._keys.index(key)] for key in self._transitions]
        lorentz = (1,) + (4,) * len(self.labels[0].component)
        return Listed(
            transition=np.array([self._transitions.index(key) for key in self._keys]),
            component=np.array([np.ravel_multi_index((0, *x.component), lorentz) for x in self.labels]),
            basis_f=np.array([states.basis(x.final, x.row_f, as_bra=True) for x in self.labels]),
            basis_i=np.array([states.basis(x.initial, x.row_i, as_bra=True) for x in self.labels]),
            state_f=np.array([states.number(x.final) for x in first_of_each]),
            state_i=np.array([states.number(x.initial) for x in first_of_each]),
            sorting=states.sorting,
            waves=1.0 * np.equal.outer(np.asarray(states.slots.wave), np.arange(len(states.outline.partial_waves))),
        )

    @cached_property
    def _kind_labels(self) -> list[Element]:
        """Each element with the first levels of its irreps. The kinematic stage knows a level by its energy alone."""
        first: dict[Tower, Level] = {}
        for level in (level for label in self.labels for level in (label.final, label.initial)):
            first.setdefault(level.tower, level)
        return [x._replace(final=first[x.final.tower], initial=first[x.initial.tower], part="") for x in self.labels]

    @cached_property
    def tabulated(self) -> "TwoToTwo":
        """The group whose elements are the distinct *kinds* of these, and whose transitions are pairs of irreps."""
        return replace(self, labels=tuple(dict.fromkeys(self._kind_labels)), is_unshared=True)

    @cached_property
    def kinds(self) -> np.ndarray:
        """The place of each element in `tabulated`."""
        return np.array([self.tabulated.labels.index(label) for label in self._kind_labels])

    @property
    def _ends(self) -> np.ndarray:
        """(transitions, 2): where their two energies stand in `Sample.e`."""
        if self.is_unshared:
            return np.arange(2 * len(self._transitions)).reshape(-1, 2)
        return np.array([(key.column_f, key.column_i) for key in self._transitions])

    def _explicit(self, x: Array, particles: Particles, currents: Currents) -> Explicit:
        ansatz = self.ansatz(x)
        if isinstance(ansatz, Moments):
            return ansatz.smooth(particles, self.amplitude(x), currents.as_given)
        return in_scheme(scattering_of(particles, self.amplitude(x)), currents, ansatz)

    def _of_ansatz(self, sample: Sample, read: Callable[[Explicit, Scattering, Currents], Fact]) -> Fact:
        """Something that holds of the ansatz whatever its parameters are, such as which terms it has."""

        def traced(x: jax.Array) -> Facts:
            particles = self.states.columns.particles(sample)
            currents = self.currents(sample.columns)
            scattering = scattering_of(particles, self.amplitude(x))
            return Facts((read(self._explicit(x, particles, currents), scattering, currents),))

        return cast(Fact, jax.eval_shape(traced, np.zeros(self.parameters)).values[0])

    def _outline(self, sample: Sample) -> Scattering:
        return Scattering(self.states.columns.particles(sample).channels, self.states.outline)

    def pairs(self, sample: Sample) -> Pair:
        """With any leading axes, and then one over the transitions."""
        d_f, d_i = np.array([(key.d_f, key.d_i) for key in self._transitions]).swapaxes(0, 1)
        column_f, column_i = self._ends.T
        unit = 2 * np.pi / trail(sample.L, 2)
        axes = sample.e.ndim + 1
        final = on_shell(sample.e[..., column_f], unit * expand(d_f, axes))
        return pair(final, on_shell(sample.e[..., column_i], unit * expand(d_i, axes)))

    def _between(self, box: Box, currents: Currents, ends: Ends, devices: Devices) -> Loops:
        return loops_in_box(box, currents, *ends, self.listed.lmax, devices)

    def in_one_box(self, box: Box, currents: Currents, e: Array, devices: Devices) -> Loops:
        """From the energies (..., levels); each has the shape (..., transitions, monomials, …)."""
        parts = []
        # The transitions are sorted by their frames, and one call serves all that share them.
        every = [(key.d_f, key.d_i) for key in self._transitions]
        for frames in dict.fromkeys(every):
            column_f, column_i = self._ends[[own == frames for own in every]].T
            parts.append(self._between(box, currents, (e[..., column_f], e[..., column_i], *frames), devices))
        return jax.tree.map(lambda *x: xp.concatenate(list(map(on_host, x)), axis=e.ndim - 1), *parts)

    def _loops(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> Loops:
        if ensemble.box_varies and not self.is_unshared:
            return _in_own_boxes(self, as_floats(ensemble.central_box), samples, devices)
        box = ensemble.box.replace(L=float(samples.L[0]), masses=np.asarray(samples.masses[0]).tolist())
        # The loops depend only on which particles the current couples to.
        return self.in_one_box(box, self.currents(ensemble._rows[0]), samples.e, devices)

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> Integrals | Array:
        box = ensemble.central_box
        currents = self.currents(ensemble._rows[0])
        g = self._loops(ensemble, samples, devices)
        assert isinstance(g, Mapping)
        if not self.on_shell:
            return Integrals(g, {})
        masses = samples.masses.transpose(1, 2, 0)[..., None]  # (channels, 2, samples, 1)
        channels = tuple(own.replace(m1=m1, m2=m2) for own, (m1, m2) in zip(box.channels, masses, strict=True))
        return Integrals(g, triangles(channels, currents, self.pairs(samples), self.listed.lmax, devices=devices))

    def fixed(self, sample: Sample, in_box: Integrals | Array) -> Kinematic:
        assert isinstance(in_box, Integrals)
        pairs = self.pairs(sample)

        def terms_of(smooth: Explicit, scattering: Scattering, currents: Currents) -> tuple[tuple[Term, ...], bool]:
            if not isinstance(smooth, Smooth):
                return (), False
            total = of_model(smooth, scattering, currents, pairs.s_f[0], pairs.s_i[0], pairs.Q2[0])
            return tuple(sorted(by_term(total))), smooth.conserved

        given = self._outline(sample), self.currents(sample.columns), pairs, in_box
        return with_named_structures(self.listed, *given, *self._of_ansatz(sample, terms_of))

    def values(self, fixed: Kinematic, sample: Sample, x: Array, wave: Wavefunction) -> Array:
        particles = self.states.columns.particles(sample)
        currents = self.currents(sample.columns)
        scattering = scattering_of(particles, self.amplitude(x))
        ansatz = self._explicit(x, particles, currents)
        return model_stage(
            self.listed, self.pairs(sample), fixed, scattering, currents, ansatz, wave, sample.L, on_shell=self.on_shell
        )


@program("G for each sample's masses", static=("devices",))
def _in_own_boxes(group: TwoToTwo, box: Box, samples: Sample, devices: Devices) -> Loops:
    def one(sample: Sample) -> Loops:
        own = box.replace(L=sample.L, masses=sample.masses)
        return group.in_one_box(own, group.currents(sample.columns), sample.e, None)

    return spread(jax.vmap(one), devices)(samples)
