"""The numerator of G and 𝒢 with spin, as a product of polynomials in the spectator's momentum k:

    N = c_f c_i { ȳ_f [n_f Γ n_i ⊗ n₂] y_i − F1 [D_f U Z̄ (n_i ⊗ n₂) y_i + D_i ȳ_f (n_f ⊗ n₂) Z] }

The second part is the seagull of a conserved current. In subscripts, a and b are states, x and z the Dirac indices of
the struck particle, y and w those of the spectator, and m is the current's component.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import Kind, Vertex
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.hermitian import block_diagonal
from jaxff._geometry.kinematics import METRIC, dot
from jaxff._geometry.polynomials import integrated, times_linear
from jaxff._geometry.quadrature import gauss
from jaxff._geometry.spin import clebsch_gordan, multiplicity
from jaxff._geometry.spinors import LOWERED_GAMMA, Frame, frame_of, slash, velocity, wigner_rotations
from jaxff._geometry.tensors import harmonics_along
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Wave

_PATH = gauss(8, 0.0, 1.0)  # from P_i to P_f


@cache
def couplings(waves: tuple[Wave, ...], first: float, second: float) -> np.ndarray:
    """⟨l m_l; S μ|j m⟩ ⟨s1 σ1; s2 σ2|S μ⟩; shape (harmonics, states, σ1, σ2)."""
    harmonics = (max(wave.l for wave in waves) + 1) ** 2
    parts = []
    for wave in waves:
        own = np.zeros((harmonics, multiplicity(wave.j), multiplicity(first), multiplicity(second)))
        orbital, spins = clebsch_gordan(wave.l, wave.spin, wave.j), clebsch_gordan(first, second, wave.spin)
        own[wave.l**2 : (wave.l + 1) ** 2] = np.einsum("lsm,abs->lmab", orbital, spins)
        parts.append(own)
    return np.concatenate(parts, axis=1)


def spin_factor(s: Number, masses: Sequence[Number], spins: Sequence[float]) -> jax.Array:
    """c: the product of 1/√(ω* + m) over the particles of spin ½, on shell."""
    e = square_root(jnp.asarray(s))
    product = jnp.ones_like(e)
    for own, other, spin in zip(masses, masses[::-1], spins, strict=True):
        if spin:
            product = product / square_root((s + own**2 - other**2) / (2 * e) + own)
    return product


def _propagator(p: Array, sign: int, mass: Number, spin: float) -> jax.Array:
    """n of the momentum p + sign · k, as a polynomial of degree 1; a constant 1 for spin 0."""
    if not spin:
        return jnp.eye(5, 1)[..., None]
    return jnp.concatenate([(slash(p) + mass * np.eye(4))[None], sign * LOWERED_GAMMA])


class End(NamedTuple):
    """The final or the initial state of a diagram."""

    kind: Kind
    waves: tuple[Wave, ...]
    p: Array
    mass: Number  # of the struck particle
    spectator: Number

    @property
    def c(self) -> jax.Array:
        return spin_factor(dot(self.p, self.p), (self.mass, self.spectator), (self.kind.struck, self.kind.spectator))

    @property
    def denominator(self) -> jax.Array:
        """D = a − 2P·k."""
        a = dot(self.p, self.p) + (self.spectator - self.mass) * (self.spectator + self.mass)
        return jnp.concatenate([a[None], -2 * self.p * METRIC])

    @property
    def n(self) -> jax.Array:
        return _propagator(self.p, -1, self.mass, self.kind.struck)

    def y(self, frame: Frame, *, adjoint: bool) -> jax.Array:
        """The vertex of each state in that frame; shape (monomials, states, struck, spectator)."""
        spins = self.kind.struck, self.kind.spectator
        harmonics = harmonics_along(frame.axes, max(wave.l for wave in self.waves), conjugate=adjoint)
        first, second = ((frame.u_bar.T if adjoint else frame.u) if spin else np.ones((1, 1)) for spin in spins)
        in_spins = jnp.tensordot(harmonics.T, couplings(self.waves, *spins), 1)
        return jnp.einsum("Mast,xs,yt->Maxy", in_spins, first, second)

    def seagull(self, p_f: Array, p_i: Array, *, adjoint: bool) -> jax.Array:
        """Z^μ, for which q·Z = y_f U − y_i; shape (monomials, μ, states, struck, spectator)."""
        start = frame_of(p_i)

        def slopes(t: Array) -> jax.Array:
            p = p_i + t * (p_f - p_i)
            here = start.boosted(velocity(p))

            def vertex(p: jax.Array) -> jax.Array:
                return self.y(here.boosted(velocity(p)), adjoint=adjoint)

            return jax.vmap(lambda step: jax.jvp(vertex, (p,), (step,))[1], out_axes=1)(np.diag(METRIC).astype(p.dtype))

        return jnp.tensordot(_PATH[1], jax.vmap(slopes)(_PATH[0]), 1)


class Diagram(NamedTuple):
    final: End
    initial: End
    vertex: Vertex
    has_seagull: bool

    @classmethod
    def of(cls, kind: Kind, p_f: Array, p_i: Array, vertex: Vertex, has_seagull: bool) -> "Diagram":
        m_f, m_i, spectator = vertex.masses
        return cls(
            End(kind, kind.final, p_f, m_f, spectator),
            End(kind, kind.initial, p_i, m_i, spectator),
            vertex,
            has_seagull,
        )

    def _outgoing(self) -> jax.Array:
        """c_f [ȳ_f n_f Γ − F1 D_f U Z̄]; shape (monomials, m, a, x, y)."""
        final = self.final
        gamma = self.vertex.gamma
        # For spin ½ only n depends on k, and for spin 0 only Γ does.
        n_gamma = jnp.einsum("Lxw,mwz->Lmxz", final.n, gamma[0]) if final.kind.struck else gamma
        total = times_linear("mxz,axy->mazy", n_gamma, final.y(frame_of(final.p), adjoint=True))
        if self.has_seagull:
            rotations = wigner_rotations(final.p, self.initial.p, max(wave.j for wave in final.waves))
            u = block_diagonal([rotations[wave.j] for wave in final.waves])
            z_bar = jnp.einsum("ab,Mmbxy->Mmaxy", u, final.seagull(final.p, self.initial.p, adjoint=True))
            total -= times_linear(",maxy->maxy", self.vertex.charge * final.denominator, z_bar)
        return final.c * total

    def _incoming_seagull(self) -> jax.Array:
        """F1 D_i Z."""
        z = self.initial.seagull(self.final.p, self.initial.p, adjoint=False)
        return times_linear(",mbxy->mbxy", self.vertex.charge * self.initial.denominator, z)

    def applied(self, moments: Array) -> jax.Array:
        """A loop with the numerator N, from its value for each monomial of k; shape (m, a, b)."""
        final, initial = self.final, self.initial
        kind = final.kind
        n_2 = _propagator(jnp.zeros(4), 1, final.spectator, kind.spectator)
        right = initial.y(frame_of(initial.p), adjoint=False)
        if kind.struck:
            right = times_linear("xz,bzy->bxy", initial.n, right)
        if kind.spectator:
            right = times_linear("yw,bxw->bxy", n_2, right)
        total = integrated("maxy,bxy->mab", self._outgoing(), moments, right)
        if self.has_seagull:
            left = final.y(frame_of(final.p), adjoint=True)
            if kind.struck:
                left = times_linear("xz,axy->azy", final.n, left)
            if kind.spectator:
                left = times_linear("yw,axy->axw", n_2, left)
            total -= final.c * integrated("mbxy,axy->mab", self._incoming_seagull(), moments, left)
        return initial.c * total
