"""The range of Q² in which 2 + J → 2 holds. Each limit is here once, with the words that name it."""

import numpy as np

from jaxff._currents.multipoles.lines import every_line, masses_at
from jaxff._currents.operator import Currents
from jaxff._currents.transition import Invariants, Pair
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import on_host, poison, surely
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Channels

# 𝒢 and the seagull are integrals along P = P_i + t q, with poles where P² = 0. For a timelike q those reach the path
# at q² = (E_f* + E_i*)², and for a large Q² they come within s/Q² of its ends.
_TIMELIKE = 0.75  # The lowest Q² is minus this fraction of that q². Form factors have six digits down to there.
_DOUBTFUL = 10  # the Q²/s at which form factors have about four digits
_LARGEST = 25  # the Q²/s at which they have about two


def _past_the_cut(channels: Channels, currents: Currents, Q2: Array) -> str | None:
    """A warning if Q² ≤ −(m_f + m_i)², where the current can make a pair of the particles that it strikes."""
    thresholds = [
        masses_at(channels, line.final)[0] + masses_at(channels, line.initial)[0]
        for line in every_line(channels, currents)
    ]
    cut = -(xp.min(xp.asarray([np.inf, *thresholds])) ** 2)
    if not surely(on_host(Q2).real <= cut):
        return None
    lowest = np.asarray(Q2).real.min()
    return (
        f"Q² = {lowest:.6g} is past the current's two-particle cut, which begins at Q² = {cut:.6g}. The pair that the "
        "current makes there rescatters, which a real and smooth A lacks: keep Q² above that limit"
    )


def _bounds(at: Pair | Invariants, most: int) -> tuple[Array, Array]:
    """The lowest and the highest Q². Between equal energies they are −3 s and `most` times s."""
    s_f, s_i = xp.abs(at.s_f), xp.abs(at.s_i)
    lowest = -_TIMELIKE * (xp.sqrt(s_f) + xp.sqrt(s_i)) ** 2
    highest = most * xp.minimum(s_f, s_i) - xp.abs(at.s_f - at.s_i)
    return lowest, highest


def _is_outside(at: Pair | Invariants, most: int) -> Array:
    lowest, highest = _bounds(at, most)
    return (xp.real(at.Q2) <= lowest) | (xp.real(at.Q2) >= highest)


def _first_outside(at: Pair | Invariants, most: int) -> str | None:
    """Words for the first concrete Q² that is outside its `_bounds`, or None if there is none."""
    at = Invariants(on_host(at.s_f), on_host(at.s_i), on_host(at.Q2))
    is_outside = _is_outside(at, most)
    if not surely(is_outside):
        return None

    def at_first(values: Array) -> float:
        return float(np.broadcast_to(values, is_outside.shape)[is_outside][0].real)

    Q2 = at_first(at.Q2)
    low, high = map(at_first, _bounds(at, most))
    return f"Q² = {Q2:.6g} is outside the limits {low:.6g} < Q² < {high:.6g} (about −{4 * _TIMELIKE:g} s and {most} s)"


def refuse_beyond_the_loops(at: Pair | Invariants) -> None:
    """Refuse a concrete Q² at which the loops of the scheme of multipoles cannot be computed."""
    if outside := _first_outside(at, _LARGEST):
        raise ValueError(f"{outside}, beyond which the loops with spin or Multipoles have no value: keep Q² within")


def within_the_loops(at: Pair | Invariants) -> Array:
    """A factor of 1, or of NaN for a traced Q² that `refuse_beyond_the_loops` would refuse."""
    return poison(~_is_outside(at, _LARGEST))


def doubts(channels: Channels, currents: Currents, at: Pair | Invariants, *, has_triangle: bool) -> list[str]:
    """The limits that concrete values are past. The paper's G alone, without a triangle, serves any spacelike Q²."""
    if cut := _past_the_cut(channels, currents, at.Q2):
        return [cut]
    if has_triangle and (outside := _first_outside(at, _DOUBTFUL)):
        return [f"{outside}, beyond which the triangle loses digits, and its numerator grows with nothing to offset it"]
    return []


def warn_of_doubts(channels: Channels, currents: Currents, at: Pair | Invariants, *, has_triangle: bool) -> None:
    for doubt in doubts(channels, currents, at, has_triangle=has_triangle):
        warn(doubt)
