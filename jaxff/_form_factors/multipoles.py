"""The named form factors of a pole of j ≤ 3/2, from its element in the Breit frame with P_f along +z.

With τ = Q²/4e² and ν = 2e, times √(1 + τ) for j = 1, let t(m) = ⟨m|J⁰|m⟩/ν and x(m) = 2e ⟨m + 1|J^x|m⟩/(νQ).
"""

from collections.abc import Callable, Mapping

import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.multipoles.scheme import Sides, amputated_parts
from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.on_shell import Checked, between_legs
from jaxff._currents.one_body import ScalarCurrent, VectorCurrent
from jaxff._currents.scattering import Legs
from jaxff._currents.transition import Pair
from jaxff._form_factors.elements import OnPole, clearance
from jaxff._geometry.kinematics import four_vector
from jaxff._geometry.spin import projections
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array
from jaxff._scattering.index import wave_index

ByName = dict[str, Array]
_VECTOR = ("charge", "magnetic", "quadrupole", "octupole")
TERMS = {
    "scalar": ("T", 0),
    "axial": ("G", 1),
    "G_S": ("T", 0),
    "G_A": ("G", 1),
    "charge": ("C", 0),
    "r2": ("C", 0),
    "magnetic": ("M", 1),
    "quadrupole": ("E", 2),
    "octupole": ("M", 3),
}
LITERATURE = {"scalar": "G_S", "axial": "G_A"}  # for j = ½, the usual form factor that stands beside each of these
TWINS = LITERATURE | {usual: ours for ours, usual in LITERATURE.items()}

# The definitions divide by powers of Q. So near Q² = 0, values come from a polynomial through Chebyshev nodes.
_NODES = (1 + np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_REACH = 1 / 16  # of the way to the nearest singularity


def names_of(form: Checked, j: float) -> tuple[str, ...]:
    """There are none for a mixture of vector and axial, or for a current that leads to another channel."""
    currents = form.currents
    is_diagonal = all(line.final.channel == line.initial.channel for line in currents.transitions)
    if j > 1.5 or not is_diagonal or not isinstance(form.smooth, Multipoles):
        return ()
    if currents.all_are(ScalarCurrent):
        return ("scalar", "G_S") if j == 0.5 else ("scalar",)
    if not currents.all_are(VectorCurrent) or len(parities(currents)) > 1:
        return ()
    if 1 in parities(currents):
        return _VECTOR[: round(2 * j) + 1]
    return ("axial", "G_A") if j == 0.5 else ("axial",) * bool(j)


def _named(names: tuple[str, ...], j: float, element: Array, s: Array, Q2: Array) -> ByName:
    """From the elements (points, components, m′, m)."""
    diagonal = xp.diagonal(element[:, 0], axis1=1, axis2=2).T  # (m, points)
    e = xp.sqrt(s)
    tau = Q2 / (4 * s)
    # For j = ½, ⟨J⟩ = G_S ū′u and ⟨J^x⟩ = G_A ū′γ^x γ5 u. In this frame both bilinears are 2e √(1 + τ), times 1 or σ^x.
    if "scalar" in names:
        scalar = diagonal.mean(axis=0)
        return dict(zip(names, (scalar, scalar / (2 * e * xp.sqrt(1 + tau))), strict=False))
    norm = 2 * e * (xp.sqrt(1 + tau) if j == 1 else 1 + 0 * tau)
    raising = xp.diagonal(element[:, 1], offset=-1, axis1=1, axis2=2).T / norm[None]
    if "axial" in names:  # over the same element of the spin, J^x/j
        m = projections(j)[:-1]
        spin = np.sqrt((j - m) * (j + m + 1)) / (2 * j)
        axial = xp.tensordot(spin / (spin @ spin), raising, 1)
        return dict(zip(names, (axial, axial / xp.sqrt(1 + tau)), strict=False))
    t = diagonal / norm[None]
    x = raising * (2 * e / xp.sqrt(Q2 + 0j))[None]
    if j < 1:
        values = [t[-1], *x]
    elif j == 1:
        values = [(t[1] + 2 * t[2]) / 3, 2**0.5 * x[1], (t[1] - t[2]) / (2 * tau)]
    else:
        magnetic = 3 * (3**0.5 * x[2] + x[1]) / 5
        values = [(t[2] + t[3]) / 2, magnetic, 3 * (t[2] - t[3]) / (4 * tau), (1.5 * x[1] - 3**0.5 * x[2]) / (2 * tau)]
    return dict(zip(names, values, strict=True))


def with_slopes(
    form: Checked, at: OnPole, Q2: Array, parts_at: Callable[[Pair], Mapping[Sides, Array]] | None = None
) -> tuple[ByName, ByName]:
    """At a list of Q², and the derivatives at 0. `parts_at` stands in for A + 𝒢."""
    scattering, currents, smooth = form
    assert isinstance(smooth, Multipoles)
    reach = _REACH * clearance(form, at)
    is_near = xp.abs(Q2) < 0.02 * reach
    points = xp.concatenate([reach * _NODES, xp.where(is_near, reach, Q2)])

    along = xp.sqrt(points + 0j)[:, None] * np.array([[0.0, 0.0, 0.5]])
    time = xp.sqrt(at.s + points / 4)
    pairs = Pair(four_vector(time, along), four_vector(time, -along), at.s + 0 * points, at.s + 0 * points, points)
    parts = (
        parts_at(pairs)
        if parts_at
        else amputated_parts(scattering, currents, smooth, pairs, [at.signs] * 2, (at.channels,) * 2)
    )
    legs = Legs(*(leg[None] for leg in at.legs_in(wave_index(scattering.amplitude.partial_waves))))
    j = at.waves[0].j
    every = _named(names_of(form, j), j, between_legs(legs, parts, legs, 1), at.s, points)

    values: ByName = {}
    slopes: ByName = {}
    for name, own in every.items():
        series = _TO_POWERS @ own[: len(_NODES)]
        near = xp.polyval(series[::-1], xp.where(is_near, Q2, 0.0) / reach)
        values[name] = xp.where(is_near, near, own[len(_NODES) :])
        slopes[name] = series[1] / reach
    return values, slopes
