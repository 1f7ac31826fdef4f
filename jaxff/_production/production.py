"""0 → 2 and 1 → 2 amplitudes in infinite volume, at real energies and at a pole.

The amplitude is h = M q*^(−l) a, with the source a of `sources.py`. At a pole q*^(−l) M q*^(−l) → g gᵀ/(m₀² − s), so
the matrix element that makes the bound state or resonance is g·a.
"""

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
    lowest_threshold = xp.min(xp.asarray([channel.threshold for channel in channels]))
    cut = -((mass + lowest_threshold) ** 2)
    if not surely(xp.less_equal(Q2, cut)):
        return None
    lowest = np.asarray(Q2).min()
    return (
        f"Q² = {lowest:.6g} is past the current's cut, which begins at Q² = {cut:.6g} at the latest. A source is not "
        "real and smooth there: keep Q² above that limit"
    )


def check_transfer(channels: Channels, mass: Number, Q2: Number) -> None:
    """Warn if a concrete Q² is `past_the_cut`."""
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
            mass = xp.sqrt(xp.abs(dot(initial, initial)))
            transfer = final - initial
            check_transfer(channels, mass, Q2=-dot(transfer, transfer))
        final, initial = jnp.asarray(final), jnp.asarray(initial)
        a = self.source.vector(channels, self.amplitude, final, None if p_i is None else initial)
        e = jnp.sqrt(dot(final, final))
        physical_sheet = (1,) * len(channels)
        return a @ dressed(channels, self.amplitude, e, physical_sheet).T  # `dressed` is M q*^(−l).

    def _p_wave_source(self) -> PWaveSource:
        """The source, which is refused unless it has a named form factor."""
        if not isinstance(self.source, PWaveSource):
            raise ValueError("only Timelike and Photoproduction have a named form factor: use pole_matrix_element")
        return self.source

    def _check_transfer(self, Q2: Numbers) -> None:
        if self.source.particle is not None and self.mass is not None:
            check_transfer(self.box.channels, self.mass, numbers("Q2", Q2))

    def _coefficients(self, s: Number, Q2: Numbers) -> Array:
        """The source's a in each P wave; shape broadcast(s, Q2) + (P waves,)."""
        points = broadcast(s, numbers("Q2", Q2))
        self._check_transfer(Q2)
        at_one_point = partial(self._p_wave_source().coefficients, self.box.channels, self.amplitude)
        return mapped(at_one_point, points, points[0].shape)

    @returns_jax_arrays
    def form_factor(self, e: Numbers, Q2: Numbers = 0.0) -> Array:
        """F of a `Timelike` or a `Photoproduction`, at real energies.

        Args:
            e: C.m. energies E* in the unit of the masses, of any shape.
            Q2: Q² = −(P_f − P_i)², in mass².

        Returns:
            Shape broadcast(e, Q2) + (P waves,).
        """
        self._p_wave_source()
        e, Q2 = positive("e", e), numbers("Q2", Q2)
        count = math.prod(broadcast_shape(e=e, Q2=Q2))
        index = amplitude_index(self.box.channels, self.amplitude)
        room_for(f"the form factor at {count} points", count * index.size**2, "ask for fewer energies or Q² at a time")
        e, Q2 = broadcast(e, Q2)

        # F = q*⁻¹ M q*⁻¹ a. M is the same for every m, so the first entry of each P wave stands for it.
        first_entries = np.array([index.starts[wave] for wave in p_waves(self.amplitude)])
        reduced_m = on_host(over_barriers(self.box.channels, self.amplitude, e))
        among_p_waves = reduced_m[..., first_entries[:, None], first_entries]
        a = self._coefficients(e**2, Q2)
        return (among_p_waves * a[..., None, :]).sum(axis=-1)

    @mixes_types
    def radius(self) -> jax.Array:
        """⟨r²⟩ = 6 F'(0)/F(0) of a `Timelike` with an Omnès function."""
        if not isinstance(self.source, Timelike):
            raise ValueError("only a Timelike has this radius: fitting.radii gives those at a pole")
        return self.source.radius(self.box.channels, self.amplitude)


def named_at_pole(production: Production, pole: Pole, Q2: Numbers) -> dict[str, Array]:
    """The one named quantity of a `PWaveSource` at a pole, which is a multiple of g·a."""
    source = production._p_wave_source()
    residue = residue_of(production.box, production.amplitude, pole)
    produced = p_waves(production.amplitude)
    to_p_waves = np.array([[of_pole == wave for wave in produced] for of_pole in residue.block.waves])
    if not to_p_waves.any():
        raise ValueError(
            f"{type(source).__name__} produces P waves of total spin 0, and the pole is in {residue.block}"
        )
    e = on_host(pole.e)
    a = production._coefficients(e**2, Q2)
    g = couplings_of(residue) @ to_p_waves
    return {source.at_pole: a @ g * source.scale(e)}


def tensor_at_pole(production: Production, pole: Pole, Q2: Numbers) -> jax.Array:
    """g·a for each m of a pole at rest, with any initial particle along +z; shape components + (2j + 1,)."""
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
        energy = (pole.e**2 + mass**2 + numbers("Q2", Q2)) / (2 * pole.e)  # from Q² = −(P_f − p_i)²
        momentum = jnp.sqrt(energy**2 - mass**2)
        p_i = jnp.asarray(four_vector(energy, momentum * np.array([0.0, 0.0, 1.0])))
    p_f = jnp.asarray(four_vector(pole.e, np.zeros(3)))
    a = source.vector(channels, amplitude, p_f, p_i)
    places = amplitude_index(channels, amplitude).places(residue.block.waves)  # (waves, m, size)
    g = jnp.tensordot(couplings_of(residue), places, 1)  # (m, size)
    return a @ g.T
