"""The elastic scattering amplitude, wave by wave."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import integer, numbers, poison, refuse
from jaxff._finite_volume.box import Box, unpack
from jaxff._functions import as_pytree, snapshot
from jaxff._geometry.kinematics import momentum_squared, upper_root

MAX_WAVE = 6


@jax.tree_util.register_pytree_with_keys_class
class Amplitude:
    """Partial waves {ℓ: wave}, where wave(e, q2) is q*^(2ℓ+1) cot δ_ℓ. Waves that are left out do not interact.

    A wave is any JAX function. If it is a pytree, as the ready models are, its leaves are the amplitude's leaves.
    """

    def __init__(self, waves: Mapping[int, Callable[..., Any]]) -> None:
        if not isinstance(waves, Mapping) or not waves:
            raise ValueError(f"waves = {waves!r}: give a dict from l to a function, such as {{1: BreitWigner(3, 6)}}")
        checked = {integer("l", l, 0, MAX_WAVE): as_pytree(f"wave {l}", wave) for l, wave in waves.items()}
        self._waves = dict(sorted(checked.items()))

    @property
    def waves(self) -> Mapping[int, Callable[..., Any]]:
        return MappingProxyType(self._waves)

    @property
    def lmax(self) -> int:
        return max(self._waves)

    def _kinematics(self, box: Box, e: Any, l: int, sheet: int = 1) -> tuple[Any, jax.Array, jax.Array, Any]:
        _, leaves = unpack(box)
        require_wave(self, l)
        e = jnp.asarray(numbers("e", e, allow_complex=True))
        q2 = momentum_squared(e, leaves.m1, leaves.m2)
        q = upper_root(q2) * (3 - 2 * integer("sheet", sheet, 1, 2))
        return e, q, self._waves[l](e, q2) * poison((leaves.m1 > 0) & (leaves.m2 > 0) & (e.real > 0)), leaves.xi

    def scattering(self, box: Box, e: Any, l: int, *, sheet: int = 1) -> jax.Array:
        """M_ℓ = (8πE*/ξ)/(q* cot δ_ℓ − iq*) for the box's particles; e may be complex, on sheet 1 or 2."""
        e, q, wave, xi = self._kinematics(box, e, l, sheet)
        return 8 * np.pi * e * q ** (2 * l) / (xi * (wave - 1j * q ** (2 * l + 1)))

    def _over_barrier(self, box: Box, e: Any, l: int, sheet: int) -> jax.Array:
        """M_ℓ/q*^ℓ, which is finite at threshold."""
        e, q, wave, xi = self._kinematics(box, e, l, sheet)
        return 8 * np.pi * e * q**l / (xi * (wave - 1j * q ** (2 * l + 1)))

    def phase_shift(self, box: Box, e: Any, l: int) -> jax.Array:
        """δ_ℓ in [0, π), above threshold."""
        e = above_threshold(box, numbers("e", e))
        _, q, wave, _ = self._kinematics(box, e, l)
        return phase(q.real ** (2 * l + 1), wave) * poison(q.imag == 0)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[int, ...]]:
        return [(jax.tree_util.DictKey(l), wave) for l, wave in self._waves.items()], tuple(self._waves)

    @classmethod
    def tree_unflatten(cls, ls: tuple[int, ...], waves: Any) -> "Amplitude":
        amplitude = object.__new__(cls)
        amplitude._waves = dict(zip(ls, waves, strict=True))
        return amplitude

    def __repr__(self) -> str:
        return f"Amplitude({self._waves})"


def require_wave(amplitude: Amplitude, l: int) -> None:
    if l not in amplitude.waves:
        raise ValueError(f"l = {l!r} is not a wave of this amplitude: choose from {list(amplitude.waves)}")


def phase(sine: Any, cosine: Any) -> jax.Array:
    """The angle in [0, π) with this ratio, for sine ≥ 0."""
    angle = jnp.arctan2(sine, cosine)
    return angle - np.pi * (angle >= np.pi)


def above_threshold(box: Box, e: Any) -> Any:
    refuse(
        "e", e, e < box.m1 + box.m2, "is below threshold, where δ is not real: box_matrix gives q*^(2l+1) cot δ there"
    )
    return e


def compiled_form(amplitude: Amplitude) -> Amplitude:
    """The amplitude as an argument of compiled code that works at real energies."""
    if not isinstance(amplitude, Amplitude):
        raise TypeError(f"amplitude = {amplitude!r}: give a jaxff.Amplitude, such as Amplitude({{1: wave}})")
    waves = {l: snapshot(f"wave {l}", wave, 2) for l, wave in amplitude.waves.items()}
    for l, wave in amplitude.waves.items():
        for leaf in jax.tree.leaves(wave):
            numbers(f"a parameter of wave {l}", leaf)
    return Amplitude.tree_unflatten(tuple(waves), waves.values())
