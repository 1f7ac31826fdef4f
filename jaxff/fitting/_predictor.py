"""A fit's predictions as one small JAX function, for a user's own optimiser or sampler.

A `Predictor` takes the three steps of `_tables.py` for the central sample. During a fit, the host makes the discrete
choices again and adds windows of G as the levels move. Nothing can do that inside a user's `jit`. So a predictor has
its matching of levels, its signs and its covariance fixed at one point, and has all its windows made in advance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import take
from jaxff._runtime.devices import on_device
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, mixes_types
from jaxff._scattering.k_poles import EFFORTS
from jaxff.fitting._parameters import Parameters, in_order
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum, Prediction
from jaxff.fitting._solve.search import lowest_minimum
from jaxff.fitting._tables import Memory, Tables

_CROSSING_SIGMAS = 4.0  # A model's level within so many of its errors of a free energy may yet cross it.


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
        names: The names of the parameters, in the order in which a plain vector has to hold them.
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
    _white: Array  # C^(−1/2): (data, data)
    _prior_places: Array  # (priors,): the number of each prior's parameter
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


def _values_and_residuals(predictor: Predictor, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The model's value of each datum, and the whitened residuals with the priors last."""
    # The tables are never differentiated, even if a user takes a gradient in the whole pytree.
    constant = jax.lax.stop_gradient(predictor)
    tables = constant._tables
    tables.check_unchanged()

    central_rows = np.zeros(len(constant._levels), int)
    roots = tables.search(jax.lax.stop_gradient(x), central_rows, constant._memory.levels, constant._levels)
    levels = tables.levels(x, central_rows, roots)
    elements = tables.elements(x, central_rows, levels, constant._memory.signs).values
    values = jnp.concatenate([levels.ravel(), elements])[constant._places]

    prior_residuals = (x[constant._prior_places] - constant._prior_means) / constant._prior_widths
    data_residuals = constant._white @ (values - predictor.data)
    return values, jnp.concatenate([data_residuals, prior_residuals])


@program("the predictions", work="steps")
def _predicted(predictor: Predictor, parameters: Parameters) -> tuple[jax.Array, jax.Array]:
    return _values_and_residuals(predictor, in_order(predictor.names, parameters))


@jax.jit  # It is traced once, for the value and for the gradient.
def _minus_half_chi2(predictor: Predictor, x: jax.Array) -> jax.Array:
    _, residuals = _values_and_residuals(predictor, x)
    return -jnp.sum(residuals**2) / 2


@jax.custom_jvp
def _guarded(predictor: Predictor, x: jax.Array) -> jax.Array:
    """−χ²/2, with −∞ in place of NaN."""
    value = _minus_half_chi2(predictor, x)
    return jnp.where(jnp.isnan(value), -np.inf, value)


@_guarded.defjvp
@mixes_types
def _guarded_jvp(
    primals: tuple[Predictor, jax.Array], tangents: tuple[Predictor, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """A `where` does not keep the NaN of a prediction out of a gradient. So the gradient itself is replaced."""
    predictor, x = primals
    _, x_tangent = tangents
    value, gradient = jax.value_and_grad(partial(_minus_half_chi2, predictor))(x)
    is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(is_finite, value, -np.inf), jnp.where(is_finite, gradient, 0.0) @ x_tangent


@program("the log density", work="steps")
def _log_density(predictor: Predictor, parameters: Parameters) -> jax.Array:
    return _guarded(predictor, in_order(predictor.names, parameters))


@program("the signs of the states", work="little")
def _conventional_signs(tables: Tables, x: Array, levels: Array) -> tuple[object, ...]:
    return tables.signs(x, np.zeros(len(levels), int), levels)


def predictor_at(objective: Objective, names: tuple[str, ...], x: np.ndarray, near: Prediction | None) -> Predictor:
    """A predictor with the matching, the signs and the covariance at the coordinates x (1, parameters).

    `near` is a prediction at x whose choices are to be kept. Without one, the choices are made anew.
    """
    predictions = objective.predictions
    only_problem = np.intp(0)
    if near is None and objective.varies_by_sample:
        # The covariance is that of data minus model, which takes a prediction for every sample.
        near = objective.choose(x, is_search=False)
        objective.reweigh(Minimum.at(x, near))

    if near is None:
        which, levels = take(objective.matched(x, is_search=False), only_problem)
    else:
        which, levels = take((near.memory.levels, objective.levels_in(near.values)), only_problem)
    if not np.isfinite(levels).all():
        culprit = predictions.datum_of_entry[np.argmin(np.isfinite(levels))]
        raise ValueError(f"{objective.not_finite(culprit)}; start elsewhere")

    # A sampler may go where a resonance is far narrower than it is here.
    effort = max(objective.terms.effort, EFFORTS[-2])
    tables = predictions.central_tables(levels, effort)

    if near is not None:
        signs = take(near.memory.signs, only_problem)
    elif tables.stacks:
        signs = _conventional_signs(tables, objective.all_parameters(x)[0], levels)
    else:
        signs = ()

    # The objective counts the priors as data, behind the measured ones.
    measured, priors = np.split(np.arange(len(objective.labels)), [len(predictions.entry_of_datum)])
    predictor = Predictor(
        labels=tuple(objective.labels[: len(measured)]),
        names=names,
        data=jax.device_put(objective.data[0, measured]),
        errors=jax.device_put(objective.errors[measured]),
        _tables=tables,
        _memory=Memory(which, signs),
        _levels=levels,
        _places=predictions.entry_of_datum,
        _white=objective.white[np.ix_(measured, measured)],
        _prior_places=objective.prior_places,
        _prior_means=objective.data[0, priors],
        _prior_widths=objective.errors[priors],
    )
    return on_device(predictor)


def _may_cross(of_levels: Objective, best: Minimum) -> bool:
    """Whether a level lies so near to a free energy that matrix elements could move it across, and turn its sign."""
    jacobian = best.prediction.jacobian[0]
    values = best.prediction.values[0]
    # The parameters have the covariance P Pᵀ with P = (W J)⁺, so the model's values have (J P)(J P)ᵀ.
    model_errors = np.linalg.norm(jacobian @ np.linalg.pinv(of_levels.white @ jacobian), axis=1)
    return any(
        np.any(levels.free_distances(values[span]) < _CROSSING_SIGMAS * model_errors[span])
        for levels, span in of_levels.level_spans()
    )


def predictor_near_minimum(objective: Objective, names: tuple[str, ...], starts: int, seed: int) -> Predictor:
    """A predictor with the choices of the best point that a fit reaches, whether or not it converges."""
    # A fit of the levels alone is far cheaper than a joint one, and mostly settles the choices.
    of_levels = objective.of_levels()
    if of_levels is not None and of_levels is not objective and not objective.varies_by_sample:
        best = lowest_minimum(of_levels, starts, seed).best.minimum
        if np.isfinite(best.prediction.jacobian).all() and not _may_cross(of_levels, best):
            return predictor_at(objective, names, best.x, None)

    best = lowest_minimum(objective, starts, seed).best.minimum
    if not np.isfinite(best.prediction.values).all():
        raise ValueError(f"{objective.not_finite(best.culprit[0])}; start from other parameters")
    return predictor_at(objective, names, best.x, best.prediction)


def density_of(predictor: Predictor) -> Callable[[Parameters], jax.Array]:
    """What `Analysis.log_density` returns. A `Partial` is a pytree, so it can be an argument of a compiled function."""
    return jax.tree_util.Partial(Predictor.log_density, predictor)
