"""The on-shell form of W_df (Briceño, Jackura, Ortega-Gama and Sherman, arXiv:2012.13338)."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxff._amplitudes.amplitude import Amplitude
from jaxff._amplitudes.channels import Particles
from jaxff._amplitudes.currents import Current
from jaxff._amplitudes.elastic import elastic
from jaxff._amplitudes.smooth import Smooth, invariants
from jaxff._amplitudes.structures import tensor
from jaxff._amplitudes.transition import Pair, WDf, evaluated, pair, sandwich
from jaxff._amplitudes.triangle_term import triangle_term
from jaxff._checks import four_vectors, numbers
from jaxff._functions import as_pytree
from jaxff._geometry.kinematics import four_vector
from jaxff._types import Number, Numbers
from jaxff.loops._triangle import check_sheets


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnShell:
    """W_df = M [A + Σ f·𝒢] M, as the function of (P_f, P_i) that `matrix_element` takes.

    𝒢 is the covariant triangle with the numerators of G, in MS-bar at the scale m1, and holds every singularity
    besides those of M. A is real and smooth. `smooth` gives q*_f^ℓf A q*_i^ℓi, as a `Smooth` or as any function of
    (P_f, P_i). Only the box's particles matter, not its size.
    """

    box: Particles
    amplitude: Amplitude
    current: Current
    smooth: Smooth | WDf = field(default_factory=Smooth)

    def __post_init__(self) -> None:
        if callable(self.smooth):
            object.__setattr__(self, "smooth", as_pytree("smooth", self.smooth))

    def __call__(self, p_f: Numbers, p_i: Numbers) -> jax.Array:
        """W_df at one pair of four-vectors; shape (4,)*rank + (n, n)."""
        return self._dressed(pair(*four_vectors(p_f, p_i)), (1, 1))

    def continued(self, s_f: Numbers, s_i: Numbers, Q2: Numbers, *, sheets: tuple[int, int] = (1, 1)) -> jax.Array:
        """W_df at one complex s_f and s_i, each on sheet 1 or 2, and real Q²; shape (4,)*rank + (n, n).

        The frame has P_f + P_i at rest and P_f along +z: for s_f = s_i, the Breit frame. Sheet 2, from below, joins
        the physical amplitude where Q² is smaller than at the triangle singularity, and is analytic in Q² from there.
        """
        return self._dressed(breit(s_f, s_i, Q2), check_sheets(sheets))

    def _terms(self, kinematics: Pair, sheets: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
        """A + Σ f·𝒢 without barrier factors: the part between dressed `Legs`, and that between contact ones."""
        scattering, current = elastic(self.box, self.amplitude), self.current
        loop = triangle_term(scattering.channel, current, kinematics, scattering.lmax, sheets)
        nothing = jnp.zeros_like(loop)
        if not isinstance(self.smooth, Smooth):
            return loop + evaluated(self.smooth, kinematics, current.rank, scattering.lmax, "smooth"), nothing

        def combined(coefficients: dict[str, Number]) -> jax.Array:
            terms = (
                c * tensor(name, kinematics, scattering.lmax, current.traceless) for name, c in coefficients.items()
            )
            return jnp.asarray(sum(terms, nothing))

        smooth = invariants(self.smooth, scattering, current, kinematics.s_f, kinematics.s_i, kinematics.Q2)
        return combined(smooth.dressed) + loop, combined(smooth.contact)

    def _amputated(self, kinematics: Pair, sheets: tuple[int, int]) -> jax.Array:
        """What multiplies a double pole in one wave."""
        return self._terms(kinematics, sheets)[0]

    def _dressed(self, kinematics: Pair, sheets: tuple[int, int]) -> jax.Array:
        scattering, rank = elastic(self.box, self.amplitude), self.current.rank
        final = scattering.legs(jnp.sqrt(kinematics.s_f), sheets[0])
        initial = scattering.legs(jnp.sqrt(kinematics.s_i), sheets[1])
        dressed, contact = self._terms(kinematics, sheets)
        return sandwich(final.dressed, dressed, initial.dressed, rank) + sandwich(
            final.contact, contact, initial.contact, rank
        )


def breit(s_f: Numbers, s_i: Numbers, Q2: Numbers) -> Pair:
    s_f, s_i = (jnp.asarray(numbers(name, s, allow_complex=True)) + 0j for name, s in (("s_f", s_f), ("s_i", s_i)))
    Q2 = jnp.asarray(numbers("Q2", Q2))
    if s_f.ndim or s_i.ndim or Q2.ndim:
        raise ValueError("s_f, s_i and Q2 must be single numbers: use jax.vmap for several")
    total = jnp.sqrt(2 * (s_f + s_i) + Q2)
    gap = (s_f - s_i) / total
    along = jnp.sqrt(Q2 + gap**2) / 2 * jnp.array([0.0, 0.0, 1.0])
    return Pair(four_vector((total + gap) / 2, along), four_vector((total - gap) / 2, -along), s_f, s_i, Q2)
