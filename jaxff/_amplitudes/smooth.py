"""A, the real and smooth part of W_df, as coefficients of Lorentz structures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.currents import Current, VectorCurrent, form_factor, struck
from jaxff._amplitudes.elastic import Elastic
from jaxff._amplitudes.structures import BLOCKS, MAX_RANK, names, transverse
from jaxff._amplitudes.triangle_term import masses
from jaxff._functions import as_pytree
from jaxff._types import Number
from jaxff.loops._feynman import Bubble, smooth_bubble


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


class Coefficients(NamedTuple):
    """The coefficient of each structure that is present in A, by the kind of `Legs` that it takes."""

    dressed: dict[str, Number]
    contact: dict[str, Number]  # these terms of A are given without their factor K⁻¹ of the S wave


def _longitudinal(scattering: Elastic, particle: int, s_f: Number, s_i: Number) -> Coefficients:
    """The part of A that makes q·W_df = f(Q²) [M(s_f) − M(s_i)], and its like for P waves, at f = 1.

    q·𝒢 is a difference of bubbles, whose threshold singularities are those of M⁻¹. What is left is smooth.
    """
    m_struck, m_other = masses(scattering.channel, particle)

    def bubble(s: Number) -> Bubble:
        return smooth_bubble(s, m_struck, m_other, scattering.channel.m1)

    terms = Coefficients({}, {})
    if 0 in scattering.blocks:
        terms.dressed["SS:P"] = -_divided(lambda s: scattering.inverse_k(0, s) - bubble(s).scalar, s_f, s_i)
    if 1 in scattering.blocks:
        terms.dressed["PP:ee*P"] = _divided(lambda s: scattering.inverse_k(1, s) + 3 * bubble(s).metric, s_f, s_i)
        mixing = np.sqrt(3) if particle == 2 else -np.sqrt(3)
        for name, s in (("PS:f", s_i), ("SP:i", s_f)):
            terms.dressed[name] = -mixing * bubble(s).vector
            terms.contact[name] = mixing * (s + m_other**2 - m_struck**2) / (2 * s)
    return terms


def _add(total: dict[str, Number], factor: Number, parts: Mapping[str, Number]) -> None:
    for name, part in parts.items():
        total[name] = total.get(name, 0.0) + factor * part


def invariants(
    smooth: Smooth, scattering: Elastic, current: Current, s_f: Number, s_i: Number, Q2: Number
) -> Coefficients:
    every = Smooth.structures(current, conserved=smooth.conserved)
    valid = [name for name in every if set(BLOCKS[name[:2]]) <= set(scattering.blocks)]
    if smooth.conserved and scattering.lmax > 1:
        raise ValueError(f"conserved = True is built for S and P waves, but the amplitude has l = {scattering.lmax}")
    total = Coefficients({}, {})
    for name, c in smooth.coefficients.items():
        if name not in valid:
            raise ValueError(
                f"{name!r} is no structure for this current and these waves: choose from {', '.join(valid)}"
            )
        parts = transverse(s_f - s_i, Q2)[name] if smooth.conserved else {name: 1.0}
        _add(total.dressed, c(s_f, s_i, Q2) if callable(c) else c, parts)
    for particle in struck(current, scattering.channel.identical) if smooth.conserved else []:
        f, required = form_factor(current, particle, Q2), _longitudinal(scattering, particle, s_f, s_i)
        _add(total.dressed, f, required.dressed)
        _add(total.contact, f, required.contact)
    return total
