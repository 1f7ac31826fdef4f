"""The numerator of G and 𝒢 with spin, as a product of polynomials in the spectator's momentum k:

    N = c_f c_i { ȳ_f [n_f Γ n_i ⊗ n₂] y_i − F1 [D_f U Z̄ (n_i ⊗ n₂) y_i + D_i ȳ_f (n_f ⊗ n₂) Z] }

y is the vertex that turns a state |l S j m⟩ into two particles, n the numerator of a propagator, D = (P − k)² − m² the
struck particle's denominator, Γ the current's vertex, and c normalises the spinors. The second part is the seagull of a
conserved current. It is needed because y depends on the total momentum, so that a current which changes that momentum
also couples to y. U is the Wigner rotation from P_i to P_f, and Z is defined by q·Z = y_f U − y_i.

N itself would have many coefficients, and is never formed. It is kept as a final polynomial times an initial one, and
`integrated` sets the moments of k between the two.

In subscripts, M and L are monomials, a and b are states, x and z the Dirac indices of the struck particle, y and w
those of the spectator, s and t their spin projections, and m is the current's component. For spin 0 a Dirac index has
the length 1.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import DiagramKind, Vertex
from jaxff._geometry.arithmetic import contraction, square_root
from jaxff._geometry.hermitian import block_diagonal
from jaxff._geometry.kinematics import METRIC, dot
from jaxff._geometry.polynomials import integrated, times_linear
from jaxff._geometry.quadrature import gauss
from jaxff._geometry.spin import clebsch_gordan, multiplicity
from jaxff._geometry.spinors import LOWERED_GAMMA, RestFrame, frame_of, slash, velocity, wigner_rotations
from jaxff._geometry.tensors import harmonics_along
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Wave

_PATH_NODES, _PATH_WEIGHTS = gauss(8, 0.0, 1.0)  # for the seagull's integral along the straight path from P_i to P_f


@cache
def couplings(waves: tuple[Wave, ...], first: float, second: float) -> np.ndarray:
    """Σ_μ ⟨l m_l; S μ|j m⟩ ⟨s1 σ1; s2 σ2|S μ⟩ for the spins `first` and `second`; shape (harmonics, states, σ1, σ2).

    The harmonics are all (l, m_l) up to the highest l, and the states are the m of each wave in turn.
    """
    harmonics = (max(wave.l for wave in waves) + 1) ** 2
    by_wave = []
    for wave in waves:
        to_j = clebsch_gordan(wave.l, wave.spin, wave.j)
        to_total_spin = clebsch_gordan(first, second, wave.spin)
        block = np.zeros((harmonics, multiplicity(wave.j), multiplicity(first), multiplicity(second)))
        block[wave.l**2 : (wave.l + 1) ** 2] = np.einsum("lsm,abs->lmab", to_j, to_total_spin)
        by_wave.append(block)
    return np.concatenate(by_wave, axis=1)


def spin_factor(s: Number, masses: Sequence[Number], spins: Sequence[float]) -> jax.Array:
    """c: the product of 1/√(ω* + m) over the particles of spin ½, on shell.

    A propagator's numerator acting on a spinor at rest gives the moving spinor times √(ω* + m), which this cancels.
    """
    e = square_root(jnp.asarray(s))
    product = jnp.ones_like(e)
    for mass, other_mass, spin in zip(masses, masses[::-1], spins, strict=True):
        if spin:
            omega = (s + mass**2 - other_mass**2) / (2 * e)
            product = product / square_root(omega + mass)
    return product


def _propagator(p: Array, sign: int, mass: Number, spin: float) -> jax.Array:
    """n = (p + sign · k)·γ + mass, or 1 for spin 0, as a polynomial of degree 1; shape (5, Dirac, Dirac)."""
    if not spin:
        return jnp.eye(5, 1)[..., None]
    return jnp.concatenate([(slash(p) + mass * np.eye(4))[None], sign * LOWERED_GAMMA])


class DiagramEnd(NamedTuple):
    """The final or the initial state of a diagram."""

    kind: DiagramKind
    waves: tuple[Wave, ...]
    p: Array  # the total momentum
    mass: Number  # of the struck particle
    spectator_mass: Number

    @property
    def c(self) -> jax.Array:
        masses = self.mass, self.spectator_mass
        return spin_factor(dot(self.p, self.p), masses, (self.kind.struck, self.kind.spectator))

    @property
    def denominator(self) -> jax.Array:
        """D = a − 2P·k with a = s + m2² − m², which is (P − k)² − m² on the spectator's shell; shape (5,)."""
        a = dot(self.p, self.p) + (self.spectator_mass - self.mass) * (self.spectator_mass + self.mass)
        return jnp.concatenate([a[None], -2 * self.p * METRIC])

    @property
    def n(self) -> jax.Array:
        """The numerator of the struck particle's propagator, at the momentum P − k."""
        return _propagator(self.p, -1, self.mass, self.kind.struck)

    def y(self, frame: RestFrame, *, adjoint: bool) -> jax.Array:
        """The vertex y, or ȳ, of each state in that frame; shape (monomials, states, struck, spectator).

        y = Σ couplings · √(4π) k*^l Y_lm(k̂*) u_σ1 u_σ2, with the frame's spinors at rest, and with k* in its axes.
        """

        def spinors(spin: float) -> Array:
            if not spin:
                return np.ones((1, 1))
            return frame.u_bar.T if adjoint else frame.u

        harmonics = harmonics_along(frame.axes, max(wave.l for wave in self.waves), conjugate=adjoint)
        struck, spectator = spinors(self.kind.struck), spinors(self.kind.spectator)
        in_spins = jnp.tensordot(harmonics.T, couplings(self.waves, self.kind.struck, self.kind.spectator), 1)
        return contraction("Mast,xs,yt->Maxy", in_spins, struck, spectator)

    def seagull(self, p_f: Array, p_i: Array, *, adjoint: bool) -> jax.Array:
        """Z^μ = ∫₀¹ dt ∂y/∂P_μ at P = P_i + t q; shape (monomials, μ, states, struck, spectator).

        The frame is carried along by pure boosts. So q·Z is the whole change of y along the path, y_f U − y_i.
        """
        start = frame_of(p_i)

        def gradient_at(t: Array) -> jax.Array:
            p = p_i + t * (p_f - p_i)
            frame = start.boosted(velocity(p))

            def y_nearby(p: jax.Array) -> jax.Array:
                return self.y(frame.boosted(velocity(p)), adjoint=adjoint)

            def slope_along(direction: Array) -> jax.Array:
                return jax.jvp(y_nearby, (p,), (direction,))[1]

            directions = np.diag(METRIC).astype(p.dtype)  # The metric raises the index of the derivative.
            return jax.vmap(slope_along, out_axes=1)(directions)

        return jnp.tensordot(_PATH_WEIGHTS, jax.vmap(gradient_at)(_PATH_NODES), 1)


class Diagram(NamedTuple):
    """One triangle diagram at one pair of momenta."""

    final: DiagramEnd
    initial: DiagramEnd
    vertex: Vertex
    has_seagull: bool

    @classmethod
    def of(cls, kind: DiagramKind, p_f: Array, p_i: Array, vertex: Vertex, has_seagull: bool) -> "Diagram":
        m_f, m_i, spectator_mass = vertex.masses
        final = DiagramEnd(kind, kind.final, p_f, m_f, spectator_mass)
        initial = DiagramEnd(kind, kind.initial, p_i, m_i, spectator_mass)
        return cls(final, initial, vertex, has_seagull)

    def _outgoing(self) -> jax.Array:
        """c_f [ȳ_f n_f Γ − F1 D_f U Z̄]: all that multiplies (n_i ⊗ n₂) y_i; shape (monomials, m, a, x, y)."""
        final = self.final
        gamma = self.vertex.gamma
        # For spin ½ only n depends on k, and for spin 0 only Γ does. Either way their product has degree 1.
        n_gamma = jnp.einsum("Lxw,mwz->Lmxz", final.n, gamma[0]) if final.kind.struck else gamma
        y_bar = final.y(frame_of(final.p), adjoint=True)
        total = times_linear("mxz,axy->mazy", n_gamma, y_bar)
        if self.has_seagull:
            rotations = wigner_rotations(final.p, self.initial.p, max(wave.j for wave in final.waves))
            u = block_diagonal([rotations[wave.j] for wave in final.waves])
            z_bar = final.seagull(final.p, self.initial.p, adjoint=True)
            u_z_bar = jnp.einsum("ab,Mmbxy->Mmaxy", u, z_bar)
            total -= times_linear(",maxy->maxy", self.vertex.charge * final.denominator, u_z_bar)
        return final.c * total

    def _incoming_seagull(self) -> jax.Array:
        """F1 D_i Z, which ȳ_f (n_f ⊗ n₂) multiplies; shape (monomials, m, b, x, y)."""
        z = self.initial.seagull(self.final.p, self.initial.p, adjoint=False)
        return times_linear(",mbxy->mbxy", self.vertex.charge * self.initial.denominator, z)

    def applied(self, moments: Array) -> jax.Array:
        """A loop with the numerator N, from its value for each monomial of k; shape (m, a, b)."""
        final, initial = self.final, self.initial
        kind = final.kind
        n_2 = _propagator(jnp.zeros(4), 1, final.spectator_mass, kind.spectator)

        # (n_i ⊗ n₂) y_i. A factor of 1, for spin 0, is skipped so that it does not raise the degree.
        incoming = initial.y(frame_of(initial.p), adjoint=False)
        if kind.struck:
            incoming = times_linear("xz,bzy->bxy", initial.n, incoming)
        if kind.spectator:
            incoming = times_linear("yw,bxw->bxy", n_2, incoming)
        total = integrated("maxy,bxy->mab", self._outgoing(), moments, incoming)

        if self.has_seagull:
            # The last term of N: −ȳ_f (n_f ⊗ n₂) F1 D_i Z.
            outgoing = final.y(frame_of(final.p), adjoint=True)
            if kind.struck:
                outgoing = times_linear("xz,axy->azy", final.n, outgoing)
            if kind.spectator:
                outgoing = times_linear("yw,axy->axw", n_2, outgoing)
            total -= final.c * integrated("mbxy,axy->mab", self._incoming_seagull(), moments, outgoing)
        return initial.c * total
