"""Parameters such as a scattering length, on which the model depends through their inverse.

The model is smooth where such a parameter passes 0, and also where it passes through infinity. A search in a cannot
cross infinity, nor one in 1/a cross 0. So the search runs in the coordinate

    x = scale · angle,     a = scale · tan(angle)

which crosses both, and equals a where a is small. Such parameters are recognised by trial, not by their names.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import as_floats
from jaxff._runtime.programs import program
from jaxff._runtime.types import AnyArray, Array
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels
from jaxff._scattering.models import BreitWigner, GounarisSakurai
from jaxff.fitting._model import Model

_FACTORS = np.array([1.0, 2.0, -4.0])  # by which each parameter is multiplied, to see how the model depends on it
_LINEARITY = 1e-4  # the relative accuracy to which K̃⁻¹ has to be linear in a parameter's inverse


class Chart(NamedTuple):
    """From parameters (..., parameters) to the coordinates of the search, scale · angle, and back."""

    scales: Array  # infinite for an ordinary parameter, which is its own coordinate

    @property
    def is_reciprocal(self) -> Array:
        return xp.isfinite(self.scales)

    @property
    def _finite_scales(self) -> Array:
        """The scales with 1 for infinity, so that the unused branch of a `where` is not ∞ · 0."""
        return xp.where(self.is_reciprocal, self.scales, 1.0)

    def angles(self, parameters: np.ndarray) -> np.ndarray:
        return np.arctan(parameters / self.scales)

    def coordinates(self, parameters: np.ndarray) -> np.ndarray:
        return np.where(self.is_reciprocal, self._finite_scales * self.angles(parameters), parameters)

    def parameters(self, coordinates: AnyArray) -> AnyArray:
        reciprocal = self._finite_scales * xp.tan(coordinates / self.scales)
        return cast(AnyArray, xp.where(self.is_reciprocal, reciprocal, coordinates))

    def slopes(self, parameters: AnyArray) -> AnyArray:
        """The derivative of each parameter in its coordinate, which is 1 + tan²(angle)."""
        return cast(AnyArray, 1 + (parameters / self.scales) ** 2)


def _may_hold_reciprocal(block: Block) -> bool:
    """Whether a block is tested. A matrix K̃ need not have an inverse, and a resonance is not worth the compilation."""
    has_inverse = len(block.waves) == 1 or not block.form.by_k
    return has_inverse and not isinstance(block.function, BreitWigner | GounarisSakurai)


@program("the amplitude", work="little")
def _inverse_k(amplitude: Watched[Amplitude], x: Array, channels: Channels, e: Array, unit: Array) -> jax.Array:
    """The entries of K̃⁻¹ in units of 2π/L at the energy e, as one list for each row of x."""

    def of_block(block: Block) -> jax.Array:
        inverse, k = block.parts(channels, jnp.asarray(e))
        inverse = inverse if k is None else inverse + 1 / k
        dimensions = np.add.outer(block.ls, block.ls) + 1  # An entry is a momentum to the power l + l′ + 1.
        return (inverse / unit**dimensions).ravel()

    def one(x: Array) -> jax.Array:
        return jnp.concatenate([of_block(block) for block in amplitude(x).blocks if _may_hold_reciprocal(block)])

    return jax.vmap(one)(x)


def reciprocal_scales(
    model: Model, amplitude: Watched[Amplitude], start: np.ndarray, ensembles: list[Ensemble]
) -> np.ndarray:
    """The `Chart.scales` of all parameters.

    A parameter a is reciprocal if K̃⁻¹ = c + b/a. Its scale is the value of a at which the largest entry of b/a is 1 in
    units of 2π/L, and so has the size of B. Any other parameter gets an infinite scale.
    """
    count = len(start)
    # One ensemble is enough. It is chosen so that a fit does not depend on the order of the ensembles.
    ensemble = min(ensembles, key=lambda ensemble: (ensemble.sizes[0], ensemble.energies[0].mean()))
    known = model.known(ensemble)
    if not any(map(_may_hold_reciprocal, amplitude(known.behind(start)).blocks)):
        return np.full(count, np.inf)

    is_varied = np.eye(count, dtype=bool)[:, None]
    trials = np.where(is_varied, _FACTORS[:, None], 1.0) * start  # (varied parameter, factors, parameters)
    channels = as_floats(ensemble.central_box.channels)
    e = ensemble.energies[0].mean()
    unit = 2 * np.pi / ensemble.sizes[0]
    inverse_k = np.asarray(_inverse_k(amplitude, known.behind(trials.reshape(-1, count)), channels, e, unit))
    inverse_k = inverse_k.reshape(count, len(_FACTORS), -1)
    with np.errstate(all="ignore"):
        # If K̃⁻¹ = c + b/a, then [K̃⁻¹(a) − K̃⁻¹(factor · a)] / (1 − 1/factor) is b/a for both factors.
        b_over_a = (inverse_k[:, :1] - inverse_k[:, 1:]) / (1 - 1 / _FACTORS[1:, None])
        largest = np.abs(b_over_a[:, 0]).max(axis=1)
        is_reciprocal = np.abs(b_over_a[:, 0] - b_over_a[:, 1]).max(axis=1) < _LINEARITY * largest
    return np.where(is_reciprocal, largest * np.abs(start), np.inf)
