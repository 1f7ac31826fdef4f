"""The errors that a set of data would give, for a model that is linear in its parameters.

Let J be the Jacobian of the data in the free parameters, and let WᵀW = C⁻¹. With A = W J, a change δ of the whitened
data moves the best fit by A⁺δ, where A⁺ is the pseudoinverse. So a quantity with the gradient g has the error

    σ = |g A⁺| = √(g (JᵀC⁻¹J)⁻¹ gᵀ)

That holds if g has no part in the null space of A. Otherwise the data do not determine the quantity, and σ is infinite.

To leave data out is to give each of them a free offset, which absorbs it. That projects A on the space that is
orthogonal to their columns of W, and is the same as inverting the covariance of the remaining data alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxff.fitting._results.noise import Noise
from jaxff.fitting._wording import some

_NO_EFFECT = 1e-9  # A parameter does nothing if a change by its size moves the data by fewer errors than this.
_SINGULAR = 1e-8  # A smaller singular value of A, whose columns have unit length, counts as 0.
# A gradient has a part in the null space if that exceeds both of these fractions, of itself and of its quantity.
_OF_GRADIENT = 1e-6
_OF_VALUE = 1e-9
_INVOLVED = 0.1  # A reason names the parameters whose weight in that part exceeds this fraction of the largest.


class _Solution(NamedTuple):
    """A⁺ and what it tells, with each parameter in its `LinearisedFit.units`."""

    response: np.ndarray  # A⁺: (parameters, data)
    null: np.ndarray  # (parameters, parameters): the projector on the null space
    leverage: np.ndarray  # (data,): the diagonal of A A⁺


@dataclass(frozen=True, eq=False)
class LinearisedFit:
    """The data of a forecast, with the priors last, and which of them are kept."""

    names: tuple[str, ...]  # of the free parameters
    sizes: np.ndarray  # (parameters,): the modulus of each, or 1 if that is more
    jacobian: np.ndarray  # J: (data, parameters)
    white: np.ndarray  # W: (data, data), with a block for each source
    errors: np.ndarray  # (data,)
    is_kept: np.ndarray  # (data,)
    source_of: np.ndarray  # (data,): the number of each datum's ensemble among the `noise`
    noise: Sequence[Noise]  # of each source's covariance, with all its data
    raised: np.ndarray  # (sources,): how many modes an SVD cut has raised
    is_inflated: bool  # whether the errors allow for that noise

    @cached_property
    def _whitened(self) -> np.ndarray:
        """A = W J of all data. The column of a parameter that does nothing is set to 0, as it is only rounding."""
        a = self.white @ self.jacobian
        return a * (np.linalg.norm(a, axis=0) * self.sizes > _NO_EFFECT)

    @cached_property
    def units(self) -> np.ndarray:
        """The error of each parameter from all data if the others were known, or its size if it does nothing."""
        norms = np.linalg.norm(self._whitened, axis=0)
        return 1 / np.where(norms > 0, norms, 1 / self.sizes)

    def _solved(self, is_kept: np.ndarray) -> _Solution:
        a = self._whitened * self.units
        absorbed, _ = np.linalg.qr(self.white[:, ~is_kept])
        a = a - absorbed @ (absorbed.T @ a)
        u, singular, v = np.linalg.svd(a, full_matrices=False)
        rank = np.sum(singular > _SINGULAR)
        u, singular, v = u[:, :rank], singular[:rank], v[:rank]
        return _Solution((v.T / singular) @ u.T, np.eye(len(self.names)) - v.T @ v, np.sum(u**2, axis=1))

    def _noise_factors(self, is_kept: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """For each datum, by how much real fits scatter more than the noisy covariance of its source says."""
        kept_freedom = np.bincount(self.source_of, is_kept - leverage) - self.raised
        factors = [
            source._replace(left=max(k, 0.0)).factor() for source, k in zip(self.noise, kept_freedom, strict=True)
        ]
        return np.array(factors)[self.source_of]

    def _reason(self, direction: np.ndarray) -> str:
        """Words for a direction in the parameters, along which no datum changes."""
        involved = [self.names[n] for n in np.flatnonzero(np.abs(direction) > _INVOLVED * np.abs(direction).max())]
        what = involved[0] if len(involved) == 1 else f"a combination of {some(involved)}"
        return f"no datum depends on {what} in first order"

    def errors_of(
        self, gradients: np.ndarray, moduli: np.ndarray, without: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """The errors of quantities with these gradients (quantities, parameters), and the reason for each infinite one.

        `moduli` are the quantities' sizes, which tell a slope from rounding. `without` marks further data to leave out.
        """
        is_kept = self.is_kept if without is None else self.is_kept & ~without
        solution = self._solved(is_kept)
        g = gradients * self.units
        response = g @ solution.response
        if self.is_inflated:
            response = response * self._noise_factors(is_kept, solution.leverage)
        unseen = g @ solution.null
        rounding = np.maximum(_OF_GRADIENT * np.linalg.norm(g, axis=1), _OF_VALUE * moduli)
        is_open = np.linalg.norm(unseen, axis=1) > rounding
        reasons = [self._reason(part) if is_infinite else "" for part, is_infinite in zip(unseen, is_open, strict=True)]
        return np.where(is_open, np.inf, np.linalg.norm(response, axis=1)), reasons
