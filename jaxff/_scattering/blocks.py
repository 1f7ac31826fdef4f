"""The waves of one j and parity, and their K matrix.

A user gives K or K⁻¹, in one of two conventions. `Block.parts` brings all four cases to the one form

    K̃⁻¹ = inverse + k⁻¹,

and nothing after it inverts k, which may be singular. For the Chew-Mandelstam convention, comparing its t⁻¹ with
t⁻¹ = (2/E*) q*^(−l) (K̃⁻¹ − i q*^(2l+1)) q*^(−l) gives

    K̃⁻¹ = (E*/2) [2^(−l) K⁻¹ 2^(−l) + q*^(2l) (I + iρ)].

The second term is real, smooth and diagonal, and always goes into `inverse`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import diagonal, embedded, outer
from jaxff._geometry.kinematics import integer_powers, momentum_squared
from jaxff._runtime.checks import as_floats, numbers, poison, positive, refuse
from jaxff._runtime.pytrees import Function, as_pytree, pytree
from jaxff._runtime.types import Array, Number
from jaxff._runtime.user_code import Snapshot, method_of, original, snapshot
from jaxff._scattering.channels import Channels, Wave
from jaxff._scattering.chew_mandelstam import smooth_part
from jaxff._scattering.models import Ready

CONVENTIONS = ("standard", "chew-mandelstam")
HUGE = 1e100  # stands for infinity in K̃ or K̃⁻¹


class Form(NamedTuple):
    """The static part of a block."""

    waves: tuple[Wave, ...]
    by_k: bool  # whether its function is K, rather than K⁻¹
    convention: str
    scalar: bool  # whether the function takes and returns numbers, as in Amplitude({l: wave})


class KParts(NamedTuple):
    """K̃⁻¹ = inverse + k⁻¹, as matrices over waves. A block given by K̃⁻¹ has no second term."""

    inverse: jax.Array
    k: jax.Array | None


@pytree()
class Block:
    r"""Waves of equal j and parity that scatter into each other, with their K matrix.

    By default that is the K̃ of arXiv:1707.05817: the levels solve det[K̃⁻¹ − B] = 0, and a lone wave has K̃⁻¹ =
    q*^(2l+1) cot δ. In the Chew-Mandelstam convention it is the K of

    $$ t^{-1} = (2q^\star)^{-\ell} \, K^{-1} \, (2q^\star)^{-\ell} + I(s), \qquad \mathrm{Im} \, I = -2q^\star / E^\star
    $$

    Args:
        waves: A list of `Wave`s.
        k, k_inverse: Give one: a JAX function f(e, q2) of one c.m. energy and of q*² for each wave, which returns a
            real symmetric matrix (waves, waves). It need not have an inverse.
        convention: "standard" or "chew-mandelstam".
        subtract_at: The energy at which Re I vanishes; by default each channel's threshold.

    Example::

        >>> two = jaxff.Box(6, channels=[jaxff.Channel(1.0), jaxff.Channel(1.2)])
        >>> waves = [jaxff.Wave(0, channel=n) for n in (0, 1)]
        >>> block = jaxff.Block(waves, k=jaxff.PoleSum([2.6], [[0.8, 0.5]]), convention="chew-mandelstam")
        >>> print(f"{jaxff.Amplitude([block]).inelasticity(two, 2.7, waves[0]):.4f}")
        0.6838
    """

    def __init__(
        self,
        waves: Sequence[Wave],
        *,
        k: Function | None = None,
        k_inverse: Function | None = None,
        convention: str = "standard",
        subtract_at: Number | None = None,
    ) -> None:
        waves = (waves,) if isinstance(waves, Wave) else waves
        if not isinstance(waves, Sequence) or not waves or not all(isinstance(wave, Wave) for wave in waves):
            raise ValueError(f"waves = {waves!r}: give a list of jaxff.Wave")
        if len({wave.j for wave in waves}) > 1:
            values = ", ".join(f"{wave.j:g}" for wave in waves)
            raise ValueError(f"the waves of a block share j, but these have j = {values}: give each j its own Block")
        if len({(wave.channel, wave.l % 2) for wave in waves}) > len({wave.channel for wave in waves}):
            raise ValueError(f"the waves of a block share their parity, but {waves} differ: give each its own Block")
        function = k_inverse if k is None else k
        if function is None or (k is not None and k_inverse is not None):
            raise ValueError("give a Block one of k and k_inverse")
        if convention not in CONVENTIONS:
            raise ValueError(f"convention = {convention!r}: choose from {', '.join(CONVENTIONS)}")
        if subtract_at is not None and convention != "chew-mandelstam":
            raise ValueError("subtract_at needs convention = 'chew-mandelstam'")
        self.form = Form(tuple(waves), k is not None, convention, scalar=False)
        self.function = as_pytree("k" if self.form.by_k else "k_inverse", function)
        self.subtract_at = None if subtract_at is None else positive("subtract_at", subtract_at)[()]

    @classmethod
    def lone(cls, l: int, cotangent: Function) -> "Block":
        """One spinless wave, from a function of numbers.

        :meta private:
        """
        return cls.tree_unflatten(Form((Wave(l),), False, "standard", scalar=True), (cotangent, None))

    @property
    def waves(self) -> tuple[Wave, ...]:
        """The waves, in the order of the matrix."""
        return self.form.waves

    @property
    def ls(self) -> np.ndarray:
        """l of each wave.

        :meta private:
        """
        return np.array([wave.l for wave in self.waves])

    def __str__(self) -> str:
        return f"wave {self.waves[0].l}" if self.form.scalar else f"the block [{', '.join(map(str, self.waves))}]"

    def masses(self, channels: Channels) -> tuple[jax.Array, jax.Array]:
        """m1 and m2 of each wave.

        :meta private:
        """
        of_waves = [channels[wave.channel] for wave in self.waves]
        return jnp.array([channel.m1 for channel in of_waves]), jnp.array([channel.m2 for channel in of_waves])

    def q2(self, channels: Channels, e: Number) -> jax.Array:
        """q*² of each wave, at one energy.

        :meta private:
        """
        return jnp.asarray(momentum_squared(e, *self.masses(channels)))

    def _arguments(self, channels: Channels, e: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What the user's function is called with."""
        q2 = channels[0].q2(e) if self.form.scalar else self.q2(channels, e)
        return e, q2

    def given(self, channels: Channels, e: jax.Array) -> jax.Array:
        """The user's matrix at one energy.

        :meta private:
        """
        value = jnp.asarray(self.function(*self._arguments(channels, e)))
        size = len(self.waves)
        if value.shape != (size, size) and not value.size == size == 1:
            needed = "one number" if size == 1 else f"a {size} × {size} matrix"
            raise ValueError(f"the function of {self} returns shape {value.shape} for one energy: return {needed}")
        if jnp.iscomplexobj(value) and not jnp.iscomplexobj(e):
            raise ValueError(f"the function of {self} is complex: K and q*^(2l+1) cot δ are real at real energies")
        return value.reshape(size, size) * np.float64(1)  # This promotes integers and 32-bit numbers.

    def parts(self, channels: Channels, e: jax.Array) -> KParts:
        """K̃ in mass units at one energy, which may be complex. It is NaN if it is not symmetric.

        :meta private:
        """
        matrix = self.given(channels, e)
        if len(self.waves) > 1:
            matrix = matrix * poison(~is_asymmetric(matrix))
        shift = jnp.zeros(len(self.waves))
        if self.form.convention == "chew-mandelstam":
            smooth = smooth_part(*self.masses(channels), e, self.subtract_at)  # I + iρ
            shift = e / 2 * smooth * integer_powers(self.q2(channels, e), self.ls)
            factor = 2 / e * 2.0 ** np.add.outer(self.ls, self.ls)  # k = factor · K
            matrix = matrix * factor if self.form.by_k else matrix / factor
        if self.form.by_k:
            return KParts(inverse=embedded(shift), k=matrix)
        return KParts(inverse=matrix + embedded(shift), k=None)

    def states(self, method: str) -> bool:
        """Whether the function has its own `poles_below` or `denominator`.

        :meta private:
        """
        return method_of(self.function, method) is not None

    def stated(self, method: str, channels: Channels, e: jax.Array) -> jax.Array:
        """The value of the function's own `poles_below` or `denominator` at one energy.

        :meta private:
        """
        function = method_of(self.function, method)
        assert function is not None
        return jnp.reshape(function(*self._arguments(channels, e)), ())

    def compiled(self, dtype: type = float) -> "Block":
        """The block as an argument of compiled code that works at energies of this type.

        :meta private:
        """
        if isinstance(self.function, Snapshot):
            return self
        # A ready model reads only its fields. A user's subclass of one may read anything, and so needs a snapshot.
        is_ready = type(self.function).__module__.startswith("jaxff.") and isinstance(self.function, Ready)
        # A user's own function may hold masks, indices or complex numbers beside its parameters.
        for leaf in jax.tree.leaves(self):
            if is_ready or isinstance(leaf, float):
                numbers(f"a parameter of {self}", leaf)
        if is_ready:
            return as_floats(self)
        example_e: np.ndarray = np.ones((), dtype)
        example_q2: np.ndarray = np.ones(() if self.form.scalar else self.ls.shape, dtype)
        # The search for poles works at complex energies, and that for levels at real ones. Each needs one method.
        method = "denominator" if dtype is complex else "poles_below"
        function = snapshot(f"the function of {self}", self.function, example_e, example_q2, method=method)
        return self.tree_unflatten(self.form, (function, self.subtract_at))

    def check_parity(self, channels: Channels) -> None:
        """Refuse waves of different parities.

        :meta private:
        """
        parities = [wave.parity(channels[wave.channel].species) for wave in self.waves]
        if len(set(parities)) > 1:
            raise ValueError(f"{self} has the parities {parities}: give each parity its own Block")

    def check_subtraction(self, channels: Channels) -> None:
        """Refuse a `subtract_at` that these channels do not allow.

        :meta private:
        """
        if self.subtract_at is None:
            return
        for channel in (channels[wave.channel] for wave in self.waves):
            reason = "is not above |m1 − m2| of a channel, where I(s) ends: subtract at a higher energy"
            gap = channel.m1 - channel.m2
            refuse("subtract_at", self.subtract_at, (self.subtract_at <= gap) | (self.subtract_at <= -gap), reason)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, object]], Form]:
        key = jax.tree_util.GetAttrKey
        name = "k" if self.form.by_k else "k_inverse"
        return [(key(name), self.function), (key("subtract_at"), self.subtract_at)], self.form

    @classmethod
    def tree_unflatten(cls, form: Form, children: tuple[Function, Array | None]) -> "Block":
        block = object.__new__(cls)
        block.form = form
        block.function, block.subtract_at = children
        return block

    def __repr__(self) -> str:
        function = f"{'k' if self.form.by_k else 'k_inverse'}={original(self.function)!r}"
        convention = f"convention={self.form.convention!r}, subtract_at={self.subtract_at}"
        return f"Block({list(self.waves)}, {function}, {convention})"


def is_asymmetric(matrix: jax.Array) -> jax.Array:
    """Whether a matrix differs from its transpose beyond rounding, on the scale of each entry's row and column."""
    matrix = jax.lax.stop_gradient(matrix)
    size = jnp.abs(matrix)
    # The allowance is 1e-9 (|K_ab| + |K_ba| + √|K_aa K_bb|). Its last term is compared in squares, which needs no root.
    excess = jnp.abs(matrix - matrix.T) - 1e-9 * (size + size.T)
    return jnp.any((excess > 0) & (excess**2 > 1e-18 * outer(diagonal(size), diagonal(size))))
