"""The predictions for all data of an analysis, with their Jacobian, for a batch of samples."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._spectrum.amplitude import Amplitude
from jaxff._spread import spread
from jaxff._transitions.smooth import Smooth, invariants
from jaxff.fitting._element_model import ElementModel, current_for
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._level_model import LevelModel

_CHUNK = 32  # samples that one device evaluates together


class Fixed(NamedTuple):
    """What one ensemble's predictions need besides the parameters. The first axis of each array runs over samples."""

    leaves: Any
    levels: Any
    elements: Any


def row_of(fixed: Any, row: Any) -> Any:
    """One sample; what does not vary has a single row."""
    return jax.tree.map(lambda x: x[row if len(x) > 1 else 0], fixed)


class Model:
    def __init__(
        self,
        ensembles: Sequence[Ensemble],
        unravel: Callable[[Any], Any],
        start: Any,
        amplitude: Any,
        smooth: Any,
        w_df: Any,
        devices: Any,
    ) -> None:
        if smooth is not None and w_df is not None:
            raise ValueError("give either smooth (A of the on-shell form) or w_df, not both")
        self.ensembles, self.unravel, self.devices = ensembles, unravel, devices
        self.amplitude = amplitude if callable(amplitude) else lambda _: amplitude
        self.ansatz = smooth if w_df is None else lambda parameters: partial(w_df, parameters)
        first = self.amplitude(unravel(start))
        if not isinstance(first, Amplitude):
            raise TypeError(f"amplitude gives {first!r}: pass an Amplitude, or a function from the parameters to one")
        self.levels = [LevelModel(e, tuple(first.waves)) if callable(amplitude) else None for e in ensembles]
        self.elements: list[ElementModel | None] = [None] * len(ensembles)
        for n, ensemble in enumerate(ensembles):
            if self.ansatz is not None and ensemble.elements:
                ansatz, current = self.ansatz(unravel(start)), current_for(ensemble, ensemble.samples.central)
                s = jnp.asarray(ensemble.box.e_max**2)
                names = (
                    tuple(invariants(ansatz, ensemble.box, first, current, s, s, 0.0))
                    if isinstance(ansatz, Smooth)
                    else ()
                )
                self.elements[n] = ElementModel(ensemble, tuple(first.waves), w_df is None, names)
        if self.ansatz is not None and not any(self.elements):
            raise ValueError(
                "there is an ansatz for W_df, but no column is a matrix element, headed as in 001/A1/0<J0>000/A1g/0"
            )

        self.columns = [
            [str(label) for label in e.levels * bool(levels) + e.elements * bool(elements)]
            for e, levels, elements in zip(ensembles, self.levels, self.elements, strict=True)
        ]
        if not any(self.columns):
            raise ValueError(
                "nothing depends on the parameters: make amplitude a function of them, or give smooth or w_df"
            )
        self.edges = np.cumsum([0] + [len(columns) for columns in self.columns])
        self.batch = jax.jit(self._batch)
        self.candidates = jax.jit(partial(self._each_central, "candidates"))
        self.distances = jax.jit(jax.vmap(partial(self._each_central, "distances"), (0, None, None, None)))

    def _each_central(self, method: str, x: jax.Array, fixed: list[Fixed], central: Any, *more: Any) -> list[Any]:
        results = []
        for ensemble, levels, parts, *rest in zip(
            self.ensembles, self.levels, row_of(fixed, 0), central, *more, strict=True
        ):
            box = ensemble.box.replace(**parts.leaves)
            results.append(getattr(levels, method)(box, self.amplitude(self.unravel(x)), parts.levels, *rest))
        return results

    def predict(
        self, x: jax.Array, rows: Any, guess: jax.Array, fixed: list[Fixed], index: list[Any], exact: bool
    ) -> jax.Array:
        """All predictions, with sample rows[n] of ensemble n."""
        parameters, values = self.unravel(x), []
        amplitude = self.amplitude(parameters)
        for n, (ensemble, levels, elements) in enumerate(zip(self.ensembles, self.levels, self.elements, strict=True)):
            parts = row_of(fixed[n], rows[n])
            box = ensemble.box.replace(**parts.leaves)
            if levels:
                start = guess[self.edges[n] : self.edges[n] + len(ensemble.levels)]
                values.append(levels.predict(box, amplitude, parts.levels, index[n], start, exact))
            if elements:
                values.append(elements.predict(box, amplitude, self.ansatz(parameters), parts.elements))
        return jnp.concatenate(values)

    def _batch(
        self, count: Any, x: jax.Array, rows: jax.Array, guess: jax.Array, fixed: list[Fixed], index: list[Any]
    ) -> Any:
        """Values and Jacobians for the first `count` samples. The count is no array size, so one compilation serves."""

        def one(x: jax.Array, rows: jax.Array, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
            jacobian, values = jax.jacfwd(
                lambda x: (self.predict(x, rows, guess, fixed, index, False),) * 2, has_aux=True
            )(x)
            return values, jacobian

        def chunk(n: Any, out: Any) -> Any:
            chosen = jnp.minimum(n * size + np.arange(size), count - 1)
            parts = spread(jax.vmap(one), self.devices)(x[chosen], rows[chosen], guess[chosen])
            return jax.tree.map(lambda whole, part: whole.at[chosen].set(part), out, parts)

        size = _CHUNK * len(self.devices or [None])
        empty = jnp.zeros(guess.shape), jnp.zeros((*guess.shape, x.shape[1]))
        return jax.lax.fori_loop(0, -(-count // size), chunk, empty)
