"""How a kind of datum enters a fit."""

from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxff._data.samples import Samples

Memory = TypeVar("Memory")


class Prediction(NamedTuple, Generic[Memory]):
    """For a batch of problems, each of which is one set of parameters and one sample."""

    values: np.ndarray  # (problems, data); NaN where there is no prediction
    jacobian: np.ndarray  # (problems, data, parameters)
    memory: Memory


class Choosing(NamedTuple):
    """What `Term.choose` needs besides the parameters."""

    errors: np.ndarray  # of the term's data
    is_search: bool  # then it may look less closely, and gives NaN for parameters that it would otherwise refuse


class Term(Protocol[Memory]):
    """The data of one kind from one source.

    A prediction can rest on discrete choices: which level of the model a datum is, or which sign a state has. `choose`
    makes them by the convention at one point. From there a *memory*, which is any pytree of arrays with a leading axis
    over problems, carries them by continuity over a fit's steps and over the samples.

    `levels` is the prediction for the energies of the same ensemble and problems, if those are fitted.
    """

    source: Samples
    names: list[str]
    data: np.ndarray  # (rows, data), with the central values first
    reach: np.ndarray  # (data,): a change in each that is large, as a step to the next level is
    varies_by_sample: bool  # whether the prediction does, for the same parameters
    choice_is_binding: bool  # False if the choice is a convention that the data may have been given in or not

    def choose(self, x: np.ndarray, how: Choosing, levels: Prediction | None) -> Prediction[Memory]:
        """The central prediction at the parameters x (problems, parameters)."""

    def predict(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory, levels: Prediction | None
    ) -> Prediction[Memory]:
        """At the parameters x and the samples `rows`. `guess` estimates the values."""

    def central(self, x: jax.Array, near: Prediction[Memory], levels: jax.Array | None) -> jax.Array:
        """The central values as a JAX function of the parameters, with the choices of a batch of one."""

    def notes(self, prefix: str, best: Prediction[Memory], errors: np.ndarray) -> list[str]:
        """For the report, on the central prediction at the best fit. `prefix` is that of the labels."""

    def why_not_finite(self, index: int) -> str:
        """The likely reason that a datum has no prediction, with a remedy."""


class Priors:
    """Gaussian priors count as data."""

    varies_by_sample = False
    choice_is_binding = True

    def __init__(self, priors: Mapping[str, Sequence[float]], parameters: tuple[str, ...]) -> None:
        means = {f"prior: {name}": mean for name, (mean, _) in priors.items()}
        self.source = Samples.from_covariance(means, [width for _, width in priors.values()])
        self.names = list(means)
        self.data = self.source.rows
        self.reach = 4 * self.source.errors
        self._selection = np.eye(len(parameters))[[parameters.index(name) for name in priors]]

    def choose(self, x: np.ndarray, how: Choosing, levels: Prediction | None) -> Prediction[None]:
        return Prediction(x @ self._selection.T, np.tile(self._selection, (len(x), 1, 1)), None)

    def predict(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: None, levels: Prediction | None
    ) -> Prediction[None]:
        return self.choose(x, Choosing(self.source.errors, False), levels)

    def central(self, x: jax.Array, near: Prediction[None], levels: jax.Array | None) -> jax.Array:
        return x @ self._selection.T

    def notes(self, prefix: str, best: Prediction[None], errors: np.ndarray) -> list[str]:
        return []

    def why_not_finite(self, index: int) -> str:
        return "a parameter is not finite"
