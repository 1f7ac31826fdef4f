"""The box matrix, and phase shifts from finite-volume levels.

For one wave the quantization condition reads x^(2ℓ+1) cot δ = B, with x = q*L/2π and B in units of 2π/L. So a level
gives δ at its own energy. The pseudo-phase is defined by x^(2ℓ+1) cot φ = −B, which turns the condition into
δ + φ = nπ.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box, frame_in, unpack_all
from jaxff._finite_volume.design import Leaves, energies
from jaxff._finite_volume.f import wave_limit
from jaxff._geometry.frames import Frame
from jaxff._geometry.hermitian import eigenvalue, outer
from jaxff._geometry.little_groups import irrep_name
from jaxff._runtime.checks import half_integer, integer, poison
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import FEW, has_room, pointwise
from jaxff._runtime.types import Array, Numbers, mixes_types
from jaxff._scattering.amplitude import above_threshold
from jaxff._scattering.channels import MAX_SPIN, Wave, as_wave, check_wave
from jaxff._scattering.scattering import phase
from jaxff._spectrum.doubts import warn_outside_formalism
from jaxff._spectrum.tables import Padding, Request, Tables, every_wave, tables_for


@mixes_types
def box_matrix(
    box: Box, e: Numbers, d: Frame, irrep: str, *, lmax: int, spin: float | None = None, channel: int | None = None
) -> jax.Array:
    """The Hermitian B of the quantization condition in `levels`, for one channel and total spin.

    It is real without spin, smooth through threshold, and not finite on a free level.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        lmax: The highest ℓ.
        spin, channel: Either may be left out where there is only one.

    Returns:
        Shape e.shape + (k, k), over the occurrences of the irrep in every wave that the particles can form, by
        ascending ℓ and then j. Entry (ℓ, ℓ') is in mass^(ℓ+ℓ'+1).

    Example::

        >>> print(jaxff.box_matrix(box, 2.5, "000", "T1u", lmax=1))
        [[0.0494]]
    """
    volume, boxes = unpack_all(box)
    if channel is None and len(boxes) > 1:
        raise ValueError(f"B is diagonal in the box's {len(boxes)} channels: give channel=0, 1, …")
    channel = integer("channel", channel or 0, 0, len(boxes) - 1)
    species = volume.species[channel]
    design = volume.designs[channel]
    if spin is None and len(species.total_spins) > 1:
        raise ValueError(f"B is diagonal in the total spin: give spin=, from {list(species.total_spins)}")
    spin = half_integer("spin", species.total_spins[0] if spin is None else spin, MAX_SPIN)
    lowest = int(spin) % 2 if species.identical else 0  # Identical particles have even ℓ + S.
    check_wave(Wave(lowest, j=lowest + spin, spin=spin, channel=channel), volume.species)
    if wave_limit(design, lmax) < lowest:
        raise ValueError(f"lmax = 0 leaves no wave: identical particles of total spin {spin} have odd l")

    frame = frame_in(box, d)
    e = energies(design, "e", e)
    request = Request(volume, frame, irrep_name(frame, irrep), every_wave(species, lmax, spin, channel))
    tables = _tables(request, boxes, e)
    room_for(f"B at {e.size} energies", e.size * len(tables.slots.l) ** 2)
    return in_mass_units(tables, boxes, e)


def _tables(request: Request, boxes: Sequence[Leaves], e: Array) -> Tables:
    """A few energies take tables that share their program with other frames."""
    is_few = has_room(e.size, boxes, e, room=FEW)
    (tables,) = tables_for([request], Padding.ANY_FRAME if is_few else Padding.LEAST)
    return tables


def in_mass_units(tables: Tables, boxes: Sequence[Leaves], e: Array) -> jax.Array:
    """B in powers of the unit of the masses; shape e.shape + (slots, slots)."""
    return _in_mass_units.over(e.shape, tables.cost, entries=len(tables.slots.l) ** 2)(e, tables, boxes)


@pointwise("the box matrix")
def _in_mass_units(e: Array, tables: Tables, boxes: Sequence[Leaves]) -> jax.Array:
    factors = jnp.power(boxes[0].unit, tables.slots.l + 0.5)  # Entry (ℓ, ℓ′) takes (2π/L)^(ℓ+ℓ′+1).
    return tables.b(boxes, e) * outer(factors, factors)[None] * tables.guard(boxes, e)[:, None, None]


def _one_wave(
    box: Box, e: Numbers, d: Frame, irrep: str, l: Wave | int
) -> tuple[Tables, Sequence[Leaves], Array, Wave]:
    """Check the arguments that `phase_shift` and `pseudo_phase` share, and make the tables for their wave."""
    volume, boxes = unpack_all(box)
    frame = frame_in(box, d)
    wave = as_wave(l, box.channels)
    request = Request(volume, frame, irrep_name(frame, irrep), (wave,))
    checked_e = energies(volume.designs[0], "e", e)
    tables = _tables(request, boxes, checked_e)
    return tables, boxes, above_threshold(box.channels[wave.channel].threshold, checked_e), wave


@mixes_types
def phase_shift(box: Box, e: Numbers, d: Frame, irrep: str, l: Wave | int, *, branch: int | None = None) -> jax.Array:
    r"""δ from levels, if only one wave interacts.

    $$ q^{\star 2\ell + 1} \cot\delta = B(E^\star, L) $$

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        l: A `Wave`, or an integer where that names one.
        branch: If the wave occurs several times in the irrep, which of B's eigenvalues to take, from the lowest.

    Returns:
        Shape e.shape, in radians from 0 to π.

    Example::

        >>> print(np.degrees(jaxff.phase_shift(box, [2.7, 3.03], "000", "T1u", l=1)))
        [ 44.1395 144.0741]
    """
    tables, boxes, e, wave = _one_wave(box, e, d, irrep, l)
    count = len(tables.slots.l)
    if branch is None and count > 1:
        raise ValueError(f"{wave} occurs {count} times in {irrep}, so δ has that many values: give branch=0, 1, …")
    branch = integer("branch", branch or 0, 0, count - 1)
    warn_outside_formalism(box, e, (wave.channel,))
    return _phase.over(e.shape, tables.cost)(e, tables, boxes, wave=wave, branch=branch, pseudo=False)


@mixes_types
def pseudo_phase(box: Box, e: Numbers, d: Frame, irrep: str, l: Wave | int) -> jax.Array:
    r"""The geometric phase φ, for a wave that occurs once in the irrep.

    $$ \delta(E^\star) + \phi(E^\star, L) = n\pi $$

    It is continuous, starts from [0, π] at threshold and is a multiple of π at each free level that couples.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        l: A `Wave`, or an integer where that names one.

    Returns:
        Shape e.shape, in radians.

    Example::

        >>> phi = jaxff.pseudo_phase(box, at_rest.e, "000", "T1u", 1)
        >>> print(f"{(phi + rho.phase_shift(box, at_rest.e, 1)) / np.pi:.6f}")
        1.000000
    """
    tables, boxes, e, wave = _one_wave(box, e, d, irrep, l)
    count = len(tables.slots.l)
    if count > 1:
        raise ValueError(f"{wave} occurs {count} times in {irrep}, so there is no one φ: use box_matrix")
    return _phase.over(e.shape, tables.cost)(e, tables, boxes, wave=wave, branch=0, pseudo=True)


@pointwise("phase shifts")
def _phase(e: Array, tables: Tables, boxes: Sequence[Leaves], *, wave: Wave, branch: int, pseudo: bool) -> jax.Array:
    """δ, or with `pseudo` φ, at a list of energies."""
    channel = tables.channels(boxes)[wave.channel]
    b = tables.b(boxes, e)
    # cot δ = B/x^(2ℓ+1), so these two are in the ratio of cos δ to sin δ.
    cosine = b[:, 0, 0].real if b.shape[1] == 1 else eigenvalue(b, jnp.full(len(b), branch))
    x2 = channel.q2(e) / boxes[0].unit ** 2
    sine = jnp.sqrt(x2) * x2**wave.l
    guard = tables.guard(boxes, e) * poison(jnp.isfinite(cosine))
    if not pseudo:
        return phase(sine, cosine) * guard

    # The arctangent falls back by π at each free level above threshold, so π is added for each that was passed.
    poles, _ = tables.poles(boxes)
    above = poles._replace(rank=poles.rank * (poles.e > channel.threshold + poles.guard))
    return (jnp.arctan2(sine, -cosine) + np.pi * above.for_all().passed(e)) * guard
