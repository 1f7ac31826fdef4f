"""The quantization condition det[K̃⁻¹ − B] = 0, as a Hermitian matrix H that is singular exactly at the levels.

A *block* is a set of waves that scatter into each other. If the user gives its K matrix, we call that matrix k, and it
may be singular. All that is already in the form of K̃⁻¹ is called `inverse`, so K̃⁻¹ = inverse + k⁻¹ (see
`_scattering/blocks.py`). Then H = [[inverse − B, 1], [1, −k]], which needs no inverse of k. If every block is given by
K̃⁻¹, H is its first quarter alone. The matrices run over the slots of the irrep, and are in units of 2π/L.

The number of negative eigenvalues of H changes only at a level, at a pole of B or at a pole of a block's function.
Adding the known jumps at the poles leaves a count that steps by one at each level and nowhere else.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import block_diagonal, diagonal, embedded, outer
from jaxff._runtime.types import Array, Number
from jaxff._scattering import k_poles
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import HUGE, KParts
from jaxff._scattering.channels import Channels
from jaxff._spectrum.free_states import FreePoles
from jaxff._spectrum.tables import Slots

B = TypeVar("B", bound=Callable[[jax.Array], jax.Array])
APART = 4.0  # the eigenvalue of a row of H that takes no part


class Interaction(NamedTuple):
    """An amplitude, as the slots of an irrep see it. `slots` has one row for each energy, or one for all."""

    amplitude: Amplitude
    channels: Channels
    unit: Number
    slots: Slots

    @property
    def by_k(self) -> jax.Array:
        """Which slots belong to a block that is given by K̃."""
        wave_is_by_k = [block.form.by_k for block in self.amplitude.blocks for _ in block.waves]
        return jnp.any(self._is_wave & np.array(wave_is_by_k)[None, None], axis=2)

    @property
    def _is_wave(self) -> Array:
        """Whether a slot belongs to a wave of the amplitude; shape (energies or 1, slots, waves)."""
        return self.slots.wave[..., None] == np.arange(len(self.amplitude.partial_waves))[None, None]

    def over_waves(self, e: jax.Array) -> KParts:
        """K̃ in units of 2π/L at a list of energies; each part has the shape (energies, waves, waves)."""
        ls = np.array([wave.l for wave in self.amplitude.partial_waves])
        units = self.unit ** (np.add.outer(ls, ls) + 1)  # K̃⁻¹ between ℓ and ℓ′ is in mass^(ℓ+ℓ′+1).

        def at(e: jax.Array) -> KParts:
            of_blocks = [block.parts(self.channels, e) for block in self.amplitude.blocks]
            inverse = block_diagonal([of_block.inverse for of_block in of_blocks]) / units
            if all(of_block.k is None for of_block in of_blocks):
                return KParts(inverse, None)
            ks = [jnp.zeros_like(of_block.inverse) if of_block.k is None else of_block.k for of_block in of_blocks]
            return KParts(inverse, block_diagonal(ks) * units)

        # A wave that the irrep lacks must do no harm, even where its K̃ is not finite.
        is_held = jnp.any(self._is_wave, axis=1)
        both_held = outer(is_held, is_held)
        return jax.tree.map(lambda part: jnp.where(both_held, jnp.clip(part, -HUGE, HUGE), 0), jax.vmap(at)(e))

    def on_slots(self, parts: KParts) -> KParts:
        """Spread K̃ from the waves to (energies, slots, slots). Each occurrence scatters into itself alone."""
        is_same_occurrence = self.slots.occurrence[:, :, None] == self.slots.occurrence[:, None]

        def spread_out(matrices: jax.Array) -> jax.Array:
            rows = jnp.sum(jnp.where(self._is_wave[..., None], matrices[:, None], 0), axis=2)
            entries = jnp.sum(jnp.where(self._is_wave[:, None], rows[:, :, None], 0), axis=3)
            return jnp.where(is_same_occurrence, entries, 0)

        return jax.tree.map(spread_out, parts)

    def parts(self, e: jax.Array) -> KParts:
        """K̃ over the slots, at a list of energies."""
        return self.on_slots(self.over_waves(e))

    def matrix(self, parts: KParts, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        """H, and the diagonal of a D for which D H D has entries of order 1 and the same signs of its eigenvalues."""
        interacts = jnp.asarray(self.slots.wave >= 0)
        b = jnp.where(outer(interacts, interacts), b, 0)
        # `size` is that of each row of the first quarter. It is large beside a pole of K̃⁻¹ or of B.
        size = jnp.sqrt(diagonal(parts.inverse) ** 2 + diagonal(b) ** 2 + 1)
        top = parts.inverse - b + embedded(APART * ~interacts)
        if parts.k is None:
            return top, jax.lax.rsqrt(size)

        # Eliminating the second half of the rows would add k⁻¹ to `top`, in the slots that `link` ties to them.
        by_k = jnp.broadcast_to(self.by_k, size.shape)
        link = embedded(by_k * 1.0)
        bottom = -parts.k - embedded(APART * ~by_k)
        k_size = jnp.where(by_k, jnp.sqrt(diagonal(parts.k) ** 2 + size**-2), 1.0)
        matrix = jnp.block([[top, link], [link, bottom]])
        return matrix, jax.lax.rsqrt(jnp.concatenate([size, k_size], axis=1))

    def surveys(self, low: Number, high: Number, effort: k_poles.Effort) -> list[k_poles.Survey | None]:
        """Look for the poles of each block's function in a range; None for a function that states them itself."""
        return [k_poles.survey(block, self.channels, self.unit, low, high, effort) for block in self.amplitude.blocks]

    @property
    def occurrences(self) -> Array:
        """How often the irrep occurs in each block; shape (energies or 1, blocks)."""
        first_waves = np.cumsum([0] + [len(block.waves) for block in self.amplitude.blocks[:-1]])
        return (self.slots.wave[..., None] == first_waves[None, None]).sum(axis=1)

    def steps_below(self, surveys: list[k_poles.Survey | None], e: jax.Array) -> jax.Array:
        """The jumps that the poles of each block have made below each energy; shape (energies, blocks)."""
        steps = [
            k_poles.steps_below(block, self.channels, self.unit, survey, e)
            for block, survey in zip(self.amplitude.blocks, surveys, strict=True)
        ]
        return jnp.stack(steps, axis=1)


class Ingredients(NamedTuple):
    """All in H that depends on the energy, the amplitude or the box. H is a constant plus a linear function of them."""

    k: KParts  # (energies, waves, waves)
    b: jax.Array  # (energies, slots, slots)


class Condition(NamedTuple, Generic[B]):
    """H as a function of a list of energies. B comes from the exact sums, or in a fit from an interpolation."""

    interaction: Interaction
    b: B  # a pytree, which gives B (energies, slots, slots)

    def ingredients(self, e: jax.Array) -> Ingredients:
        return Ingredients(self.interaction.over_waves(e), self.b(e))

    def matrix_of(self, ingredients: Ingredients) -> tuple[jax.Array, jax.Array]:
        """H and its balancing D; see `Interaction.matrix`."""
        return self.interaction.matrix(self.interaction.on_slots(ingredients.k), ingredients.b)

    def matrix(self, e: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.matrix_of(self.ingredients(e))

    @property
    def size(self) -> int:
        """The number of rows of H."""
        has_k = any(block.form.by_k for block in self.interaction.amplitude.blocks)
        return self.interaction.slots.wave.shape[-1] * (2 if has_k else 1)


class Jumps(NamedTuple):
    """What counting needs besides H."""

    free: FreePoles
    surveys: list[k_poles.Survey | None]

    def below(self, interaction: Interaction, e: jax.Array) -> jax.Array:
        """What the poles below each energy add to the count. A block's poles count once for each occurrence."""
        of_b = self.free.passed(e)
        of_blocks = interaction.occurrences * interaction.steps_below(self.surveys, e)
        return of_b + jnp.sum(of_blocks, axis=1)


def balanced(matrix: jax.Array, scale: jax.Array) -> jax.Array:
    """D H D, where `scale` (energies, rows) is the diagonal of D."""
    return matrix * outer(scale, scale)
