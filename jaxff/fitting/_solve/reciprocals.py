"""Parameters such as a scattering length, on which the model depends through their inverse.

The model is smooth where such a parameter passes 0, and also where it passes through infinity. A search in a cannot
cross the second, nor one in 1/a the first. So it runs in the angle of a = scale · tan(angle), which crosses both.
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


class Chart(NamedTuple):
    """From parameters (..., parameters) to the coordinates of the search, scale · angle, and back."""

    scales: Array  # infinite for an ordinary parameter, which is its own coordinate

    @property
    def is_reciprocal(self) -> Array:
        return xp.isfinite(self.scales)

    @property
    def _finite_scales(self) -> Array:
        return xp.where(self.is_reciprocal, self.scales, 1.0)

    def angles(self, x: np.ndarray) -> np.ndarray:
        return np.arctan(x / self.scales)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.is_reciprocal, self._finite_scales * self.angles(x), x)

    def parameters(self, coordinates: AnyArray) -> AnyArray:
        reciprocal = self._finite_scales * xp.tan(coordinates / self.scales)
        return cast(AnyArray, xp.where(self.is_reciprocal, reciprocal, coordinates))

    def slopes(self, x: AnyArray) -> AnyArray:
        """Of each parameter in its coordinate."""
        return cast(AnyArray, 1 + (x / self.scales) ** 2)


def _may_hold_reciprocal(block: Block) -> bool:
    """A matrix K̃ need not have an inverse, and a resonance is not worth the compilation."""
    return (len(block.waves) == 1 or not block.form.by_k) and not isinstance(
        block.function, BreitWigner | GounarisSakurai
    )


@program("the amplitude", work="little")
def _inverse_k(amplitude: Watched[Amplitude], x: Array, channels: Channels, e: Array, unit: Array) -> jax.Array:
    """The entries of K̃⁻¹ in units of 2π/L, for each row of x."""

    def of_block(block: Block) -> jax.Array:
        inverse, k = block.parts(channels, jnp.asarray(e))
        inverse = inverse if k is None else inverse + 1 / k
        return (inverse / unit ** (np.add.outer(block.ls, block.ls) + 1)).ravel()

    def one(x: Array) -> jax.Array:
        return jnp.concatenate([of_block(block) for block in amplitude(x).blocks if _may_hold_reciprocal(block)])

    return jax.vmap(one)(x)


def reciprocal_scales(
    model: Model, amplitude: Watched[Amplitude], start: np.ndarray, ensembles: list[Ensemble]
) -> np.ndarray:
    """For each parameter in whose inverse K̃⁻¹ is linear, the value at which its term equals 2π/L; else infinity."""
    count = len(start)
    ensemble = min(ensembles, key=lambda own: (own.sizes[0], own.energies[0].mean()))  # whatever their order
    known = model.known(ensemble)
    if not any(map(_may_hold_reciprocal, amplitude(known.behind(start)).blocks)):
        return np.full(count, np.inf)
    x = np.where(np.eye(count, dtype=bool)[:, None], _FACTORS[:, None], 1.0) * start  # (varied, factors, parameters)
    point = as_floats(ensemble.central_box.channels), ensemble.energies[0].mean(), 2 * np.pi / ensemble.sizes[0]
    values = np.asarray(_inverse_k(amplitude, known.behind(x.reshape(-1, count)), *point)).reshape(
        count, len(_FACTORS), -1
    )
    with np.errstate(all="ignore"):
        # If the value is c + term/factor, both differences give the same term.
        terms = (values[:, :1] - values[:, 1:]) / (1 - 1 / _FACTORS[1:, None])
        size = np.abs(terms[:, 0]).max(axis=1)
        is_linear = np.abs(terms[:, 0] - terms[:, 1]).max(axis=1) < 1e-4 * size
    return np.where(is_linear, size * np.abs(start), np.inf)
