"""The 0 → 2 or 1 → 2 elements of one current and initial particle."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.index import amplitude_index
from jaxff._checks import Momentum, poison
from jaxff._geometry.hermitian import applied
from jaxff._geometry.kinematics import on_shell
from jaxff._labels import Produced
from jaxff._spectrum.residues import normalisation
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._types import Array
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Model, row_of
from jaxff.fitting._states import Sample, States, samples_of


class _Transition(NamedTuple):
    d_f: Momentum
    d_i: Momentum
    column: int


class Momenta(NamedTuple):
    """Four-vectors (transitions, 4)."""

    final: Array
    initial: Array | None


def component_of(label: Produced, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Where a column stands among a source's components."""
    has_row = label.particle is not None and len(shape) > len(label.component)
    index = (*label.component, label.row_i) if has_row or label.row_i else label.component
    if len(index) != len(shape) or any(n >= size for n, size in zip(index, shape, strict=True)):
        raise ValueError(f"column {label} asks for the component {index}, but its source has the shape {shape}")
    return index


class Productions:
    def __init__(
        self, ensemble: Ensemble, labels: Sequence[Produced], states: States, model: Model, start: np.ndarray
    ) -> None:
        self._ensemble, self._states, self._model, self.labels = ensemble, states, model, labels
        self._current, self._particle = labels[0].current, labels[0].particle
        keys = [_Transition(label.final.d, label.d_i, ensemble.column_of(label.final)) for label in labels]
        self._transitions = sorted(set(keys))
        self._transition = np.array([self._transitions.index(key) for key in keys])
        self._final = np.array([states.number(label.final) for label in labels])
        basis = np.array([states.basis(label.final, label.row_f) for label in labels])
        self._basis = basis.conj() if amplitude_index(ensemble.box.channels, model.amplitude(start)).has_spin else basis

        central = row_of(samples_of(ensemble), 0)
        shape = jax.eval_shape(lambda: self._vectors(self.fixed(central, None), central, start)).shape[1:-1]
        self._component = np.array([np.ravel_multi_index((0, *component_of(x, shape)), (1, *shape)) for x in labels])

    def in_box(self, samples: Sample) -> None:
        return None

    def fixed(self, sample: Sample, in_box: None) -> Momenta:
        d_f, d_i, columns = (np.array(values) for values in zip(*self._transitions, strict=True))
        unit = 2 * np.pi / self._states.box(sample).L
        final = on_shell(sample.e[columns], unit * d_f)
        if self._particle is None:
            return Momenta(final, None)
        return Momenta(final, on_shell(self._ensemble.mass_of(self._particle, sample.columns), unit * d_i))

    def _vectors(self, momenta: Momenta, sample: Sample, x: Array) -> jax.Array:
        source, channels = self._model.source(x, self._current, self._particle), self._states.box(sample).channels
        return jax.vmap(lambda one: source.vector(channels, self._model.amplitude(x), *one))(momenta)

    def values(self, fixed: Momenta, sample: Sample, x: Array, wave: Wavefunction) -> jax.Array:
        a = self._vectors(fixed, sample, x)
        a = a.reshape(len(a), -1, a.shape[-1])[self._transition]
        single = None if fixed.initial is None else fixed.initial[self._transition, 0]
        norm = normalisation(self._states.box(sample), single)
        weights = (wave.inner.conj() * wave.gain[:, None])[self._final]
        total = jnp.sum(weights * applied(self._basis, a[np.arange(len(a)), self._component]), axis=1)

        # A plain column is real. To drop the model's imaginary part in silence would fit a wrong phase convention.
        size = jnp.sum(jnp.abs(weights), axis=1) * jnp.max(jnp.abs(a), axis=(1, 2))
        is_plain = np.array([not label.part for label in self.labels])
        return total / norm * poison(~is_plain | ~(jnp.abs(total.imag) > 1e-7 * size))
