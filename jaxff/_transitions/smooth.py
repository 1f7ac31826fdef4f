"""A, the real and smooth part of W_df, as coefficients of Lorentz structures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._functions import as_pytree
from jaxff._geometry.kinematics import momentum_squared
from jaxff._spectrum.amplitude import Amplitude
from jaxff._transitions.currents import Current, VectorCurrent, struck
from jaxff._transitions.loop_terms import masses
from jaxff._transitions.structures import BLOCKS, MAX_RANK, names, transverse
from jaxff.loops._feynman import smooth_bubble


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Polynomial:
    """Σ c (σ − s0)^a δ^b (Q²)^n over terms {(a, b, n): c}, with σ = (s_f + s_i)/2 and δ = s_f − s_i.

    Time reversal makes a coefficient within one wave either even or odd in δ.
    """

    terms: dict[tuple[int, int, int], Any]
    s0: float = field(default=0.0, metadata={"static": True})

    def __call__(self, s_f: Any, s_i: Any, Q2: Any) -> Any:
        return sum(
            c * ((s_f + s_i) / 2 - self.s0) ** a * (s_f - s_i) ** b * Q2**n for (a, b, n), c in self.terms.items()
        )


@jax.tree_util.register_pytree_node_class
class Smooth:
    """A without its barrier factors: a sum of Lorentz structures, each times a number or a function of (s_f, s_i, Q²).

    `Smooth.structures(current)` lists the names; those left out are 0. With `conserved`, for a VectorCurrent, the part
    of A that the Ward identity fixes is supplied, and the names are those of the transverse structures.
    """

    def __init__(self, coefficients: Mapping[str, Any] | None = None, *, conserved: bool = False) -> None:
        given = dict(coefficients or {})
        self.coefficients = {name: as_pytree(name, c) if callable(c) else c for name, c in given.items()}
        self.conserved = bool(conserved)

    @staticmethod
    def structures(current: Current, *, conserved: bool = False) -> tuple[str, ...]:
        if conserved and not isinstance(current, VectorCurrent):
            raise ValueError("conserved = True needs a VectorCurrent: no other Ward identity is built in")
        if current.rank > MAX_RANK:
            raise ValueError(f"rank = {current.rank} has no ready decomposition: give A as a function of (P_f, P_i)")
        return tuple(transverse(0, 0)) if conserved else names(current.rank, current.traceless)

    def tree_flatten(self) -> tuple[Any, bool]:
        return (self.coefficients,), self.conserved

    @classmethod
    def tree_unflatten(cls, conserved: bool, leaves: Any) -> "Smooth":
        smooth = object.__new__(cls)
        smooth.coefficients, smooth.conserved = leaves[0], conserved
        return smooth


def _divided(function: Callable[[Any], Any], s_f: Any, s_i: Any) -> jax.Array:
    """[h(s_f) − h(s_i)]/(s_f − s_i), smooth through s_f = s_i."""
    gap = s_f - s_i
    near = jnp.abs(gap) < 1e-4 * jnp.abs(s_f)
    points = jnp.stack([(s_f + s_i + side * gap / np.sqrt(3)) / 2 for side in (1, -1)])
    slope = jax.jvp(function, (points,), (jnp.ones_like(points),))[1].mean(axis=0)
    return jnp.where(near, slope, (function(s_f) - function(s_i)) / jnp.where(near, 1.0, gap))


def _longitudinal(box: Box, amplitude: Amplitude, particle: int, s_f: Any, s_i: Any) -> dict[str, Any]:
    """The part of A that makes q·W_df = f(Q²) [M(s_f) − M(s_i)], and its like for P waves, at f = 1.

    q·𝒢 is a difference of bubbles, whose threshold singularities are those of M⁻¹. What is left is smooth.
    If the S wave does not interact, the mixing terms hold its M⁻¹, which diverges: they are given times M instead.
    """
    m_struck, m_other = masses(box, particle)

    def inverse(l: int, s: Any) -> Any:
        e = jnp.sqrt(s)
        return amplitude.waves[l](e, momentum_squared(e, box.m1, box.m2)) / (8 * np.pi * e)

    def bubble(s: Any) -> tuple[jax.Array, ...]:
        return smooth_bubble(s, m_struck, m_other, box.m1)

    def mixing(s: Any) -> jax.Array:
        share = (s + m_other**2 - m_struck**2) / (2 * s)
        value = share * inverse(0, s) - bubble(s)[1] if 0 in amplitude.waves else share
        return (np.sqrt(3) if particle == 2 else -np.sqrt(3)) * value

    terms = {}
    if 0 in amplitude.waves:
        terms["SS:P"] = -_divided(lambda s: inverse(0, s) - bubble(s)[0], s_f, s_i)
    if 1 in amplitude.waves:
        terms["PP:ee*P"] = _divided(lambda s: inverse(1, s) + 3 * bubble(s)[2], s_f, s_i)
        terms |= {"PS:f": mixing(s_i), "SP:i": mixing(s_f)}
    return terms


def invariants(
    smooth: Smooth, box: Box, amplitude: Amplitude, current: Current, s_f: Any, s_i: Any, Q2: Any
) -> dict[str, Any]:
    """The coefficient of each of `names` that is present in A."""
    valid = [
        n for n in Smooth.structures(current, conserved=smooth.conserved) if set(BLOCKS[n[:2]]) <= set(amplitude.waves)
    ]
    if smooth.conserved and amplitude.lmax > 1:
        raise ValueError(f"conserved = True is built for S and P waves, but the amplitude has l = {amplitude.lmax}")
    terms: list[tuple[Any, dict[str, Any]]] = []
    for name, c in smooth.coefficients.items():
        if name not in valid:
            raise ValueError(
                f"{name!r} is no structure for this current and these waves: choose from {', '.join(valid)}"
            )
        terms.append(
            (
                c(s_f, s_i, Q2) if callable(c) else c,
                transverse(s_f - s_i, Q2)[name] if smooth.conserved else {name: 1.0},
            )
        )
    for particle in struck(current, box.identical) if smooth.conserved else []:
        terms.append((current.form_factors[particle - 1][0](Q2), _longitudinal(box, amplitude, particle, s_f, s_i)))  # type: ignore[misc]
    total: dict[str, Any] = {}
    for factor, parts in terms:
        for name, part in parts.items():
            total[name] = total.get(name, 0.0) + factor * part
    return total
