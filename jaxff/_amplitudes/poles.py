"""Poles of the amplitude on every sheet: bound states, virtual states and resonances.

A point on any sheet is given by u = ±√(e − threshold) in each of a block's channels, which has the sign of q*.
In the u of the nearest threshold nothing has a cut, so Newton's method runs in that.
"""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes import k_poles
from jaxff._amplitudes.amplitude import Amplitude, locate
from jaxff._amplitudes.blocks import Block
from jaxff._amplitudes.channels import Channels, Particles, Wave
from jaxff._amplitudes.scattering import channel_numbers, fraction, m_factors, per_wave, sheet_signs
from jaxff._batching import chunked
from jaxff._checks import numbers, poison, traced
from jaxff._functions import original
from jaxff._geometry.kinematics import upper_root
from jaxff._types import Array, Numbers

MAX_SEARCHED_CHANNELS = 8
_MAX_STEPS = 80


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pole:
    """M_ab → couplings[a] couplings[b]/(e² − s) near the complex energy `e`, for the `waves` of one block.

    `coupling` and `l` are those of the wave that was asked for. `signs` holds the sign of Im q* in each of the block's
    channels. `sheet` is 1 if all are +1; with two channels, 2, 3 and 4 are (−, +), (−, −) and (+, −).
    """

    e: Array
    coupling: Array
    l: int = field(metadata={"static": True})
    sheet: int = field(metadata={"static": True})
    couplings: Array | None = None
    signs: tuple[int, ...] = field(default=(), metadata={"static": True})
    waves: tuple[Wave, ...] = field(default=(), metadata={"static": True})

    @property
    def mass(self) -> Array:
        return self.e.real

    @property
    def width(self) -> Array:
        return -2 * self.e.imag

    @property
    def acausal(self) -> Array:
        """Whether it is a complex pole on the physical sheet, which no causal amplitude has."""
        return (self.sheet == 1) & (abs(self.e.imag) > 1e-9 * abs(self.e))


def _sheet_number(signs: Sequence[int]) -> int:
    """Sheets are counted so that neighbours differ in one sign."""
    flips = np.cumsum(np.array(signs)[::-1] < 0)[::-1] % 2
    return 1 + int(flips @ 2 ** np.arange(len(signs)))


class _Chart(NamedTuple):
    """The surface around one point, with the u of the nearest threshold as its coordinate t."""

    block: Block
    channels: Channels
    near: jax.Array  # u of that point, which picks the sheet

    @property
    def is_nearest(self) -> jax.Array:
        return np.arange(len(self.near)) == jnp.argmin(jnp.abs(self.near))

    def coordinate(self, u: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(self.is_nearest, u, 0))

    def point(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """e and u."""
        thresholds = _thresholds(self.block, self.channels)
        e = self.coordinate(thresholds) + t * t
        if len(thresholds) == 1:
            return e, t[None]
        ratio = jnp.where(self.is_nearest, 1, (e - thresholds) / jnp.where(self.is_nearest, 1, self.near**2))
        return e, jnp.where(self.is_nearest, t, self.near * jnp.sqrt(ratio))

    def momenta(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """e, and q* of each wave."""
        e, u = self.point(t)
        own = [self.channels[n] for n in channel_numbers(self.block)]
        gaps = jnp.stack([channel.m1 - channel.m2 for channel in own])
        rest = jnp.sqrt(e + _thresholds(self.block, self.channels)) * jnp.sqrt(1 - (gaps / e) ** 2) / 2
        return e, (u * rest)[per_wave(self.block)]

    def cleared(self, e: jax.Array) -> jax.Array | float:
        """A factor that cancels the poles of the block's function, beside which narrow resonances hide."""
        denominator = self.block.stated("denominator", self.channels, e)
        return 1.0 if denominator is None else denominator

    def determinant(self, t: jax.Array) -> jax.Array:
        """It vanishes on the poles."""
        e, q = self.momenta(t)
        return _determinant(fraction(self.block, self.channels, e, q).denominator) * self.cleared(e)

    def with_slope(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(self.determinant, (t,), (jnp.ones_like(t),))

    def reduced_residue(self, t: jax.Array) -> jax.Array:
        """lim (e² − s) (K̃⁻¹ − i q*^(2l+1))⁻¹."""
        e, q = self.momenta(t)
        denominator, numerator = fraction(self.block, self.channels, e, q)
        slope_in_s = self.with_slope(t)[1] / (4 * e * t)
        return -_adjugate(denominator) @ numerator * self.cleared(e) / slope_in_s


def _thresholds(block: Block, channels: Channels) -> jax.Array:
    return jnp.stack([channels[n].threshold for n in channel_numbers(block)])


def _determinant(matrices: jax.Array) -> jax.Array:
    return matrices[..., 0, 0] if matrices.shape[-1] == 1 else jnp.linalg.det(matrices)


def _adjugate(matrix: jax.Array) -> jax.Array:
    size = len(matrix)
    if size == 1:
        return jnp.ones_like(matrix)
    others = np.array([np.delete(np.arange(size), n) for n in range(size)])
    minors = matrix[others[None, :, :, None], others[:, None, None, :]]
    return _determinant(minors) * (-1.0) ** np.add.outer(np.arange(size), np.arange(size))


class _Newton(NamedTuple):
    u: jax.Array
    calm: jax.Array  # small steps in a row. The last ones settle the imaginary part of a narrow pole.
    steps: jax.Array


def _newton(block: Block, channels: Channels, u: jax.Array) -> jax.Array:
    """u of the pole that Newton's method reaches, on or below the real axis; or NaN."""
    scale = jnp.sqrt(jnp.min(jnp.array(jax.tree.leaves(channels))))

    def advance(state: _Newton) -> _Newton:
        chart = _Chart(block, channels, state.u)
        t = chart.coordinate(state.u)
        step = jnp.divide(*chart.with_slope(t))
        calm = jnp.where(jnp.abs(step) < 1e-11 * scale, state.calm + 1, 0)
        step = step / jnp.maximum(1.0, 4 * jnp.abs(step) / scale)
        return _Newton(chart.point(t - step)[1], calm, state.steps + 1)

    def is_open(state: _Newton) -> jax.Array:
        return (state.calm < 3) & (state.steps < _MAX_STEPS) & jnp.isfinite(state.u[0])

    last = jax.lax.while_loop(is_open, advance, _Newton(u, jnp.int64(0), jnp.int64(0)))
    on_axis = jnp.all(jnp.abs(last.u.real) < 1e-11 * scale)
    above_axis = jnp.sum(last.u.real * last.u.imag) > 0
    real = jnp.where(on_axis, 0.0, jnp.where(above_axis, -last.u.real, last.u.real))
    return jax.lax.complex(real, last.u.imag) * poison(last.calm > 0)


@jax.custom_jvp
def _root(chart: _Chart) -> jax.Array:
    """The coordinate of a chart's own point, which is a pole, as a function of the amplitude and the masses."""
    return chart.coordinate(chart.near)


@_root.defjvp
def _root_jvp(primals: tuple[_Chart], tangents: tuple[_Chart]) -> tuple[jax.Array, jax.Array]:
    t = _root(*primals)
    change = jax.jvp(lambda chart: chart.determinant(t), primals, tangents)[1]
    return t, -change / primals[0].with_slope(t)[1]


class Reached(NamedTuple):
    e: jax.Array
    u: jax.Array
    couplings: jax.Array


def reach(block: Block, channels: Channels, u: jax.Array) -> Reached:
    """The pole that is reached from the point u, whatever its sheet. It is differentiable to any order."""
    chart = _Chart(block, channels, _newton(*jax.lax.stop_gradient((block, channels, u))))
    t = _root(chart)
    e, q = chart.momenta(t)
    residue = chart.reduced_residue(t) * m_factors(block, channels, e, q)
    strongest = jnp.argmax(jnp.abs(jnp.diag(residue)))
    return Reached(e, chart.point(t)[1], residue[strongest] / jnp.sqrt(residue[strongest, strongest]))


def point_on_sheet(block: Block, channels: Channels, e: Numbers, signs: Sequence[int]) -> jax.Array:
    """u at an energy on or below the real axis, or at the mirror image of one above."""
    u = upper_root(jnp.asarray(e) + 0j - _thresholds(block, channels)) * np.array(signs)
    return jax.lax.complex(-np.array(signs) * jnp.abs(u.real), u.imag)


def surface_point(block: Block, channels: Channels, pole: Pole) -> np.ndarray:
    """u of a concrete pole."""
    root = np.sqrt(pole.e + 0j - np.array([channels[n].threshold for n in channel_numbers(block)]))
    return np.array(pole.signs) * (-np.abs(root.real) + 1j * np.abs(root.imag))


def _signs(u: Array) -> Array:
    """The sign of Im u; on the real axis, that just below it."""
    return (u.imag - u.real > 0) * 2 - 1


def _pole(block: Block, index: int, signs: Sequence[int], e: Array, couplings: Array) -> Pole:
    signs = tuple(int(value) for value in signs)
    return Pole(e, couplings[index], block.waves[index].l, _sheet_number(signs), couplings, signs, block.waves)


@partial(jax.jit, static_argnames="signs")
def _find(block: Block, channels: Channels, guess: Array, signs: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    found = reach(block, channels, point_on_sheet(block, channels, guess, signs))
    guard = poison(jnp.all(_signs(found.u) == np.array(signs)))
    return found.e * guard, found.couplings * guard


def find_pole(
    box: Particles,
    amplitude: Amplitude,
    l: Wave | int,
    guess: Numbers,
    *,
    sheet: int | None = None,
    signs: Sequence[int] | None = None,
) -> Pole:
    """The pole near the complex energy `guess` in the block that holds the wave `l`.

    Give the `signs` of Im q* in each of its channels or, for one channel, the `sheet`: 1 for a bound state and 2 for a
    resonance. The pole is differentiable in the amplitude and the masses, and works under jit and vmap. Of a
    resonance's two mirror poles, that below the real axis is returned.
    """
    channels, block, index = locate(box, amplitude, l)
    signs, guess = sheet_signs(block, sheet, signs), numbers("guess", guess, allow_complex=True)
    if guess.ndim:
        raise ValueError(f"guess has shape {guess.shape}: give one energy, and vmap for several")
    e, couplings = _find(block.compiled(complex), channels, guess, signs)
    if not traced(e) and np.isnan(e):
        raise ValueError(
            f"no pole of {block} was found on sheet {_sheet_number(signs)} near guess = {guess}: "
            "poles(box, amplitude, l) lists them"
        )
    return _pole(block, index, signs, e, couplings)


@jax.jit
def _reach_all(block: Block, channels: Channels, starts: Array) -> Reached:
    return chunked(jax.vmap(partial(reach, block, channels)), starts, cost=256 * len(block.waves) ** 2)


_survey = jax.jit(partial(k_poles.survey, rounds=k_poles.ROUNDS))


def _starting_energies(box: Particles, block: Block, depth: float) -> np.ndarray:
    """A mesh over the region, and rings around each threshold and each pole of a function that does not state them."""
    width = box.e_max - box.e_min
    below_axis = np.r_[width * np.array([0, 0.003, 0.03, 0.1, 0.2, 0.35, 0.6]), np.geomspace(width, depth, 3)]
    mesh = box.e_min + width * (np.arange(40)[:, None] + 0.381966) / 40 - 1j * below_axis
    directions = np.exp(-1j * np.pi * np.linspace(0, 1, 5))
    rings = [
        np.ravel(box.channels[n].threshold + width * np.outer([1e-2, 1e-4], directions)) for n in channel_numbers(block)
    ]
    if not hasattr(original(block.function), "denominator"):
        light = min(jax.tree.leaves(box.channels))
        if (found := jax.device_get(_survey(block.compiled(), box.channels, light, box.e_min, box.e_max))) is not None:
            radii = width * 0.4 ** np.arange(4, 34)
            rings += [np.ravel(e + np.outer(radii, directions)) for e in found.e[1:][np.diff(found.passed) != 0]]
    return np.concatenate([mesh.ravel(), *rings])


def poles(box: Particles, amplitude: Amplitude, l: Wave | int) -> list[Pole]:
    """The poles of the block that holds the wave `l`, on every sheet, sorted by mass; not for jit.

    The search covers Re e in the box's range, and −Im e up to the larger of its width and the lightest mass.
    A complex pole on the physical sheet is `acausal`, and brings a warning.
    """
    channels, block, index = locate(box, amplitude, l)
    if traced(box, amplitude):
        raise ValueError("the number of poles is not known for traced parameters: use find_pole")
    thresholds = np.array([channels[n].threshold for n in channel_numbers(block)])
    if len(thresholds) > MAX_SEARCHED_CHANNELS:
        raise ValueError(f"{block} has more than {MAX_SEARCHED_CHANNELS} channels, too many sheets: use find_pole")
    light = float(min(jax.tree.leaves(channels)))
    depth = max(box.e_max - box.e_min, light)
    physical = 1j * np.sqrt(thresholds - _starting_energies(box, block, depth)[:, None])
    starts = np.concatenate([physical * signs for signs in itertools.product((1, -1), repeat=len(thresholds))])
    starts = np.pad(starts, ((0, -len(starts) % 1024), (0, 0)), "edge")
    e, u, couplings = jax.device_get(_reach_all(block.compiled(complex), channels, starts))

    left = np.flatnonzero((e.real >= box.e_min) & (e.real <= box.e_max) & (e.imag >= -depth))
    found = []
    while len(left):
        first = left[0]
        found.append(_pole(block, index, _signs(u[first]), e[first], couplings[first]))
        left = left[np.abs(u[left] - u[first]).max(axis=1) > 1e-9 * light**0.5]
    for pole in (pole for pole in found if pole.acausal):
        message = f"{block} has a complex pole on the physical sheet, at {pole.e:.6g}: the model is not causal there"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return sorted(found, key=lambda pole: float(pole.mass))


@jax.jit
def strength(block: Block, channels: Channels, pole: Pole) -> jax.Array:
    """coupling²/q*^(2l) of a lone wave; NaN if `pole` is none of this block's."""
    u = point_on_sheet(block, channels, pole.e, (3 - 2 * pole.sheet,))
    chart = _Chart(block, channels, jax.lax.stop_gradient(u))
    is_pole = jnp.abs(jnp.divide(*chart.with_slope(u[0]))) < 1e-7 * jnp.abs(pole.e) ** 0.5
    return 8 * np.pi * pole.e / channels[0].xi * chart.reduced_residue(u[0])[0, 0] * poison(is_pole)
