"""The scattering amplitude, block by block.

The formulas are in `scattering.py`. This file checks the user's arguments, and runs them over arrays of energies.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import as_floats, integer, numbers, poison, refuse
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.programs import REVERSE_ONLY, program
from jaxff._runtime.pytrees import Function, as_pytree, pytree
from jaxff._runtime.types import Array, Number, Numbers, mixes_types
from jaxff._runtime.user_code import is_reverse_only
from jaxff._scattering import scattering
from jaxff._scattering.blocks import Block, is_asymmetric
from jaxff._scattering.branches import continuous
from jaxff._scattering.channels import MAX_WAVE, Channels, Particles, Wave, as_wave, channels_of, check_wave


@pytree()
class Amplitude:
    r"""The scattering amplitude M. Waves that are left out do not interact.

    For a lone wave,

    $$ M = \frac{8\pi E^\star / \xi}{q^\star \cot\delta - i q^\star} $$

    If a function is a pytree, as the ready models are, its leaves are the amplitude's leaves. In the methods, complex
    energies are on the physical sheet unless `sheet` or `signs` says otherwise.

    Args:
        waves: A list of `Block`s, one for each j and parity. Or, for one spinless channel, a dict from ℓ to a JAX
            function f(e, q2) that gives q*^(2ℓ+1) cot δ.

    Example::

        >>> weak = jaxff.Amplitude({0: lambda e, q2: 2.0 + 0.5 * q2})
        >>> print(np.degrees(weak.phase_shift(box, [2.2, 2.5], 0)))
        [12.2816 18.1992]
    """

    def __init__(self, waves: Mapping[int, Function] | Sequence[Block]) -> None:
        waves = [waves] if isinstance(waves, Block) else waves
        if isinstance(waves, Mapping) and waves:
            functions = {integer("l", l, 0, MAX_WAVE): as_pytree(f"wave {l}", wave) for l, wave in waves.items()}
            waves = [Block.lone(l, functions[l]) for l in sorted(functions)]
        if not isinstance(waves, Sequence) or not waves or not all(isinstance(block, Block) for block in waves):
            raise ValueError(
                f"waves = {waves!r}: give a list of Blocks, or a dict from l to a function, such as "
                "{1: BreitWigner(3, 6)}"
            )
        self.blocks = tuple(waves)
        twice = [wave for wave in self.partial_waves if self.partial_waves.count(wave) > 1]
        if twice:
            raise ValueError(f"{twice[0]!r} is listed twice: each wave belongs to one Block, once")

    @property
    def _is_short_form(self) -> bool:
        """Whether the amplitude was given as a dict from l to a function."""
        return all(block.form.scalar for block in self.blocks)

    @property
    def waves(self) -> Mapping[int, Function] | Mapping[Wave, Block]:
        """The dict of the short form; otherwise the block of each wave."""
        if self._is_short_form:
            return MappingProxyType({block.waves[0].l: block.function for block in self.blocks})
        return MappingProxyType({wave: block for block in self.blocks for wave in block.waves})

    @property
    def partial_waves(self) -> tuple[Wave, ...]:
        """The waves of all blocks, in order."""
        return tuple(wave for block in self.blocks for wave in block.waves)

    @property
    def lmax(self) -> int:
        """The highest orbital angular momentum of any wave."""
        return max(wave.l for wave in self.partial_waves)

    @mixes_types
    def t_matrix(
        self, box: Particles, e: Numbers, l: Wave | int, *, sheet: int | None = None, signs: Sequence[int] | None = None
    ) -> jax.Array:
        r"""t over the waves of the block that holds `l`.

        $$ t = \frac{E^\star}{2} \, q^{\star \ell} \left( \tilde K^{-1} - i q^{\star 2\ell + 1} \right)^{-1} q^{\star
        \ell} $$

        Then S = 1 + 2i √ρ t √ρ with ρ = 2q*/E*, and M = 16π ξ^(−½) t ξ^(−½).

        Args:
            box: A `Box`, of which only the particles matter.
            e: C.m. energies E* in the unit of the masses, of any shape.
            l: A `Wave`, or an integer where that names one.
            sheet: With one channel, 1 for the physical sheet and 2 for the other.
            signs: In its place, the sign of Im q* in each of the block's channels.

        Returns:
            Shape e.shape + (waves, waves); dimensionless.
        """
        channels, block, _ = locate(box, self, l)
        signs = scattering.sheet_signs(block, 1 if sheet is None and signs is None else sheet, signs)
        return at_each(scattering.t_matrix, block, channels, e, signs)

    @mixes_types
    def scattering(
        self, box: Particles, e: Numbers, l: Wave | int, *, sheet: int = 1, signs: Sequence[int] | None = None
    ) -> jax.Array:
        """The diagonal entry of M for one wave.

        Args:
            box: A `Box`, of which only the particles matter.
            e: C.m. energies E* in the unit of the masses, of any shape.
            l: A `Wave`, or an integer where that names one.
            sheet: With one channel, 1 for the physical sheet and 2 for the other.
            signs: In its place, the sign of Im q* in each of the block's channels.

        Returns:
            Shape e.shape; dimensionless.
        """
        channels, block, index = locate(box, self, l)
        is_by_signs = signs is not None and sheet == 1  # `signs` overrides the default sheet.
        t = self.t_matrix(box, e, l, sheet=None if is_by_signs else sheet, signs=signs)
        return 16 * np.pi / channels[block.waves[index].channel].xi * t[..., index, index]

    @mixes_types
    def s_matrix(self, box: Particles, e: Numbers, l: Wave | int) -> jax.Array:
        """S over the waves of the block that holds `l`, at real energies. It is 1 for the waves that are closed.

        Args:
            box: A `Box`, of which only the particles matter.
            e: C.m. energies E* in the unit of the masses, of any shape.
            l: A `Wave`, or an integer where that names one.

        Returns:
            Shape e.shape + (waves, waves).
        """
        channels, block, _ = locate(box, self, l)
        return at_each(scattering.s_matrix, block, channels, numbers("e", e))

    @mixes_types
    def phase_shift(self, box: Particles, e: Numbers, l: Wave | int) -> jax.Array:
        """δ in [0, π), from the wave's diagonal entry S = η e^(2iδ), above its threshold.

        Args:
            box: A `Box`, of which only the particles matter.
            e: C.m. energies E* in the unit of the masses, of any shape.
            l: A `Wave`, or an integer where that names one.

        Returns:
            Shape e.shape, in radians.
        """
        channels, block, index = locate(box, self, l)
        e = above_threshold(channels[block.waves[index].channel].threshold, numbers("e", e))
        return at_each(scattering.phase_shift, block, channels, e, index)

    @mixes_types
    def inelasticity(self, box: Particles, e: Numbers, l: Wave | int) -> jax.Array:
        """η ≤ 1, from the wave's diagonal entry S = η e^(2iδ), above its threshold.

        Args:
            box: A `Box`, of which only the particles matter.
            e: C.m. energies E* in the unit of the masses, of any shape.
            l: A `Wave`, or an integer where that names one.

        Returns:
            Shape e.shape.
        """
        channels, block, index = locate(box, self, l)
        threshold = channels[block.waves[index].channel].threshold
        e = above_threshold(threshold, numbers("e", e))
        return jnp.abs(self.s_matrix(box, e, l)[..., index, index]) * poison(e >= threshold)

    @mixes_types
    def mixing_angle(self, box: Particles, e: Numbers, l: Wave | int) -> jax.Array:
        """Stapp's ε̄ in [−π/4, π/4] for a block of two open waves: S₁₂ = i sin 2ε̄ e^(i(δ₁ + δ₂)).

        Its sign goes with the branches of the phases. The first wave's δ is `phase_shift`, in [0, π), and the
        second's lies in (−π/2, π/2], as for ³S₁ and ³D₁.

        Args:
            box: A `Box`, of which only the particles matter.
            e: C.m. energies E* in the unit of the masses, of any shape.
            l: A `Wave`, or an integer where that names one.

        Returns:
            Shape e.shape, in radians.
        """
        channels, block, _ = locate(box, self, l)
        if len(block.waves) != 2:
            raise ValueError(
                f"one angle describes the mixing of two waves, but {block} has {len(block.waves)}: use s_matrix"
            )
        first, second = (self.phase_shift(box, e, wave) for wave in block.waves)
        second = continuous(second - np.pi * (second > np.pi / 2), np.pi)
        s = self.s_matrix(box, e, l)
        sine = (s[..., 0, 1] * jnp.exp(-1j * (first + second))).imag  # sin 2ε̄
        cosine = jnp.abs(s[..., 0, 0])
        return jnp.arctan2(sine, cosine) / 2

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, object]], tuple[int, ...] | None]:
        if self._is_short_form:
            children: list[tuple[object, object]] = [(jax.tree_util.DictKey(l), f) for l, f in self.waves.items()]
            return children, tuple(wave.l for wave in self.partial_waves)
        return [(jax.tree_util.SequenceKey(n), block) for n, block in enumerate(self.blocks)], None

    @classmethod
    def tree_unflatten(cls, ls: tuple[int, ...] | None, children: Sequence) -> "Amplitude":
        amplitude = object.__new__(cls)
        amplitude.blocks = tuple(children if ls is None else map(Block.lone, ls, children))
        return amplitude

    def __repr__(self) -> str:
        return f"Amplitude({dict(self.waves) if self._is_short_form else list(self.blocks)})"


def at_each(
    function: Callable[..., jax.Array],
    block: Block,
    channels: Channels,
    e: Numbers,
    *static: Hashable,
    on_host: bool = False,
) -> jax.Array:
    """Evaluate function(block, channels, e, *static), which takes one energy, at an array of energies."""
    energies = numbers("e", e, allow_complex=True)
    block = block.compiled(complex if np.iscomplexobj(energies) else float)
    kernel = _at_each.over(energies.shape, 16 * len(block.waves) ** 2, entries=len(block.waves) ** 2, on_host=on_host)
    return kernel(energies, block, as_floats(channels), function=function, static=static)


@pointwise("the amplitude")
def _at_each(
    e: Array, block: Block, channels: Channels, *, function: Callable[..., jax.Array], static: tuple[Hashable, ...]
) -> jax.Array:
    masses_ok = jnp.all(jnp.array(jax.tree.leaves(channels)) > 0)
    return jax.vmap(lambda e: function(block, channels, e, *static) * poison(masses_ok & (e.real > 0)))(e)


def above_threshold(threshold: Number, e: Array) -> Array:
    """The energies, once none has been found to lie below the threshold."""
    refuse("e", e, e < threshold, "is below threshold, where δ is not real: box_matrix gives q*^(2l+1) cot δ there")
    return e


@program("the amplitude", work="little")
def _asymmetric(block: Block, channels: Channels, e: Array) -> jax.Array:
    return jax.vmap(lambda e: is_asymmetric(block.given(channels, e)))(e)


def checked(box: Particles, amplitude: Amplitude) -> Channels:
    """The box's channels, once the amplitude has been found to suit them."""
    channels = channels_of(box)
    if not isinstance(amplitude, Amplitude):
        raise TypeError(f"amplitude = {amplitude!r}: give a jaxff.Amplitude, such as Amplitude({{1: wave}})")
    for block in amplitude.blocks:
        for wave in block.waves:
            check_wave(wave, [channel.species for channel in channels])
        block.check_parity(channels)
        block.check_subtraction(channels)
        if len(block.waves) > 1:
            # A few energies across the range are enough to catch the mistake. Elsewhere `Block.parts` gives NaN.
            e = box.e_min + (box.e_max - box.e_min) * np.linspace(0, 1, 7)
            reason = f"gives a matrix that is not symmetric in {block}: K and K⁻¹ are real and symmetric"
            refuse("e", e, _asymmetric(block.compiled(), as_floats(channels), e), reason)
    return channels


def locate(box: Particles, amplitude: Amplitude, l: Wave | int) -> tuple[Channels, Block, int]:
    """The box's channels, the block that holds a wave, and the wave's place in it."""
    channels = checked(box, amplitude)
    wave = as_wave(l, channels)
    for block in amplitude.blocks:
        if wave in block.waves:
            return channels, block, block.waves.index(wave)
    raise ValueError(f"l = {l!r} is not a wave of this amplitude: choose from {list(amplitude.waves)}")


def compiled_form(amplitude: Amplitude) -> Amplitude:
    """The amplitude as an argument of compiled code that works at real energies, and takes its slope there."""
    blocks = [block.compiled() for block in amplitude.blocks]
    if any(is_reverse_only(block.function) for block in blocks):
        raise ValueError(REVERSE_ONLY)
    return Amplitude(blocks)


def first_coupled_channels(amplitude: Amplitude, count: int) -> np.ndarray:
    """For each of `count` channels, the lowest channel that it is coupled to, directly or not, or else itself."""
    leaders = np.arange(count)
    for block in amplitude.blocks:
        # A block merges the groups of all its channels.
        joined = leaders[[wave.channel for wave in block.waves]]
        leaders[np.isin(leaders, joined)] = joined.min()
    return leaders


def coupled_to(amplitude: Amplitude, count: int, channel: int | None) -> tuple[int, ...]:
    """The channels that share their spectrum with `channel`, among `count`; () if all do, or if it is None."""
    if channel is None:
        return ()
    leaders = first_coupled_channels(amplitude, count)
    leader = leaders[integer("channel", channel, 0, count - 1)]
    group = tuple(np.flatnonzero(leaders == leader).tolist())
    return group if len(group) < count else ()
