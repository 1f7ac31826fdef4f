"""What a fit knows on the host of one kind of datum. The predictions for all kinds come from `_tables.py`."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from jaxff._data.samples import Samples


class Term(Protocol):
    """The data of one kind from one source."""

    source: Samples
    names: list[str]
    data: np.ndarray  # (rows, data), with the central values first
    reach: np.ndarray  # (data,): a change in each that is large, as a step to the next level is
    varies_by_sample: bool  # whether the prediction does, for the same parameters
    choice_is_binding: bool  # False if the prediction rests on a convention, which the data may be given in or not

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
        self.places = np.array([parameters.index(name) for name in priors])  # among the parameters

    def why_not_finite(self, index: int) -> str:
        return "a parameter is not finite"
