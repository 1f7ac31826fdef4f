"""A fit's predictions as one small JAX function, for a user's own optimiser or sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import on_device, take
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, mixes_types
from jaxff._scattering.k_poles import EFFORTS
from jaxff.fitting._parameters import Parameters, in_order
from jaxff.fitting._solve.objective import Objective, Prediction
from jaxff.fitting._solve.search import lowest
from jaxff.fitting._solve.solver import Minimum
from jaxff.fitting._tables import Memory, Tables

_SIGMAS = 4.0  # of the model's level, within which it may yet cross a free energy


@pytree("labels", "names")
@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    r"""What `Analysis.predictor` gives: the model's value of each central datum, as a function of the parameters.

    $$ \chi^2 = \sum \mathrm{residuals}^2, \qquad \mathrm{residuals} = \left( C^{-1/2} (\mathrm{model} - \mathrm{data}),
    \; \frac{\mathrm{parameter} - \mathrm{mean}}{\mathrm{width}} \right) $$

    It is a pytree of tables of B and G, and works under `jit`, `vmap`, and `grad` in both modes. The tables cover all
    energies that each level can reach in the range of the fit. A prediction is NaN outside them.

    Attributes:
        labels: The name of each datum. Priors are not among them.
        names: Those of the parameters, in the order in which a plain vector has to hold them.
        data: The central values.
        errors: Their errors.

    Example::

        >>> predictor = analysis.predictor()
        >>> best = {"mass": 2.8016, "coupling": 5.997}
        >>> print(predictor.labels[0], f"{predictor(best)[0]:.3f}")
        000/T1u/0 2.702
        >>> slope = jax.jit(jax.grad(lambda p: (predictor.residuals(p) ** 2).sum()))(best)
    """

    labels: tuple[str, ...]
    names: tuple[str, ...]
    data: jax.Array
    errors: jax.Array
    _tables: Tables
    _memory: Memory
    _levels: Array  # (ensembles, levels): where the search for each starts
    _places: Array  # (data,): the entry of the model that each datum is
    _white: Array  # (data, data)
    _prior_places: Array  # (priors,), among the parameters
    _prior_means: Array
    _prior_widths: Array

    @mixes_types
    def __call__(self, parameters: Parameters) -> jax.Array:
        """The model's value of each datum, in the order of `labels`.

        Args:
            parameters: A pytree like the start of the analysis, or one vector in the order of `names`.
        """
        return _predicted(self, parameters)[0]

    @mixes_types
    def residuals(self, parameters: Parameters) -> jax.Array:
        """Model minus data, whitened, and then one entry for each prior. χ² is the sum of their squares.

        Args:
            parameters: A pytree like the start of the analysis, or one vector in the order of `names`.
        """
        return _predicted(self, parameters)[1]

    @mixes_types
    def log_density(self, parameters: Parameters) -> jax.Array:
        """−χ²/2. Where a prediction is NaN, it is −∞ with a gradient of 0, so that a sampler turns back.

        Args:
            parameters: A pytree like the start of the analysis, or one vector in the order of `names`.
        """
        return _log_density(self, parameters)

    def __repr__(self) -> str:
        return f"<Predictor of {len(self.labels)} data from {len(self.names)} parameters>"


def _at(predictor: Predictor, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The predictions and the residuals."""
    # The tables are never differentiated, even if a user takes a gradient in the whole pytree.
    own = jax.lax.stop_gradient(predictor)
    tables = own._tables
    tables.check_unchanged()
    rows = np.zeros(len(own._levels), int)
    found = tables.search(jax.lax.stop_gradient(x), rows, own._memory.levels, own._levels)
    levels = tables.levels(x, rows, found)
    elements = tables.elements(x, rows, levels, own._memory.signs).values
    values = jnp.concatenate([levels.ravel(), elements])[own._places]
    of_priors = (x[own._prior_places] - own._prior_means) / own._prior_widths
    return values, jnp.concatenate([own._white @ (values - predictor.data), of_priors])


@program("the predictions", work="steps")
def _predicted(predictor: Predictor, parameters: Parameters) -> tuple[jax.Array, jax.Array]:
    return _at(predictor, in_order(predictor.names, parameters))


@jax.jit  # It is traced once, for the value and for the gradient.
def _minus_half_chi2(predictor: Predictor, x: jax.Array) -> jax.Array:
    return -jnp.sum(_at(predictor, x)[1] ** 2) / 2


@jax.custom_jvp
def _guarded(predictor: Predictor, x: jax.Array) -> jax.Array:
    value = _minus_half_chi2(predictor, x)
    return jnp.where(jnp.isnan(value), -np.inf, value)


@_guarded.defjvp
@mixes_types
def _guarded_jvp(
    primals: tuple[Predictor, jax.Array], tangents: tuple[Predictor, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """A `where` does not keep the NaN of a prediction out of a gradient. So the gradient itself is replaced."""
    predictor, x = primals
    value, gradient = jax.value_and_grad(partial(_minus_half_chi2, predictor))(x)
    is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(is_finite, value, -np.inf), jnp.where(is_finite, gradient, 0.0) @ tangents[1]


@program("the log density", work="steps")
def _log_density(predictor: Predictor, parameters: Parameters) -> jax.Array:
    return _guarded(predictor, in_order(predictor.names, parameters))


@program("the signs of the states", work="little")
def _conventional_signs(tables: Tables, x: Array, levels: Array) -> tuple[object, ...]:
    return tables.signs(x, np.zeros(len(levels), int), levels)


def predictor_at(objective: Objective, names: tuple[str, ...], x: np.ndarray, near: Prediction | None) -> Predictor:
    """With the matching, the signs and the covariance at the coordinates x (1, parameters).

    `near` is a prediction there whose choices are to be kept. Otherwise they are made by the convention.
    """
    if near is None and objective.varies_by_sample:
        # The covariance is that of data minus model, which takes a prediction for every sample.
        near = objective.choose(x, is_search=False)
        objective.reweigh(Minimum(x, near, *np.zeros((2, 1), int)))
    predictions = objective.predictions
    if near is None:
        which, levels = take(objective.matched(x, is_search=False), np.intp(0))
    else:
        which, levels = take((near.memory.levels, objective.levels_in(near.values)), np.intp(0))
    if not np.isfinite(levels).all():
        raise ValueError(f"{objective.not_finite(predictions.data[np.argmin(np.isfinite(levels))])}; start elsewhere")

    # A sampler may go where a resonance is far narrower than it is here.
    effort = max(objective.terms.effort, EFFORTS[-2])
    tables = predictions.central_tables(levels, effort)
    if near is not None:
        signs = take(near.memory.signs, np.intp(0))
    else:
        signs = _conventional_signs(tables, objective.whole(x)[0], levels) if tables.stacks else ()

    data, priors = np.split(np.arange(len(objective.labels)), [len(predictions.places)])
    predictor = Predictor(
        labels=tuple(objective.labels[: len(data)]),
        names=names,
        data=jax.device_put(objective.data[0, data]),
        errors=jax.device_put(objective.errors[data]),
        _tables=tables,
        _memory=Memory(which, signs),
        _levels=levels,
        _places=predictions.places,
        _white=objective.white[np.ix_(data, data)],
        _prior_places=objective.prior_places,
        _prior_means=objective.data[0, priors],
        _prior_widths=objective.errors[priors],
    )
    return on_device(predictor)


def _may_cross(binding: Objective, best: Minimum) -> bool:
    """Whether a level lies so near to a free energy that matrix elements could move it across, and turn its sign."""
    slope = binding.white @ best.prediction.jacobian[0]
    errors = np.linalg.norm(best.prediction.jacobian[0] @ np.linalg.pinv(slope), axis=1)  # of the model's values
    values = best.prediction.values[0]
    return any(np.any(own.free_distances(values[span]) < _SIGMAS * errors[span]) for own, span in binding.level_spans())


def predictor_near_minimum(objective: Objective, names: tuple[str, ...], starts: int, seed: int) -> Predictor:
    """With the choices of the best fit, as far as a fit gets. The levels alone mostly settle those."""
    binding = objective.binding()
    if binding is not None and binding is not objective and not objective.varies_by_sample:
        best = lowest(binding, starts, seed)[0].found
        if np.isfinite(best.prediction.jacobian).all() and not _may_cross(binding, best):
            return predictor_at(objective, names, best.x, None)
    best = lowest(objective, starts, seed)[0].found
    if not np.isfinite(best.prediction.values).all():
        raise ValueError(f"{objective.not_finite(best.culprit[0])}; start from other parameters")
    return predictor_at(objective, names, best.x, best.prediction)


def density_of(predictor: Predictor) -> Callable[[Parameters], jax.Array]:
    """`Analysis.log_density`."""
    return jax.tree_util.Partial(Predictor.log_density, predictor)
