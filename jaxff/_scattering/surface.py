"""The Riemann surface of a block's amplitude, and Newton's method for a pole on it.

**The surface.** A point on any sheet is given by u = ±√(e − threshold) in each of the block's channels, which has the
sign of q*. Near one threshold, e = threshold + t² and every q* are analytic in t, the u of that channel. So each step
is taken in the t of the nearest threshold. It meets no cut, and can pass from one sheet to another.

**The function.** The amplitude is written as a ratio of two functions that are free of the poles of K̃ and K̃⁻¹:

    (K̃⁻¹ − i q*^(2l+1))⁻¹ = N(t)/f(t).

A pole is a zero of the number f, and Newton's step is −f/f′. There s − e² = 4 e t (t′ − t) at a nearby point t′, so

    lim (e² − s) (K̃⁻¹ − i q*^(2l+1))⁻¹ = −4 e t N/f′,

which is called the *residue* in this file. Times the factors of M it is c cᵀ, with the couplings c.

Every driver of poles takes its steps by `advance`, and its result by `reached`. That gives the derivatives implicitly,
as dt = −df/f′, so nothing is differentiated through the search.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import computed_once, inverse, square_root
from jaxff._geometry.hermitian import product
from jaxff._geometry.kinematics import upper_root
from jaxff._geometry.lapack import determinant
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array, mixes_types
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels
from jaxff._scattering.scattering import channel_numbers, fraction, m_factors, per_wave, root_xi

_MAX_STEPS = 60
_SMALL_STEP = 1e-10  # in t, in units of the root of the lightest mass, as are the next two
_ON_AXIS = 1e-11  # If every |Re u| is below this, the energy is real.
_RADIUS = 1e-4  # of the circle that stands in for a point on a pole of K̃
_CIRCLE = np.exp(1j * np.pi * np.array([0.25, 0.75, 1.25, 1.75]))  # A mean over these is exact up to the third order.
_LARGE_K = 1e4  # A point is taken to be on a pole of K̃ from this size on, in units of the lightest mass.


class _Chart(NamedTuple):
    """The surface around one point, with the u of the nearest threshold as its coordinate t."""

    block: Block
    channels: Channels
    centre: jax.Array  # (channels,): u of that point, which picks the sheet

    @property
    def is_nearest(self) -> jax.Array:
        """Which channel has the nearest threshold."""
        return np.arange(len(self.centre)) == jnp.argmin(jnp.abs(self.centre))

    def coordinate(self, u: jax.Array) -> jax.Array:
        """The entry of an array over the channels that belongs to the nearest threshold. For a point u that is t."""
        return jnp.sum(jnp.where(self.is_nearest, u, 0))

    def point(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The energy e at the coordinate t, and u in every channel."""
        thresholds = _thresholds(self.block, self.channels)
        e = self.coordinate(thresholds) + t * t
        if len(thresholds) == 1:
            return e, t[None]
        # The other channels have u = u₀ √(u²/u₀²). That ratio is near 1, so its root stays on the centre's sheet.
        ratio = jnp.where(self.is_nearest, 1, (e - thresholds) / jnp.where(self.is_nearest, 1, self.centre**2))
        return e, jnp.where(self.is_nearest, t, self.centre * square_root(ratio))

    def momenta(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The energy e, and for each wave q* = u · ½ √[(e + m1 + m2) (1 − (m1 − m2)²/e²)]."""
        e, u = self.point(t)
        channels = [self.channels[n] for n in channel_numbers(self.block)]
        mass_gaps = jnp.stack([channel.m1 - channel.m2 for channel in channels])
        radicand = (e + _thresholds(self.block, self.channels)) * (1 - (mass_gaps * inverse(e)) ** 2)
        q_over_u = square_root(radicand) * 0.5
        return e, (u * q_over_u)[per_wave(self.block)]

    def _evaluate(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """f and N, from D⁻¹ n = adj(D) n/det D. Both take a factor that is 0 on the poles of the function."""
        e, q = self.momenta(t)
        denominator, numerator = fraction(self.block, self.channels, e, q)
        factor = jnp.ones(())
        if self.block.states("denominator"):
            factor = self.block.stated("denominator", self.channels, e)
        elif self.block.form.by_k:
            # 1/det(1 + iK̃) vanishes on the poles of K̃. Its own poles lie above the real axis, out of the way.
            factor = 1 / determinant(jnp.eye(len(q)) + 1j * numerator * self._k_units)
        return determinant(denominator) * factor, product(_adjugate(denominator), numerator) * factor

    @property
    def _k_units(self) -> jax.Array:
        """The powers of the lightest mass that make K̃ dimensionless."""
        return _lightest(self.channels) ** (np.add.outer(self.block.ls, self.block.ls) + 1)

    def _circle(self, t: jax.Array, has_radius: jax.Array | bool = True) -> jax.Array:
        """Four points on a small circle around t, or else four copies of t."""
        radius = _RADIUS * jnp.sqrt(jax.lax.stop_gradient(_lightest(self.channels)))
        return t + jnp.where(has_radius, radius, 0.0) * _CIRCLE

    def evaluate(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """f and N. On a pole of K̃ the cancellation leaves no digits, so there they are means over a small circle.

        That case does arise: subtracting I(s) at a pole of K below threshold puts a bound state exactly there.
        """
        if not self.block.form.by_k:
            return self._evaluate(t)
        fixed = jax.lax.stop_gradient(self)
        e, _ = fixed.point(jax.lax.stop_gradient(t))
        k = fixed.block.parts(fixed.channels, e).k
        assert k is not None
        is_on_pole = ~(jnp.max(jnp.abs(k * fixed._k_units)) < _LARGE_K)  # This form is True for NaN too.
        values, numerators = jax.vmap(self._evaluate)(self._circle(t, is_on_pole))
        return values.mean(), numerators.mean(axis=0)

    def energies(self, t: jax.Array) -> jax.Array:
        """The energies at which `evaluate` may need the block."""
        points = jnp.concatenate([t[None], self._circle(t)]) if self.block.form.by_k else t[None]
        return jax.vmap(self.point)(points)[0]

    def with_slope(self, t: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """f, df/dt and N."""
        return jax.jvp(self.evaluate, (t,), (jnp.ones_like(t),), has_aux=True)

    def newton(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Newton's step −f/f′, and −4 e t N/f′, which on a pole is the residue."""
        value, slope, numerator = self.with_slope(t)
        step = -value * inverse(slope)
        e, _ = self.point(t)
        return step, numerator * (-4 * e * t * inverse(slope))


def _lightest(channels: Channels) -> jax.Array:
    """The lightest mass, which sets the scale of all tolerances."""
    return jnp.min(jnp.array(jax.tree.leaves(channels)))


def _thresholds(block: Block, channels: Channels) -> jax.Array:
    return jnp.stack([channels[n].threshold for n in channel_numbers(block)])


def _adjugate(matrix: jax.Array) -> jax.Array:
    """det(matrix) · matrix⁻¹, from the minors, so that it stays finite where the matrix is singular."""
    size = len(matrix)
    if size == 1:
        return jnp.ones_like(matrix)
    others = np.array([np.delete(np.arange(size), n) for n in range(size)])
    minors = matrix[others[None, :, :, None], others[:, None, None, :]]  # (a, b) lacks row b and column a.
    return determinant(minors) * (-1.0) ** np.add.outer(np.arange(size), np.arange(size))


class Newton(NamedTuple):
    """The state of the search for one pole."""

    u: Array  # (channels,)
    residue: Array  # (waves, waves), at the point before the last step
    small_steps: Array  # how many in a row. The last ones settle the imaginary part of a narrow pole.
    steps: Array

    @classmethod
    def first(cls, block: Block, u: Array) -> "Newton":
        """The states of searches that start from the points u (..., channels)."""
        zeros = np.zeros(u.shape[:-1], int)
        waves = len(block.waves)
        return cls(u, residue=np.zeros((*zeros.shape, waves, waves), complex), small_steps=zeros, steps=zeros)

    @property
    def is_open(self) -> Array:
        """Whether the search goes on. A loop on the host asks this too."""
        u = self.u[..., 0]
        is_finite = u.__array_namespace__().isfinite(u)
        return (self.small_steps < 3) & (self.steps < _MAX_STEPS) & is_finite


def needed_energies(block: Block, channels: Channels, u: jax.Array) -> jax.Array:
    """The energies at which a step from the point u may ask for the block."""
    chart = _Chart(block, channels, u)
    return chart.energies(chart.coordinate(u))


def advance(block: Block, channels: Channels, state: Newton) -> Newton:
    """Take one of Newton's steps, in the chart around the present point."""
    scale = jnp.sqrt(_lightest(channels))
    chart = _Chart(block, channels, jnp.asarray(state.u))
    t = chart.coordinate(chart.centre)
    step, residue = chart.newton(t)
    small_steps = jnp.where(jnp.abs(step) < _SMALL_STEP * scale, state.small_steps + 1, 0)
    # A step is at most a quarter of the scale, so that a search stays near its start.
    step = step * jnp.minimum(1.0, scale / (4 * jnp.abs(step)))
    _, u = chart.point(t + step)
    return Newton(u, residue, small_steps, state.steps + 1)


def _below_axis(block: Block, channels: Channels, last: Newton) -> tuple[jax.Array, jax.Array]:
    """u and the residue of the pole on or below the real axis that a search has reached; u is NaN if there is none.

    A complex pole has a mirror image at the conjugate energy, with u → −u* and the conjugate residue.
    """
    is_on_axis = jnp.all(jnp.abs(last.u.real) < _ON_AXIS * jnp.sqrt(_lightest(channels)))
    noise = 1e-15 * jnp.max(_thresholds(block, channels)) if block.form.by_k else 0.0  # of a mean over a circle
    is_above_axis = jnp.mean(last.u.real * last.u.imag) > noise  # Im e = 2 Re u Im u
    # The factor −1 takes the mirror image, and 0 clears the rounding errors of a real pole.
    mirror = jnp.where(is_on_axis, 0.0, jnp.where(is_above_axis, -1.0, 1.0))
    u = jax.lax.complex(mirror * last.u.real, last.u.imag) * poison(last.small_steps > 1)
    return u, jax.lax.complex(last.residue.real, mirror * last.residue.imag)


@jax.custom_jvp
def _on_pole(chart: _Chart, residue: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The coordinate and residue of a chart's centre, which is a pole, as functions of the amplitude and masses."""
    return chart.coordinate(chart.centre), residue


@_on_pole.defjvp
@mixes_types
def _on_pole_jvp(primals: tuple[_Chart, jax.Array], tangents: tuple[_Chart, jax.Array]) -> tuple[tuple, tuple]:
    """f stays 0 on the pole, so dt = −df/f′. The residue changes with the chart, and with that shift of t."""
    chart, _ = primals
    chart_change, _ = tangents
    t, residue = _on_pole(*primals)
    _, f_change = jax.jvp(lambda chart: chart.evaluate(t)[0], (chart,), (chart_change,))
    shift = -f_change / chart.with_slope(t)[1]
    _, residue_change = jax.jvp(lambda chart, t: chart.newton(t)[1], (chart, t), (chart_change, shift))
    return (t, residue), (shift, residue_change)


class ReachedPole(NamedTuple):
    """The pole at the end of a search, or NaN."""

    e: jax.Array
    u: jax.Array  # (channels,)
    couplings: jax.Array  # (waves,): c in M → c cᵀ/(e² − s), up to a common sign


def reach(block: Block, channels: Channels, u: jax.Array) -> ReachedPole:
    """The pole that is reached from the point u, whatever its sheet. It is differentiable to any order."""
    fixed_block, fixed_channels, u = jax.lax.stop_gradient((block, channels, u))
    step = partial(advance, fixed_block, fixed_channels)
    last = jax.lax.while_loop(lambda state: state.is_open, step, Newton.first(block, u))
    return reached(block, channels, last)


def reached(block: Block, channels: Channels, last: Newton) -> ReachedPole:
    """The pole at the end of a search. Only its derivatives need the block's function."""
    u, residue = map(computed_once, _below_axis(block, jax.lax.stop_gradient(channels), last))
    chart = _Chart(block, channels, u)
    t, residue = _on_pole(chart, residue)
    e, q = chart.momenta(t)
    products = residue * m_factors(block, channels, e, q)  # c cᵀ
    # Any row of c cᵀ gives c. The largest has the most digits.
    strongest = jnp.argmax(jnp.abs(jnp.diag(products)))
    # An imaginary part within the rounding of the real one is set to 0.
    e = jax.lax.complex(e.real, jnp.where(e.imag > -1e-16 * e.real, 0.0, e.imag))
    _, u = chart.point(t)
    return ReachedPole(e, u, couplings=products[strongest] / jnp.sqrt(products[strongest, strongest]))


def point_on_sheet(block: Block, channels: Channels, e: Array, signs: Array) -> jax.Array:
    """u at an energy on or below the real axis, or at the mirror image of one above. Im u has these `signs`."""
    u = upper_root(jnp.asarray(e) + 0j - _thresholds(block, channels)) * signs
    # Below the axis, Re u and Im u have opposite signs.
    return jax.lax.complex(-signs * jnp.abs(u.real), u.imag)


def surface_point(block: Block, channels: Channels, e: complex, signs: Sequence[int]) -> np.ndarray:
    """`point_on_sheet` for concrete values, with nothing to compile."""
    thresholds = np.array([channels[n].threshold for n in channel_numbers(block)])
    root = np.sqrt(e + 0j - thresholds)
    return np.array(signs) * (-np.abs(root.real) + 1j * np.abs(root.imag))


def reduced_residue(block: Block, channels: Channels, e: Array, signs: Array) -> jax.Array:
    """g gᵀ with g = couplings/q*^l, over the block's waves; NaN if there is no pole at e."""
    u = point_on_sheet(block, channels, e, signs)
    chart = _Chart(block, channels, jax.lax.stop_gradient(u))
    root = root_xi(block, channels)
    step, residue = chart.newton(chart.coordinate(u))
    products = 8 * np.pi * e / np.outer(root, root) * residue
    is_pole = jnp.abs(step) < 1e-7 * jnp.abs(e) ** 0.5  # Newton's step is the distance to the pole.
    return products * poison(is_pole)
