"""0 → 2 and 1 → 2 amplitudes in infinite volume."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.kinematics import dot, four_vector
from jaxff._production.sources import PWaveSource, Source, Timelike, check_source, p_waves
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, four_vectors, numbers, on_host, positive, surely
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import broadcast, mapped, returns_jax_arrays
from jaxff._runtime.process import warn
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number, Numbers, mixes_types
from jaxff._scattering.amplitude import Amplitude, checked
from jaxff._scattering.channels import Channels, Particles
from jaxff._scattering.index import amplitude_index, dressed, over_barriers
from jaxff._scattering.poles import Pole, couplings_of, residue_of


def past_the_cut(channels: Channels, mass: Number, Q2: Number) -> str | None:
    """The warning for concrete Q² at which the current can make the initial antiparticle and both final particles.

    A lighter state with the current's quantum numbers may exist, but the box does not show it.
    """
    cut = -((mass + xp.min(xp.asarray([channel.threshold for channel in channels]))) ** 2)
    if not surely(xp.less_equal(Q2, cut)):
        return None
    lowest = np.asarray(Q2).min()
    return (
        f"Q² = {lowest:.6g} is past the current's cut, which begins at Q² = {cut:.6g} at the latest. A source is not "
        "real and smooth there: keep Q² above that limit"
    )


def check_transfer(channels: Channels, mass: Number, Q2: Number) -> None:
    if doubt := past_the_cut(channels, mass, Q2):
        warn(doubt)


@pytree()
@dataclass(frozen=True)
class Production:
    r"""A 0 → 2 or 1 → 2 amplitude in infinite volume, from the smooth vector a of a source.

    $$ h = M \, q^{\star -\ell} \, a $$

    `form_factors` and `fitting.pole_matrix_element` take it too.

    Args:
        box: A `Box`, of which only the particles matter.
        amplitude: An `Amplitude` for its particles.
        source: A `Source`, `Timelike` or `Photoproduction`.
        mass: Of the initial particle, which `pole_matrix_element` needs for 1 → 2.

    Example::

        >>> pion = jaxff.Production(box, rho, jaxff.Timelike(0.02))
        >>> print(abs(pion.form_factor([2.5, 2.8])))
        [[0.5917]
         [1.4963]]
    """

    box: Particles
    amplitude: Amplitude
    source: Source
    mass: Number | None = None

    def __post_init__(self) -> None:
        checked(self.box, self.amplitude)
        check_source(self.source)

    @mixes_types
    def __call__(self, p_f: Numbers, p_i: Numbers | None = None) -> jax.Array:
        """The h that `transition_element` takes, at one set of four-momenta; shape components + (n,)."""
        if (p_i is None) != (self.source.particle is None):
            raise ValueError("give p_i if the source has an initial particle, and only then")
        final, initial = four_vectors(p_f, p_f if p_i is None else p_i)
        channels = self.box.channels
        if p_i is not None:
            check_transfer(channels, xp.sqrt(xp.abs(dot(initial, initial))), -dot(final - initial, final - initial))
        final, initial = jnp.asarray(final), jnp.asarray(initial)
        a = self.source.vector(channels, self.amplitude, final, None if p_i is None else initial)
        return a @ dressed(channels, self.amplitude, jnp.sqrt(dot(final, final)), (1,) * len(channels)).T

    def _ready(self) -> PWaveSource:
        if not isinstance(self.source, PWaveSource):
            raise ValueError("only Timelike and Photoproduction have a named form factor: use pole_matrix_element")
        return self.source

    def _check_transfer(self, Q2: Numbers) -> None:
        if self.source.particle is not None and self.mass is not None:
            check_transfer(self.box.channels, self.mass, numbers("Q2", Q2))

    def _coefficients(self, s: Number, Q2: Numbers) -> Array:
        """Shape broadcast(s, Q2) + (P waves,)."""
        points = broadcast(s, numbers("Q2", Q2))
        self._check_transfer(Q2)
        return mapped(partial(self._ready().coefficients, self.box.channels, self.amplitude), points, points[0].shape)

    @returns_jax_arrays
    def form_factor(self, e: Numbers, Q2: Numbers = 0.0) -> Array:
        """F of a `Timelike` or a `Photoproduction`, at real energies.

        Args:
            e: C.m. energies E* in the unit of the masses, of any shape.
            Q2: Q² = −(P_f − P_i)², in mass².

        Returns:
            Shape broadcast(e, Q2) + (P waves,).
        """
        self._ready()
        e, Q2 = positive("e", e), numbers("Q2", Q2)
        count = math.prod(broadcast_shape(e=e, Q2=Q2))
        entries = amplitude_index(self.box.channels, self.amplitude).size ** 2
        room_for(f"the form factor at {count} points", count * entries, "ask for fewer energies or Q² at a time")
        e, Q2 = broadcast(e, Q2)
        index = amplitude_index(self.box.channels, self.amplitude)
        waves = p_waves(self.amplitude)
        starts = np.array([index.starts[wave] for wave in waves])
        reduced = on_host(over_barriers(self.box.channels, self.amplitude, e))[..., starts[:, None], starts]
        return (reduced * self._coefficients(e**2, Q2)[..., None, :]).sum(axis=-1)

    @mixes_types
    def radius(self) -> jax.Array:
        """⟨r²⟩ = 6 F'(0)/F(0) of a `Timelike` with an Omnès function."""
        if not isinstance(self.source, Timelike):
            raise ValueError("only a Timelike has this radius: fitting.radii gives those at a pole")
        return self.source.radius(self.box.channels, self.amplitude)


def named_at_pole(production: Production, pole: Pole, Q2: Numbers) -> dict[str, Array]:
    source = production._ready()
    residue = residue_of(production.box, production.amplitude, pole)
    chosen = np.array([[own == wave for wave in p_waves(production.amplitude)] for own in residue.block.waves])
    if not chosen.any():
        raise ValueError(
            f"{type(source).__name__} produces P waves of total spin 0, and the pole is in {residue.block}"
        )
    e = on_host(pole.e)
    a = production._coefficients(e**2, Q2)
    return {source.at_pole: a @ (couplings_of(residue) @ chosen) * source.scale(e)}


def tensor_at_pole(production: Production, pole: Pole, Q2: Numbers) -> jax.Array:
    """With the pole at rest, and any initial particle along +z; shape components + (2j + 1,)."""
    channels = production.box.channels
    amplitude = production.amplitude
    source = production.source
    residue = residue_of(production.box, amplitude, pole)
    p_i = None
    if source.particle is not None:
        if production.mass is None:
            raise ValueError(f"give Production the mass of {source.particle}")
        mass = positive("mass", production.mass)
        production._check_transfer(Q2)
        time = (pole.e**2 + mass**2 + numbers("Q2", Q2)) / (2 * pole.e)
        p_i = jnp.asarray(four_vector(time, jnp.sqrt(time**2 - mass**2) * np.array([0.0, 0.0, 1.0])))
    a = source.vector(channels, amplitude, jnp.asarray(four_vector(pole.e, np.zeros(3))), p_i)
    return (
        a @ jnp.tensordot(couplings_of(residue), amplitude_index(channels, amplitude).places(residue.block.waves), 1).T
    )
