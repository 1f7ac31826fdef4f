"""What a fit knows on the host of one kind of datum. The predictions for all kinds come from `_tables.py`."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from jaxff._data.samples import Samples


class Term(Protocol):
    """The data of one kind from one source."""

    source: Samples  # Terms with different sources are not correlated.
    names: list[str]  # the heading of each datum
    data: np.ndarray  # (rows, data), with the central values first
    reach: np.ndarray  # (data,): a change in each datum that counts as large. It sets the spread of the starts.
    varies_by_sample: bool  # whether the prediction for given parameters differs between the samples
    choice_is_binding: bool  # False if the prediction rests on a convention of signs, which the data need not follow

    def why_not_finite(self, index: int) -> str:
        """The likely reason that a datum has no prediction, with a remedy."""


class Priors:
    """Gaussian priors as a `Term`. Each is a datum whose value is the mean, and whose model is the parameter."""

    varies_by_sample = False
    choice_is_binding = True

    def __init__(self, priors: Mapping[str, Sequence[float]], parameters: tuple[str, ...]) -> None:
        means = {f"prior: {name}": mean for name, (mean, _) in priors.items()}
        self.source = Samples.from_covariance(means, [width for _, width in priors.values()])
        self.names = list(means)
        self.data = self.source.rows
        self.reach = 4 * self.source.errors
        self.places = np.array([parameters.index(name) for name in priors])  # the number of each prior's parameter

    def why_not_finite(self, index: int) -> str:
        return "a parameter is not finite"
