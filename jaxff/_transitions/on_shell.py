"""The on-shell form of W_df (Briceño, Jackura, Ortega-Gama and Sherman, arXiv:2012.13338)."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import four_vectors, numbers
from jaxff._finite_volume.box import Box
from jaxff._functions import as_pytree
from jaxff._geometry.kinematics import four_vector
from jaxff._spectrum.amplitude import Amplitude
from jaxff._transitions.currents import Current
from jaxff._transitions.elements import evaluated
from jaxff._transitions.loop_terms import Pair, legs, pair, sandwich, triangle_term
from jaxff._transitions.smooth import Smooth, invariants
from jaxff._transitions.structures import tensor
from jaxff.loops._triangle import check_sheets


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnShell:
    """W_df = M [A + Σ f·𝒢] M, as the function of (P_f, P_i) that `matrix_element` takes.

    𝒢 is the covariant triangle with the numerators of G, in MS-bar at the scale m1, and holds every singularity
    besides those of M. A is real and smooth. `smooth` gives q*_f^ℓf A q*_i^ℓi, as a `Smooth` or as any function of
    (P_f, P_i). Only the box's particles matter, not its size.
    """

    box: Box
    amplitude: Amplitude
    current: Current
    smooth: Any = field(default_factory=Smooth)

    def __post_init__(self) -> None:
        if callable(self.smooth):
            object.__setattr__(self, "smooth", as_pytree("smooth", self.smooth))

    def __call__(self, p_f: Any, p_i: Any) -> jax.Array:
        """W_df at one pair of four-vectors; shape (4,)*rank + (n, n)."""
        return self._dressed(pair(*four_vectors(p_f, p_i)), (1, 1))

    def continued(self, s_f: Any, s_i: Any, Q2: Any, *, sheets: tuple[int, int] = (1, 1)) -> jax.Array:
        """W_df at one complex s_f and s_i, each on sheet 1 or 2, and real Q²; shape (4,)*rank + (n, n).

        The frame has P_f + P_i at rest and P_f along +z: for s_f = s_i, the Breit frame. Sheet 2, from below, joins
        the physical amplitude where Q² is smaller than at the triangle singularity, and is analytic in Q² from there.
        """
        return self._dressed(breit(s_f, s_i, Q2), check_sheets(sheets))

    def _terms(self, kinematics: Pair, sheets: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
        """A and Σ f·𝒢, without barrier factors."""
        lmax, current = self.amplitude.lmax, self.current
        loop = triangle_term(self.box, current, kinematics, lmax, sheets)
        if not isinstance(self.smooth, Smooth):
            return evaluated(self.smooth, kinematics, current.rank, lmax, "smooth"), loop
        terms = invariants(self.smooth, self.box, self.amplitude, current, *kinematics[2:]).items()
        return sum(
            (c * tensor(name, kinematics, lmax, current.traceless) for name, c in terms), jnp.zeros_like(loop)
        ), loop

    def _amputated(self, kinematics: Pair, sheets: tuple[int, int]) -> jax.Array:
        return jnp.add(*self._terms(kinematics, sheets))

    def _dressed(self, kinematics: Pair, sheets: tuple[int, int]) -> jax.Array:
        f, i = (legs(self.box, self.amplitude, jnp.sqrt(s), n) for s, n in zip(kinematics[2:4], sheets, strict=True))
        (smooth, loop), rank = self._terms(kinematics, sheets), self.current.rank
        # A Smooth holds the M of an S wave that does not interact.
        own = (np.arange(len(f)) == 0) * (isinstance(self.smooth, Smooth) and 0 not in self.amplitude.waves)
        return sandwich(f + own, smooth, i + own, rank) + sandwich(f, loop, i, rank)


def breit(s_f: Any, s_i: Any, Q2: Any) -> Pair:
    s_f, s_i = (jnp.asarray(numbers(name, s, allow_complex=True)) + 0j for name, s in (("s_f", s_f), ("s_i", s_i)))
    Q2 = jnp.asarray(numbers("Q2", Q2))
    if s_f.ndim or s_i.ndim or Q2.ndim:
        raise ValueError("s_f, s_i and Q2 must be single numbers: use jax.vmap for several")
    total = jnp.sqrt(2 * (s_f + s_i) + Q2)
    gap = (s_f - s_i) / total
    along = jnp.sqrt(Q2 + gap**2) / 2 * jnp.array([0.0, 0.0, 1.0])
    return Pair(four_vector((total + gap) / 2, along), four_vector((total - gap) / 2, -along), s_f, s_i, Q2)
