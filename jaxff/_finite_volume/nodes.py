"""Nodes and weights for a sum minus its integral. They do not depend on the energies. Units are 2π/L.

    [V⁻¹ Σ_k − ∫d³k/(2π)³] f(k)/2ω = Σ_nodes w f(k) − (the singular part)

Beyond its poles f is smooth, and there the sum and the integral agree up to exponentially small terms. So both may be
multiplied by a smooth window H(|k|) that is 1 out to the furthest pole (`resolution.Window`). With K₀ the middle of
the window's fall, H = [H − θ(K₀ − |k|)] + θ(K₀ − |k|), and there are three kinds of nodes:

1. The *lattice* gives the sum, with weights H/(2ωV), in the volume V = vL³.
2. The *shells* give the integral of the first term, which has no pole where it is not zero: a Gauss rule in |k| on
   either side of K₀, times a rule on the sphere.
3. The *arc* gives the integral over the ball |k| < K₀, which holds the poles. With |k| = m2 sinh η and ω = m2 cosh η,
   d³k/2ω = ½ k² dη dΩ. The path is moved from the real axis to η = η₀ sin t + i h cos t, for 0 ≤ t ≤ π/2, which stays
   far from every pole, and is averaged with its complex conjugate. It has the same rule on the sphere.

The arc ends at η = ih and not at 0. But after the average over directions the integrand is even in η, so the piece from
ih to 0 cancels against that of the conjugate path. The arc and its conjugate lie on either side of the real axis, so
one of them has swept over each pole of f on its way there. Half the residues of those poles are therefore missing. They
are the singular part, which the caller subtracts, and which `loops/_singular.py` writes as one Feynman integral.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from jaxff._finite_volume.lattice import SMALLER_RANGE, ball, orbits, padded, with_zeros
from jaxff._finite_volume.leg import on_shell
from jaxff._finite_volume.resolution import Resolution
from jaxff._geometry.extended import (
    PI,
    Extended,
    arcsinh,
    complex_of,
    extended,
    like,
    sin_cos,
    sinh_cosh,
)
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import axes_along
from jaxff._geometry.quadrature import half_gauss, sphere
from jaxff._geometry.tensors import monomials, static_monomials
from jaxff._runtime.devices import bucket, capacity, filled, room_for
from jaxff._runtime.types import Array, Number

MEASURE = 1 / (2 * (2 * np.pi) ** 3)  # Both 1/(2ωL³) and 1/(2π)³2ω are MEASURE/ω, since L = 2π in these units.
MAX_ENTRIES = 10**8  # of the table of classes and monomials
_PARALLEL = 1e-15  # the angle below which two momenta differ in direction by rounding alone
_MOMENTA_AT_A_TIME = 20000  # This bounds the memory that their monomials take.


class Points(NamedTuple):
    """Classes of lattice momenta, or of directions, n.

    The denominators depend on n only through n² and n·d. So the points that agree in these are one class, whose
    numerators are added up beforehand.
    """

    keys: Array  # (classes, 1 + frames): n², and n·d for each frame
    weights: Array  # (classes, spatial monomials): the weighted sum of each monomial of n over the class

    def widened(self, size: int) -> "Points":
        """These classes, padded to `size` with some that add nothing."""
        return Points(*padded(self.keys, self.weights, size))


def padded_rule(nodes: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """A quadrature rule, padded to `size` with copies of its last node that have no weight."""
    return jax.tree.map(lambda part: filled(np.asarray(part), size), nodes), with_zeros(weights, size)


class Radii(NamedTuple):
    """The radial nodes of an integral, for one value of m2. Those of the arc are complex."""

    k: jax.Array  # |k|
    omega: jax.Array
    kinetic: jax.Array  # ω − m2
    weight: jax.Array  # in −∫d³k/(2π)³2ω. It is to multiply an average over directions.


class Radial(NamedTuple):
    """The radial rules of the integral. They take m2 as an argument, since it may be traced."""

    middle: Number  # K₀, the radius of the ball
    height: Number  # h, of the arc
    t: Array  # the nodes on the arc
    t_weights: Array
    k: Array  # the radii of the shells
    k_weights: Array  # They include the factor H − θ(K₀ − |k|).

    def widened(self, shells: int, arc: int) -> "Radial":
        """These rules, padded to the given numbers of nodes."""
        t, t_weights = padded_rule(self.t, self.t_weights, arc)
        k, k_weights = padded_rule(self.k, self.k_weights, shells)
        return Radial(self.middle, self.height, t, t_weights, k, k_weights)

    def as_extended(self) -> "Radial":
        return Radial(self.middle, self.height, *map(extended, (self.t, self.t_weights, self.k, self.k_weights)))

    def shells(self, m2: Number) -> Radii:
        """The shells, in the precision of the rules."""
        k, pi, m2 = (like(self.k, x) for x in (self.k, PI, m2))
        omega, kinetic = on_shell(k**2, m2)
        return Radii(k, omega, kinetic, -4 * pi * MEASURE * k**2 * self.k_weights / omega)

    def arc(self, m2: Number, *, real: bool = False) -> Radii:
        """The nodes of the ball. They are complex, and a sum needs its real part taken.

        With `real`, the path stays on the real axis from 0 to η₀, for an integrand that has no pole there.
        """
        pi, m2 = like(self.t, PI), like(self.t, m2)
        eta0 = arcsinh(self.middle / m2)
        if real:
            eta = eta0 * self.t * (2 / pi)
            deta_dt = eta0 * (2 / pi)
        else:
            sin, cos = sin_cos(self.t)
            eta = complex_of(eta0 * sin, self.height * cos)
            deta_dt = complex_of(eta0 * cos, -self.height * sin)
        sinh, cosh = sinh_cosh(eta / 2)
        k = 2 * m2 * sinh * cosh
        kinetic = 2 * m2 * sinh**2
        return Radii(k, kinetic + m2, kinetic, -4 * pi * MEASURE * k**2 * deta_dt * self.t_weights)


class NodeCounts(NamedTuple):
    """How many nodes there are of each kind."""

    lattice: int | Array
    directions: int | Array
    shells: int | Array
    arc: int | Array


class Nodes(NamedTuple):
    """The nodes of a sum minus its integral. Those of the integral are each radius times each direction."""

    lattice: Points
    sphere: Points
    radial: Radial
    modes: Extended | None = None  # see `extended_nodes.sphere_rule`

    @property
    def is_extended(self) -> bool:
        return isinstance(self.lattice.keys, Extended)

    @property
    def counts(self) -> NodeCounts:
        return NodeCounts(len(self.lattice.keys), len(self.sphere.keys), len(self.radial.k), len(self.radial.t))

    @property
    def size(self) -> int:
        """The number of nodes, in which the complex ones of the arc count twice."""
        directions = len(self.sphere.keys) * (1 if self.modes is None else len(self.modes))
        return len(self.lattice.keys) + directions * (len(self.radial.k) + 2 * len(self.radial.t))

    def as_extended(self) -> "Nodes":
        """These nodes of one frame as extended numbers, so that they can share compiled code with others that are."""
        lattice, sphere = (Points(*map(extended, points)) for points in (self.lattice, self.sphere))
        return Nodes(lattice, sphere, self.radial.as_extended())

    def widened(self, room: NodeCounts) -> "Nodes":
        """These nodes, padded to given counts, so that frames and volumes can share compiled code."""
        lattice, directions, shells, arc = map(int, room)
        sphere = Points(*padded_rule(self.sphere.keys, self.sphere.weights, directions))
        return Nodes(self.lattice.widened(lattice), sphere, self.radial.widened(shells, arc), self.modes)


def room_for_all(node_sets: Sequence[Nodes], least: NodeCounts) -> NodeCounts:
    """The counts to which all of `node_sets` can be padded: those of `least`, doubled as often as it takes."""
    largest = np.array([nodes.counts for nodes in node_sets]).max(axis=0).tolist()
    return NodeCounts(*map(capacity, largest, map(int, least)))


def radial_rule(resolution: Resolution) -> Radial:
    """The rules of the shells and of the arc."""
    # The real part of the integrand is even in t, so half of a Gauss rule on [−π/2, π/2] serves.
    t, t_weights = np.multiply(half_gauss(resolution.arc), np.pi / 2)
    k, k_weights = resolution.window.shells(resolution.shells)
    return Radial(resolution.window.middle, resolution.height, t, t_weights, k, k_weights)


def check_table_size(count: int, degree: int) -> None:
    """Refuse so many classes of momenta that the table of their monomials would be too large."""
    if count * len(monomials(degree, 3)) > MAX_ENTRIES:
        raise ValueError(
            f"{count} classes of momenta at rank + 2·lmax = {degree} are past the limit of {MAX_ENTRIES:.0g} table "
            "entries: lower rank, lmax or the Box's e_max"
        )
    room_for(f"the moments of {count} classes of momenta", count * len(monomials(degree)), SMALLER_RANGE)


def classes(momenta: np.ndarray, frames: Sequence[LatticeFrame], degree: int) -> Points:
    """Sort lattice `momenta` (count, 3) into classes, and add up their monomials up to `degree` in each."""
    keys, class_of = orbits(momenta, *(frame.p for frame in frames))
    check_table_size(len(keys), degree)

    weights = np.zeros((len(keys), len(monomials(degree, 3))))
    for rows in np.array_split(np.arange(len(momenta)), 1 + len(momenta) // _MOMENTA_AT_A_TIME):
        count = len(rows)
        membership = csr_array((np.ones(count), (class_of[rows], np.arange(count))), shape=(len(keys), count))
        weights += membership @ static_monomials(momenta[rows], degree)
    return Points(keys, weights)


def lattice_points(resolution: Resolution, frames: Sequence[LatticeFrame], degree: int) -> Points:
    """The classes of all lattice momenta inside the window, weighted by H/v. MEASURE/ω is left out.

    The frames have one lattice, which is that of the spectator.
    """
    keys, weights = classes(ball(frames[0], resolution.window.outer), frames, degree)
    distinct_n2, radius_of = np.unique(keys[:, 0], return_inverse=True)
    window = resolution.window(np.sqrt(distinct_n2))
    return Points(keys, weights * window[radius_of, None] / frames[0].volume)


def sphere_rule(resolution: Resolution, frames: Sequence[LatticeFrame], degree: int) -> Points:
    """A rule for the average over directions, with those merged that have the same product with every d."""
    vectors = np.array([frame.p for frame in frames])
    shorter, longer = sorted((vectors[0], vectors[-1]), key=np.linalg.norm)  # One of the frames may be at rest.
    # With the part across the longer momentum, the normal keeps its direction even if the two are nearly parallel.
    across = shorter - longer * (shorter @ longer) / (longer @ longer or 1)
    normal = np.cross(longer, across)
    are_collinear = np.linalg.norm(normal) <= _PARALLEL * (longer @ longer)
    # Around a common axis the denominators are constant, so the azimuths need only be exact for the numerator.
    azimuths = degree + 1 if are_collinear else resolution.sphere_degree + 1
    count = (resolution.sphere_degree // 2 + 2) * azimuths
    room_for(f"the moments of {count} directions", count * len(monomials(degree, 3)), SMALLER_RANGE)

    # Directions have the shape (classes, members, 3), and their weights (classes, members).
    if are_collinear:  # A class is a ring around the common axis.
        directions, weights = sphere(bucket(resolution.sphere_degree // 2 + 1), azimuths)
        axis = longer
    else:  # A class is a pair of mirror images in the plane of the two frames.
        rings_in_hemisphere = resolution.sphere_degree // 4 + 1
        directions, weights = map(_mirror_pairs, sphere(2 * rings_in_hemisphere, azimuths))
        axis = normal
    directions = directions @ axes_along(axis)
    keys = np.c_[np.ones(len(directions)), directions[:, 0] @ vectors.T]
    return Points(keys, np.einsum("cp,cpm->cm", weights, static_monomials(directions, degree)))


def _mirror_pairs(on_sphere: np.ndarray) -> np.ndarray:
    """Pair each entry of (rings, azimuths, ...) with its image under z → −z; shape (pairs, 2, ...)."""
    half = len(on_sphere) // 2
    south = on_sphere[:half]
    north = on_sphere[half:][::-1]
    return np.stack([south, north], axis=2).reshape(-1, 2, *on_sphere.shape[2:])


def select(points: Points, chosen: slice | np.ndarray = slice(None)) -> Points:
    """The `chosen` classes, padded a little so that similar boxes have arrays of one shape."""
    return Points(*padded(points.keys[chosen], points.weights[chosen]))
