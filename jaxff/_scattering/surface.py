"""The Riemann surface of a block's amplitude, and Newton's method for a pole on it.

A point on any sheet is given by u = ±√(e − threshold) in each of the block's channels, which has the sign of q*.
In the u of the nearest threshold nothing has a cut, so the method runs in that.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import inverse, square_root
from jaxff._geometry.hermitian import product
from jaxff._geometry.kinematics import upper_root
from jaxff._geometry.lapack import determinant
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import poison
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, mixes_types
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels
from jaxff._scattering.scattering import channel_numbers, fraction, m_factors, per_wave, root_xi

_MAX_STEPS = 60
_CIRCLE = np.exp(1j * np.pi * np.array([0.25, 0.75, 1.25, 1.75]))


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
        return e, jnp.where(self.is_nearest, t, self.near * square_root(ratio))

    def momenta(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """e, and q* of each wave."""
        e, u = self.point(t)
        own = [self.channels[n] for n in channel_numbers(self.block)]
        gaps = jnp.stack([channel.m1 - channel.m2 for channel in own])
        rest = square_root((e + _thresholds(self.block, self.channels)) * (1 - (gaps * inverse(e)) ** 2)) * 0.5
        return e, (u * rest)[per_wave(self.block)]

    def _evaluate(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """f and N with (K̃⁻¹ − i q*^(2l+1))⁻¹ = N/f. Both are free of the poles of the block's function."""
        e, q = self.momenta(t)
        denominator, numerator = fraction(self.block, self.channels, e, q)
        factor = jnp.ones(())
        if self.block.states("denominator"):
            factor = self.block.stated("denominator", self.channels, e)
        elif self.block.form.by_k:  # this has its own poles above the real axis, out of the way
            factor = 1 / determinant(jnp.eye(len(q)) + 1j * numerator * self._k_units)
        return determinant(denominator) * factor, product(_adjugate(denominator), numerator) * factor

    @property
    def _k_units(self) -> jax.Array:
        return _lightest(self.channels) ** (np.add.outer(self.block.ls, self.block.ls) + 1)

    def _circle(self, t: jax.Array, is_open: jax.Array | bool = True) -> jax.Array:
        return t + jnp.where(is_open, 1e-4 * jnp.sqrt(jax.lax.stop_gradient(_lightest(self.channels))), 0.0) * _CIRCLE

    def evaluate(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """On a pole of K̃ the cancellation leaves no digits, so there f and N are means over a small circle.

        That is no accident: subtracting I(s) at a pole of K below threshold puts a bound state exactly there.
        """
        if not self.block.form.by_k:
            return self._evaluate(t)
        chart = jax.lax.stop_gradient(self)
        k = chart.block.parts(chart.channels, chart.point(jax.lax.stop_gradient(t))[0]).k
        assert k is not None
        k = k * chart._k_units
        values, numerators = jax.vmap(self._evaluate)(self._circle(t, ~(jnp.max(jnp.abs(k)) < 1e4)))
        return values.mean(), numerators.mean(axis=0)

    def energies(self, t: jax.Array) -> jax.Array:
        """All at which `evaluate` may need the block."""
        points = jnp.concatenate([t[None], self._circle(t)]) if self.block.form.by_k else t[None]
        return jax.vmap(self.point)(points)[0]

    def with_slope(self, t: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """f, df/dt and N."""
        return jax.jvp(self.evaluate, (t,), (jnp.ones_like(t),), has_aux=True)

    def newton(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Newton's step, and what on a pole is lim (e² − s) (K̃⁻¹ − i q*^(2l+1))⁻¹."""
        value, slope, numerator = self.with_slope(t)
        return -value * inverse(slope), numerator * (-4 * self.point(t)[0] * t * inverse(slope))


def _lightest(channels: Channels) -> jax.Array:
    return jnp.min(jnp.array(jax.tree.leaves(channels)))


def _thresholds(block: Block, channels: Channels) -> jax.Array:
    return jnp.stack([channels[n].threshold for n in channel_numbers(block)])


def _adjugate(matrix: jax.Array) -> jax.Array:
    size = len(matrix)
    if size == 1:
        return jnp.ones_like(matrix)
    others = np.array([np.delete(np.arange(size), n) for n in range(size)])
    minors = matrix[others[None, :, :, None], others[:, None, None, :]]
    return determinant(minors) * (-1.0) ** np.add.outer(np.arange(size), np.arange(size))


class Newton(NamedTuple):
    """The state of the search for one pole."""

    u: Array
    residue: Array
    calm: Array  # small steps in a row. The last ones settle the imaginary part of a narrow pole.
    steps: Array

    @classmethod
    def first(cls, block: Block, u: Array) -> "Newton":
        """From the points u (..., channels)."""
        zeros = np.zeros(u.shape[:-1], int)
        return cls(u, np.zeros(zeros.shape + (len(block.waves),) * 2, complex), zeros, zeros)

    @property
    def is_open(self) -> Array:
        return (self.calm < 3) & (self.steps < _MAX_STEPS) & xp.isfinite(self.u[..., 0])


def needed_energies(block: Block, channels: Channels, u: jax.Array) -> jax.Array:
    """Those at which a step from the point u may ask for the block."""
    chart = _Chart(block, channels, u)
    return chart.energies(chart.coordinate(u))


def advance(block: Block, channels: Channels, state: Newton) -> Newton:
    scale = jnp.sqrt(_lightest(channels))
    chart = _Chart(block, channels, jnp.asarray(state.u))
    t = chart.coordinate(chart.near)
    step, residue = chart.newton(t)
    calm = jnp.where(jnp.abs(step) < 1e-10 * scale, state.calm + 1, 0)
    step = step * jnp.minimum(1.0, scale / (4 * jnp.abs(step)))
    return Newton(chart.point(t + step)[1], residue, calm, state.steps + 1)


def _below_axis(block: Block, channels: Channels, last: Newton) -> tuple[jax.Array, jax.Array]:
    """u and the residue of the pole that has been reached, or of its mirror image; NaN if there is none."""
    on_axis = jnp.all(jnp.abs(last.u.real) < 1e-11 * jnp.sqrt(_lightest(channels)))
    noise = 1e-15 * jnp.max(_thresholds(block, channels)) if block.form.by_k else 0.0  # of a mean over a circle
    above_axis = jnp.mean(last.u.real * last.u.imag) > noise
    mirror = jnp.where(on_axis, 0.0, jnp.where(above_axis, -1.0, 1.0))
    u = jax.lax.complex(mirror * last.u.real, last.u.imag) * poison(last.calm > 1)
    return u, jax.lax.complex(last.residue.real, mirror * last.residue.imag)


@jax.custom_jvp
def _on_pole(chart: _Chart, residue: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The coordinate and residue of a chart's own point, which is a pole, as functions of the amplitude and masses."""
    return chart.coordinate(chart.near), residue


@_on_pole.defjvp
@mixes_types
def _on_pole_jvp(primals: tuple[_Chart, jax.Array], tangents: tuple[_Chart, jax.Array]) -> tuple[tuple, tuple]:
    chart, _ = primals
    change, _ = tangents
    t, residue = _on_pole(*primals)
    shift = -jax.jvp(lambda chart: chart.evaluate(t)[0], (chart,), (change,))[1] / chart.with_slope(t)[1]
    return (t, residue), (shift, jax.jvp(lambda chart, t: chart.newton(t)[1], (chart, t), (change, shift))[1])


class Reached(NamedTuple):
    e: jax.Array
    u: jax.Array
    couplings: jax.Array


def reach(block: Block, channels: Channels, u: jax.Array) -> Reached:
    """The pole that is reached from the point u, whatever its sheet. It is differentiable to any order."""
    fixed_block, fixed_channels, u = jax.lax.stop_gradient((block, channels, u))
    step = partial(advance, fixed_block, fixed_channels)
    last = jax.lax.while_loop(lambda state: state.is_open, step, Newton.first(block, u))
    return reached(block, channels, last)


def reached(block: Block, channels: Channels, last: Newton) -> Reached:
    """The pole at the end of a search. Its derivatives alone need the block's function."""
    u, reduced = _below_axis(block, jax.lax.stop_gradient(channels), last)
    chart = _Chart(block, channels, u)
    t, reduced = _on_pole(chart, reduced)
    e, q = chart.momenta(t)
    residue = reduced * m_factors(block, channels, e, q)
    strongest = jnp.argmax(jnp.abs(jnp.diag(residue)))
    e = jax.lax.complex(e.real, jnp.where(e.imag > -1e-16 * e.real, 0.0, e.imag))
    return Reached(e, chart.point(t)[1], residue[strongest] / jnp.sqrt(residue[strongest, strongest]))


def point_on_sheet(block: Block, channels: Channels, e: Array, signs: Array) -> jax.Array:
    """u at an energy on or below the real axis, or at the mirror image of one above."""
    u = upper_root(jnp.asarray(e) + 0j - _thresholds(block, channels)) * signs
    return jax.lax.complex(-signs * jnp.abs(u.real), u.imag)


def surface_point(block: Block, channels: Channels, e: complex, signs: Sequence[int]) -> np.ndarray:
    """`point_on_sheet` for concrete values, with nothing to compile."""
    root = np.sqrt(e + 0j - np.array([channels[n].threshold for n in channel_numbers(block)]))
    return np.array(signs) * (-np.abs(root.real) + 1j * np.abs(root.imag))


@program("a pole", work="little")
def reduced_residue(block: Block, channels: Channels, e: Array, signs: Array) -> jax.Array:
    """g gᵀ with g = couplings/q*^l, over the block's waves; NaN if there is no pole at e."""
    u = point_on_sheet(block, channels, e, signs)
    chart = _Chart(block, channels, jax.lax.stop_gradient(u))
    root = root_xi(block, channels)
    step, residue = chart.newton(chart.coordinate(u))
    return 8 * np.pi * e / np.outer(root, root) * residue * poison(jnp.abs(step) < 1e-7 * jnp.abs(e) ** 0.5)
