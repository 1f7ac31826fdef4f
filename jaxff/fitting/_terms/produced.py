"""The 0 → 2 or 1 → 2 elements of one current and initial particle, as a fit predicts them.

The formula is in `_transitions/production.py`. It has no loop, so `fixed` holds only the four-momenta.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Factor, Sample
from jaxff._data.element_convention import Parity
from jaxff._data.ensemble import Ensemble, samples_of
from jaxff._data.labels import Produced
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import on_shell
from jaxff._production.sources import Source
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.index import amplitude_index
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.lellouch_luscher import normalisation
from jaxff._transitions.production import master_formula
from jaxff.fitting._batches import Devices, row_of
from jaxff.fitting._terms.states import States

_ROUNDING = 1e-7  # An imaginary part below this fraction of the bound on an element counts as rounding.


class _ProducedLevel(NamedTuple):
    """One transition: its two frames, and the column of the final level in `Sample.e`."""

    d_f: LatticeFrame
    d_i: LatticeFrame
    column: int


class Momenta(NamedTuple):
    """The total four-momenta of each transition; shapes (transitions, 4)."""

    final: Array
    initial: Array | None  # None for the vacuum


def component_of(label: Produced, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Where a column stands among a source's components: its Lorentz indices, and then any initial particle's row."""
    has_row = label.particle is not None and len(shape) > len(label.component)
    index = (*label.component, label.row_i) if has_row or label.row_i else label.component
    if len(index) != len(shape) or any(n >= size for n, size in zip(index, shape, strict=True)):
        raise ValueError(f"column {label} asks for the component {index}, but its source has the shape {shape}")
    return index


@pytree(has_leaves=False)
@dataclass(frozen=True)
class Productions:
    """The `Group` of the elements from one source. Its fields are its key, and all that it knows."""

    labels: tuple[Produced, ...]
    states: States
    amplitude: Watched[Amplitude]
    source: Watched[Source]
    mass: Factor | None  # of the initial particle
    source_parity: Parity

    def parity(self, ensemble: Ensemble) -> Parity:
        return self.source_parity

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        source = self.source(x)
        channels = ensemble.central_box.channels
        central_sample = row_of(samples_of(ensemble), 0)
        momenta = row_of(self.fixed(central_sample, None), 0)  # of the first transition
        shape = jax.eval_shape(partial(source.vector, channels, self.amplitude(x)), *momenta).shape[:-1]
        for label in self.labels:
            component_of(label, shape)

    @cached_property
    def _transition_of_each(self) -> list[_ProducedLevel]:
        column_of = self.states.columns.column_of
        shape = self.states.columns.shape
        return [
            _ProducedLevel(shape.frame(label.final.d), shape.initial_frame(label), column_of(label.final))
            for label in self.labels
        ]

    @cached_property
    def _transitions(self) -> list[_ProducedLevel]:
        return sorted(set(self._transition_of_each))

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> None:
        return None

    def fixed(self, sample: Sample, in_box: None) -> Momenta:
        d_f = np.array([transition.d_f.p for transition in self._transitions])
        d_i = np.array([transition.d_i.p for transition in self._transitions])
        columns = np.array([transition.column for transition in self._transitions])
        unit = 2 * np.pi / sample.L
        final = on_shell(sample.e[columns], unit * d_f)
        particle = self.labels[0].particle
        if particle is None or self.mass is None:
            return Momenta(final, None)
        mass = self.states.columns.mass(particle, self.mass, sample.columns)
        return Momenta(final, on_shell(mass, unit * d_i))

    def values(self, fixed: Momenta, sample: Sample, x: Array, wave: Wavefunction) -> tuple[Array, Array]:
        source = self.source(x)
        amplitude = self.amplitude(x)
        channels = self.states.columns.particles(sample).channels
        # The source's a is evaluated once for each transition; shape (transitions, components…, n).
        a = jax.vmap(lambda momenta: source.vector(channels, amplitude, *momenta))(fixed)
        shape = a.shape[1:-1]

        # Each element has its transition, its flattened component, its state and its row.
        transition = np.array([self._transitions.index(level) for level in self._transition_of_each])
        component = np.array(
            [np.ravel_multi_index((0, *component_of(label, shape)), (1, *shape)) for label in self.labels]
        )
        final = wave.taken(np.array([self.states.number(label.final) for label in self.labels]))
        basis = np.array([self.states.basis(label.final, label.row_f) for label in self.labels])

        all_components = a.reshape(len(a), -1, a.shape[-1])[transition]  # (elements, components, n)
        single = None if fixed.initial is None else fixed.initial[transition, 0]
        measured_component = all_components[np.arange(len(self.labels)), component, None]  # (elements, 1, n)
        has_spin = amplitude_index(channels, amplitude).has_spin
        volume = self.states.columns.shape.volume(sample.L)
        values = master_formula(final, basis, measured_component, volume, single, has_spin=has_spin)[:, 0]

        # Rounding is judged by a bound on all components, since this one may vanish.
        size_of_state = jnp.sum(jnp.abs(final.inner), axis=1) * jnp.abs(final.gain)
        bound = size_of_state * jnp.max(jnp.abs(all_components), axis=(1, 2))
        return values, _ROUNDING * bound / normalisation(volume, single)
