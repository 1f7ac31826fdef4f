"""A finite-volume state and its wave function."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import on_device
from jaxff._checks import Momentum, integer, numbers, poison, refuse
from jaxff._finite_volume.box import Design, Leaves
from jaxff._geometry.cubic import irrep_name, representation, row_basis
from jaxff._geometry.harmonics import to_real
from jaxff._geometry.kinematics import momentum_squared, on_shell, upper_root
from jaxff._labels import frame
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.channel import Channel, allowed, balanced, bordered, channel, eigh, embedded, interaction

MISMATCH = 1e-3  # how far from singular, relatively, the quantization condition may be at a level


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class State:
    """A level at the c.m. energy `e` (the only leaf; an array stands for samples), in one row of an irrep of `d`."""

    e: Any
    d: Any
    irrep: str
    row: int = 0

    def __post_init__(self) -> None:
        d = frame(self.d)
        irrep = irrep_name(d, self.irrep)
        row = integer("row", self.row, 0, representation(d, irrep).shape[1] - 1)
        vars(self).update(e=numbers("e", self.e)[()], d=d, irrep=irrep, row=row)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.e,), (self.d, self.irrep, self.row)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Any, ...], leaves: Any) -> "State":
        state = object.__new__(cls)
        vars(state).update(zip(("e", "d", "irrep", "row"), (*leaves, *labels), strict=True))
        return state


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Row:
    """The tables of one row of an irrep, over every wave up to the amplitude's highest, interacting or not."""

    channel: Channel
    basis: Any  # (occurrences, n): the real function Σ basis · Y_lm of each occurrence

    def terms(self, box: Leaves, e: jax.Array) -> tuple[jax.Array, jax.Array]:
        """B and ∂B/∂E*, in units of 2π/L for B."""
        return jax.jvp(lambda e: self.channel.b(box, e), (e,), (jnp.ones_like(e),))

    def momentum(self, box: Leaves, e: jax.Array) -> jax.Array:
        return on_shell(e, box.unit * self.channel.matrix.d[None])


@lru_cache(maxsize=256)
def row_tables(design: Design, d: Momentum, irrep: str, row: int, waves: tuple[int, ...]) -> Row:
    channel(design, d, irrep, waves)  # refuses an irrep that holds none of the waves
    every = allowed(design, max(waves))
    return Row(channel(design, d, irrep, every), on_device(row_basis(d, irrep, row, every)[0] @ to_real(max(waves))))


class Wavefunction(NamedTuple):
    """Coefficients (energies, occurrences), with R = Σ outer_a outer_b basis_a† basis_b.

    `inner` is real for a state of positive norm, and outer = −F q*^ℓ inner, which is M⁻¹ q*^ℓ inner if ℓ interacts.
    """

    inner: jax.Array
    outer: jax.Array
    mismatch: jax.Array  # 0 on a level


def wavefunction(
    box: Leaves, amplitude: Amplitude, waves: tuple[int, ...], d2: Any, e: jax.Array, b: jax.Array, b_slope: jax.Array
) -> Wavefunction:
    """From B and its slope over the occurrences `waves`. Off a level, the eigenvector nearest to zero is taken."""
    active = np.flatnonzero([l in amplitude.waves for l in waves])
    ls, block = np.array(waves), (slice(None), active[:, None], active)
    diagonal, slope = jax.jvp(
        lambda e: interaction(box, amplitude, tuple(ls[active].tolist()), e), (e,), (jnp.ones_like(e),)
    )
    matrix, scale = balanced(diagonal, b[block])
    values, vectors = eigh(jax.lax.stop_gradient(matrix))
    vector = jnp.take_along_axis(vectors, jnp.argmin(jnp.abs(values), axis=1)[:, None, None], axis=2)[..., 0]
    for _ in range(2 * (len(active) > 1)):  # Rayleigh iteration changes no value, and supplies the derivatives
        value = jnp.einsum("pa,pab,pb->p", vector, matrix, vector)
        vector = bordered(matrix - embedded(jnp.broadcast_to(value[:, None], vector.shape)), vector)[0]
        vector = vector / jnp.linalg.norm(vector, axis=1, keepdims=True)
    c = vector * scale
    rate = jnp.einsum("pa,pab,pb->p", c, embedded(slope) - b_slope[block], c)
    residual = jnp.min(jnp.abs(values), axis=1)
    mismatch = jnp.where(residual < 1e-13 * jnp.abs(e * rate), 0.0, residual)  # all that the rounding of e allows

    x = upper_root(momentum_squared(e, box.m1, box.m2))[:, None] / box.unit
    barrier = jnp.concatenate([x**l for l in waves], axis=1)
    weight = jax.lax.stop_gradient(c * (jnp.abs(barrier[:, active]) + 1e-30))
    sign = jnp.sign(jnp.take_along_axis(weight, jnp.argmax(jnp.abs(weight), axis=1)[:, None], axis=1))
    norm = upper_root(-8 * np.pi * e**2 / (box.xi * rate * jnp.sqrt(e**2 + d2 * box.unit**2) * box.unit))
    c = c * sign * norm[:, None] * box.guard(e)[:, None]

    inner = jnp.zeros((len(e), len(waves)), complex).at[:, active].set(c)
    outer = jnp.einsum("pab,pb->pa", b, inner).at[:, active].set(diagonal * c) / barrier - 1j * x * barrier * inner
    return Wavefunction(inner / box.unit ** ls[None], outer * (box.xi * box.unit / (8 * np.pi * e))[:, None], mismatch)


def at_level(box: Leaves, amplitude: Amplitude, row: Row, e: jax.Array) -> Wavefunction:
    d = row.channel.matrix.d
    return wavefunction(box, amplitude, row.channel.waves, d @ d, e, *row.terms(box, e))


def on_level(name: str, e: Any, mismatch: jax.Array, strict: bool) -> Any:
    """Refuse, or poison, an energy that is no level of the amplitude."""
    if not strict:
        return jnp.ones(mismatch.shape)
    reason = "is not a level of this amplitude: take it from levels(...), or pass strict=False for a measured energy"
    refuse(name, e, mismatch > MISMATCH, reason)
    return poison(mismatch <= MISMATCH)
