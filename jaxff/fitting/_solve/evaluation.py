"""The model of `_tables.py` and its Jacobian, for a batch of problems inside the loop of `descent.py`.

The Jacobian is taken in forward mode, with one direction for each coordinate x_n of the chart. The levels come first,
because an element depends on the parameters both directly and through them:

    d element/dx_n = ∂element/∂x_n + Σ_levels (∂element/∂level) (d level/dx_n)
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import applied, embedded
from jaxff._runtime.types import Array
from jaxff._spectrum.roots import Look
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._tables import Memory, Tables
from jaxff.fitting._terms.elements import Predicted
from jaxff.fitting._terms.spectra import FoundLevels, WhichLevels


class Evaluation(NamedTuple):
    """One point, with all that the model gives there."""

    x: Array
    values: Array  # (entries,)
    jacobian: Array  # (entries, parameters), in the coordinates of the chart
    imaginary: Array  # (entries,): the imaginary part of an element, which a plain heading leaves out
    memory: Memory


class Trial(NamedTuple):
    """The outcome of trying one point."""

    evaluation: Evaluation
    lacks_window: Array  # whether a level lies where G has not been tabulated
    look: Look | None  # the last look of the search for levels


class _Point(NamedTuple):
    """Where one problem is evaluated."""

    parameters: Array  # their physical values
    directions: Array  # (coordinates, parameters): row n is ∂parameters/∂x_n
    rows: Array  # (ensembles,): the sample of each ensemble


class _Levels(NamedTuple):
    e: Array  # (ensembles, levels)
    slopes: Array  # (coordinates, ensembles, levels)
    roots: FoundLevels | None


class Evaluator(NamedTuple):
    """What the problems of a batch share; see `DescentRules`."""

    tables: Tables
    chart: Chart
    is_free: Array
    has_elements: Array

    def _point(self, x: Array, rows: Array) -> _Point:
        parameters = self.chart.parameters(x)
        return _Point(parameters, embedded(self.chart.slopes(parameters)), rows)

    def _levels(self, point: _Point, which: WhichLevels | None, guess: Array) -> _Levels:
        roots = self.tables.search(point.parameters, point.rows, which, guess)

        def along(direction: Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda x: self.tables.levels(x, point.rows, roots), (point.parameters,), (direction,))

        return _Levels(*jax.vmap(along, out_axes=(None, 0))(point.directions), roots)

    def _elements(self, point: _Point, levels: _Levels, signs: tuple[object, ...]) -> tuple[Predicted, jax.Array]:
        """The elements of one problem, and their slopes (coordinates, elements)."""

        def elements_at(parameters: jax.Array, e: jax.Array) -> tuple[Array, Predicted]:
            predicted = self.tables.elements(parameters, point.rows, e, signs)
            return predicted.values, predicted

        def along(direction: Array, level_slopes: Array) -> tuple[Predicted, jax.Array]:
            at = (point.parameters, levels.e)
            _, slopes, predicted = jax.jvp(elements_at, at, (direction, level_slopes), has_aux=True)
            return predicted, slopes

        return jax.vmap(along, out_axes=(None, 0))(point.directions, levels.slopes)

    def after_steps(self, rows: Array, origins: Evaluation, steps: Array, level_shape: tuple[int, ...]) -> Trial:
        """The model at one step from each origin, whose levels and signs it follows.

        All arrays have a first axis over the problems. `level_shape` is (ensembles, levels).
        """
        x = origins.x + steps
        problems, coordinates = x.shape
        level_count = int(np.prod(level_shape))
        element_count = origins.values.shape[1] - level_count
        points = jax.vmap(self._point)(x, rows)

        # The levels are the first entries, and the Jacobian at the origin tells where to look for them.
        extrapolated = origins.values + applied(origins.jacobian, steps)
        guesses = extrapolated[:, :level_count].reshape(problems, *level_shape)
        levels = jax.vmap(self._levels)(points, origins.memory.levels, guesses)

        def with_elements() -> tuple[Predicted, Array]:
            return jax.vmap(self._elements)(points, levels, origins.memory.signs)

        def without_elements() -> tuple[Predicted, Array]:
            zeros = np.zeros((problems, element_count))
            no_slopes = np.zeros((problems, coordinates, element_count))
            return Predicted(zeros, zeros, origins.memory.signs, np.zeros(problems, bool)), no_slopes

        # The choice is made outside of `vmap`, which would go through both branches twice more.
        if self.tables.stacks:
            elements, element_slopes = jax.lax.cond(self.has_elements, with_elements, without_elements)
        else:
            elements, element_slopes = without_elements()

        slopes = jnp.concatenate([levels.slopes.reshape(problems, coordinates, level_count), element_slopes], axis=2)
        which, look = (None, None) if levels.roots is None else (levels.roots.which, levels.roots.look)
        evaluations = Evaluation(
            x=x,
            values=jnp.concatenate([levels.e.reshape(problems, level_count), elements.values], axis=1),
            jacobian=jnp.where(self.is_free[None, None], slopes.swapaxes(1, 2), 0.0),
            imaginary=jnp.pad(elements.imaginary, ((0, 0), (level_count, 0))),
            memory=Memory(which, cast(tuple, elements.signs)),
        )
        return Trial(evaluations, elements.lacks_window, look)
