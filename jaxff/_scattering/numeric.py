"""A block as mere numbers: K̃ and its slope at a few energies.

Newton's method for a pole needs no more of a model. So a fit compiles a small program that makes these for its own
model, and the large ones that take them serve every model with the same waves.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._scattering.blocks import Block, Form, KParts
from jaxff._scattering.channels import Channels


class BlockValues(NamedTuple):
    """What a block gives. Each array has a leading axis over the energies."""

    parts: KParts
    stated: Mapping[str, Array]  # the `denominator`, if the block has one


@jax.custom_jvp
def _with_slope(value: jax.Array, slope: jax.Array, e: jax.Array) -> jax.Array:
    """`value` as a function of e, with this slope. Unlike value + slope · (e − e₀), it is finite if `value` is."""
    return value


# These are the rules for a change of the value, of the slope and of e.
_with_slope.defjvps(lambda change, *_: change, None, lambda change, _, value, slope, e: slope * change)


@pytree()
class NumericBlock(Block):
    """A stand-in for a block, which serves at the energies `e` alone, and has first derivatives only."""

    def __init__(self, form: Form, e: Array, values: BlockValues, slopes: BlockValues) -> None:
        self.form = form
        self.e = e
        self.values = values
        self.slopes = slopes

    @classmethod
    def of(cls, block: Block, channels: Channels, e: jax.Array) -> "NumericBlock":
        """Evaluate a block, and its slope, at a list of complex energies."""

        def at(e: jax.Array) -> BlockValues:
            stated = {"denominator": block.stated("denominator", channels, e)} if block.states("denominator") else {}
            return jax.tree.map(lambda part: part.astype(e.dtype), BlockValues(block.parts(channels, e), stated))

        values, slopes = jax.jvp(jax.vmap(at), (e,), (jnp.ones_like(e),))
        # `parts` has already applied the block's convention.
        return cls(Form(block.waves, block.form.by_k, "standard", scalar=False), e, values, slopes)

    def _at(self, e: jax.Array) -> BlockValues:
        """The values at the nearest energy of the list, from which a caller's differs by rounding at most."""
        nearest = jnp.argmin(jnp.abs(self.e - e)) if len(self.e) > 1 else np.intp(0)
        return jax.tree.map(
            lambda value, slope: _with_slope(value[nearest], slope[nearest], e), self.values, self.slopes
        )

    def parts(self, channels: Channels, e: jax.Array) -> KParts:
        return self._at(e).parts

    def states(self, method: str) -> bool:
        return method in self.values.stated

    def stated(self, method: str, channels: Channels, e: jax.Array) -> jax.Array:
        return jnp.asarray(self._at(e).stated[method])

    def tree_flatten(self) -> tuple[tuple[Array, BlockValues, BlockValues], Form]:
        return (self.e, self.values, self.slopes), self.form

    @classmethod
    def tree_unflatten(cls, form: Form, children: tuple[Array, BlockValues, BlockValues]) -> "NumericBlock":  # type: ignore[override]
        return cls(form, *children)
