"""The infinite-volume triangle I_A and its tensor coefficients."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.kinematics import dot
from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import anywhere, take
from jaxff._runtime.checks import integer, numbers, poison, positive, refuse, surely, traced
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import FEW, SOME, broadcast, has_room, pointwise, returns_jax_arrays
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Number, Numbers, mixes_types
from jaxff.loops._assembly import assemble
from jaxff.loops._feynman import general
from jaxff.loops._landau import invariants
from jaxff.loops._quick import AT_POLES, FAR, NEAR, WIDE, Quick
from jaxff.loops._structures import structures

MAX_RANK = 12


@mixes_types
def pauli_villars(n: int, scale: float = 3) -> np.ndarray:
    r"""The weights of Pauli-Villars terms at Λ_j = 2^(j−1) · scale · m.

    $$ 1 + \sum_{j=1}^{n} c_j \, (\Lambda_j / m)^{2k} = 0, \qquad k < n $$

    Args:
        n: How many terms.
        scale: Above 1.

    Returns:
        c_1 … c_n.

    Example::

        >>> print(27 * jaxff.decomposition.pauli_villars(2))
        [-35.   8.]
    """
    n = integer("n", n, 0, 12)
    refuse("scale", scale, positive("scale", scale) <= 1, "does not lie above the physical mass: give a scale above 1")
    # Lagrange's weights, in exact fractions: the terms cancel to many digits.
    squares = [Fraction(float(scale)) ** 2 * 4**j for j in range(n)]
    return np.array([float(-math.prod((1 - k) / (j - k) for k in squares if k != j)) for j in squares])


def shifts(n: int, scale: float, m1: Number, m2: Number) -> list[tuple[float, jax.Array]]:
    """Pairs of c_j and of Λ_j² − m², by which both squared masses grow; m is the lighter mass."""
    light = jnp.where(m1 <= m2, m1, m2)
    return [(c, (scale**2 * 4**j - 1) * light**2) for j, c in enumerate(pauli_villars(n, scale).tolist())]


class _Point(NamedTuple):
    s_f: Array
    s_i: Array
    Q2: Array
    m1: Array
    m2: Array
    mu: Array
    eps: Array | None = None

    def as_complex(self) -> "_Point":
        return self._replace(s_f=self.s_f + 0j, s_i=self.s_i + 0j, Q2=self.Q2 + 0j)

    def is_served_by(self, rule: Quick, rank: int) -> Array:
        return rule.serves(self.s_f, self.s_i, self.Q2, self.m1, self.m2, rank)


Rules = tuple[Quick | None, ...]  # in the order in which they are tried; None is the general one
_GENERAL_COST = 5000  # of a point, in nodes of a quick rule
_MANY = 4096  # traced points, from which on the shortest rule is worth its compilation
_SORTED_CHUNK = 4096  # entries for each point: chunks of 256 on a CPU, so that few easy points share a slow one


def coefficients(
    s_f: Number,
    s_i: Number,
    Q2: Number,
    m1: Number,
    m2: Number,
    mu: Number,
    eps: Number | None = None,
    *,
    rank: int,
    signs: tuple[int, int] = (1, 1),
    subtractions: int = 0,
    scale: float = 3.0,
    devices: tuple[jax.Device, ...] | None = None,
    is_quick: bool = False,
) -> Array:
    """The coefficients along a new last axis, in the order of `structures`. They may be left on the host.

    `signs` are those of Im q*, final and initial. At a pole, `is_quick` leaves the general rule out, and gives NaN
    where it would be needed.
    """
    point = _Point(*broadcast(s_f, s_i, Q2, m1, m2, mu, *([] if eps is None else [eps])))
    count = len(structures(rank))

    def by(rules: Rules, point: _Point, cost: int = 160 * count) -> Array:
        if rules == (None,) and not traced(point):  # real and complex values then take one program
            point = point.as_complex()
        kernel = _coefficients.over(point.s_f.shape, cost, entries=count, devices=devices, on_host=True)
        return kernel(point, np.array(signs, float), rank=rank, subtractions=subtractions, scale=scale, rules=rules)

    is_real = not any(map(np.iscomplexobj, (point.s_f, point.s_i, point.Q2)))
    is_plain = is_real and eps is None and not subtractions and signs == (1, 1)
    is_at_pole = not is_plain and eps is None and not subtractions and signs[0] == signs[1]
    if is_at_pole:
        is_served = (at_pole := point.as_complex()).is_served_by(AT_POLES, rank)
        if is_quick or surely(xp.all(is_served)):
            return by((AT_POLES,), at_pole) * poison(is_served)[..., None]
    if not is_plain or has_room(point.s_f.size, point, room=FEW):  # a few take the one program that serves all
        return by((None,), point)
    if has_room(1, point) and not traced(point):
        return _by_cheapest(by, jax.device_get(point), rank)
    if point.s_f.size < _MANY:
        return by((WIDE, None), point)

    # A chunk takes the rule of its hardest point, so the hard ones are put together.
    flat = jax.tree.map(jnp.ravel, point)
    order = jnp.argsort(flat.is_served_by(NEAR, rank) * np.int8(1) + flat.is_served_by(WIDE, rank))
    values = by((NEAR, WIDE, None), take(flat, order), max(160 * count, _SORTED_CHUNK))
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True).reshape(*point.s_f.shape, count)


def _by_cheapest(by: Callable[[Rules, _Point], Array], point: _Point, rank: int) -> Array:
    """Concrete points compile one quick rule, and the general one only if some are left over."""
    options = []
    with np.errstate(all="ignore"):
        for rule in (NEAR, WIDE, FAR):
            left = np.flatnonzero(~point.is_served_by(rule, rank))
            options.append(((rule.nodes + 2 * rule.pairs) * point.s_f.size + _GENERAL_COST * len(left), rule, left))
            if not len(left):
                break
    cost, rule, left = min(options, key=lambda option: option[0])
    if cost > _GENERAL_COST * point.s_f.size:
        return by((None,), point)
    if not len(left):
        return by((rule,), point)
    flat = jax.tree.map(np.ravel, point)
    # An easy point stands in for each hard one, so that the shape stays the same and no NaN arises.
    places = np.arange(point.s_f.size)
    places[left] = np.delete(places, left)[0]
    values = np.array(by((rule,), take(flat, places.reshape(point.s_f.shape))))
    for rows in np.array_split(left, math.ceil(len(left) / SOME)):  # so that their number compiles nothing
        values.reshape(point.s_f.size, -1)[rows] = by((None,), take(flat, rows))
    return values


@pointwise("the triangle", is_costly=True)
def _coefficients(
    point: _Point, signs: Array, *, rank: int, subtractions: int, scale: float, rules: Rules
) -> jax.Array:
    s_f, s_i, Q2, m1, m2, mu, eps = point

    def shifted(shift: Number = 0.0) -> jax.Array:
        shift = shift if eps is None else shift - 1j * eps
        return general(s_f, s_i, Q2, square_root(m1**2 + shift), square_root(m2**2 + shift), mu, rank, signs)

    def by_first_of(rules: Rules) -> jax.Array:
        """A rule serves a chunk only if it serves all its points, so that one branch alone runs."""
        rule, *others = rules
        if rule is None:
            return shifted()
        quick = partial(rule, s_f, s_i, Q2, m1, m2, mu, rank, signs)
        if not others:
            return quick()
        is_hard = anywhere(~point.is_served_by(rule, rank))
        return jax.lax.cond(is_hard, partial(by_first_of, tuple(others)), quick)

    if subtractions:
        terms = [(1.0, 0 * m1), *shifts(subtractions, scale, m1, m2)]
        weights, heavy = (jnp.array(column) for column in zip(*terms, strict=True))
        total = jnp.tensordot(weights, jax.lax.map(shifted, heavy), 1)
    else:
        total = by_first_of(rules)
    return total.T * poison((m1 > 0) & (m2 > 0) & (mu > 0) & (eps is None or eps >= 0))[:, None]


def loop_moments(
    p_f: jax.Array, p_i: jax.Array, m1: Number, m2: Number, mu: Number, degree: int, *, subtractions: int, scale: float
) -> jax.Array:
    """I_A with each monomial of k in the numerator; shape (monomials, ...)."""
    s_f = dot(p_f, p_f)
    s_i = dot(p_i, p_i)
    Q2 = -dot(p_f - p_i, p_f - p_i)
    values = coefficients(s_f, s_i, Q2, m1, m2, mu, rank=degree, subtractions=subtractions, scale=scale)
    return assemble(values, p_f, p_i, degree)


def by_key(values: Array, rank: int) -> dict[str, Array]:
    """`coefficients` by the names of their tensors."""
    keys = ["00" * p + "f" * a + "i" * b or "C0" for p, a, b in structures(rank)]
    return dict(
        zip(keys, np.moveaxis(values, -1, 0) if isinstance(values, np.ndarray) else _columns(values), strict=True)
    )


@program("the triangle")
def _columns(values: jax.Array) -> tuple[jax.Array, ...]:
    return jnp.unstack(values, axis=-1)


def check_sheets(sheets: Sequence[int]) -> tuple[int, int]:
    if np.shape(sheets) != (2,) or not set(np.asarray(sheets).tolist()) <= {1, 2}:
        raise ValueError(f"sheets = {sheets!r}: give the sheets of s_f and s_i, each 1 or 2")
    return int(sheets[0]), int(sheets[1])


@returns_jax_arrays
def triangle_coefficients(
    s_f: Numbers,
    s_i: Numbers,
    Q2: Numbers,
    m1: Numbers,
    m2: Numbers,
    *,
    rank: int,
    mu: Numbers = 1.0,
    subtractions: int = 0,
    scale: float = 3.0,
    eps: Numbers | None = None,
    sheets: tuple[int, int] = (1, 1),
) -> dict[str, Array]:
    r"""The tensor coefficients of `triangle`, with factors of k in the numerator.

    $$ I^\mu = C_f P_f^\mu + C_i P_i^\mu, \qquad I^{\mu\nu} = C_{00} \, g^{\mu\nu} + C_{ff} P_f^\mu P_f^\nu + C_{fi}
    (P_f^\mu P_i^\nu + P_i^\mu P_f^\nu) + \dots $$

    "C0" is the scalar, and "00f" multiplies the three placements of g P_f. Loop libraries define −16π² times these.

    Args:
        s_f, s_i: P_f² and P_i², in mass².
        Q2: Q² = −(P_f − P_i)², in mass².
        m1, m2: The masses of the struck particle and of the spectator.
        rank: The most factors of k, up to 12.
        mu: The scale at which divergences are removed in MS-bar.
        subtractions, scale: With n ≥ rank/2 subtractions, the terms of `decomposition.pauli_villars(n, scale)` are
            added instead, and `mu` drops out.
        eps, sheets: As for `triangle`.

    Returns:
        A dict by those names. Each array has the broadcast shape.

    Example::

        >>> print(*jaxff.loops.triangle_coefficients(5.0, 6.0, 1.0, 1, 1, rank=2))
        C0 f i 00 ff fi ii
    """
    rank, subtractions = integer("rank", rank, 0, MAX_RANK), integer("subtractions", subtractions, 0, 12)
    if 0 < subtractions < rank // 2:
        raise ValueError(f"subtractions = {subtractions} leaves rank {rank} divergent: give {rank // 2} or more")
    final, initial = check_sheets(sheets)
    signs = 3 - 2 * final, 3 - 2 * initial
    if subtractions and signs != (1, 1):
        raise ValueError("Pauli-Villars terms have no second sheet: use MS-bar, with subtractions = 0")
    values = invariants(s_f, s_i, Q2, m1, m2, allow_complex=True)
    room_for(f"the triangle at {values[0].size} points", values[0].size * len(structures(rank)))
    if eps is not None:
        eps = numbers("eps", eps)
        refuse("eps", eps, eps < 0, "is negative: give ε ≥ 0, in mass²")
    s_f, s_i, Q2, m1, m2 = values
    mu = positive("mu", mu)
    scale = float(scale)
    return by_key(
        coefficients(s_f, s_i, Q2, m1, m2, mu, eps, rank=rank, signs=signs, subtractions=subtractions, scale=scale),
        rank,
    )


@mixes_types
def triangle(
    s_f: Numbers,
    s_i: Numbers,
    Q2: Numbers,
    m1: Numbers,
    m2: Numbers,
    *,
    eps: Numbers | None = None,
    sheets: tuple[int, int] = (1, 1),
) -> Array:
    r"""The scalar triangle in infinite volume, with the current on particle 1.

    $$ I_A = \int \frac{d^4 k}{(2\pi)^4} \frac{i}{[k^2 - m_2^2 + i\epsilon] \, [(P_f - k)^2 - m_1^2 + i\epsilon] \,
    [(P_i - k)^2 - m_1^2 + i\epsilon]} $$

    It is not finite on the triangle singularity, and NaN in the few unphysical corners where the integration does not
    converge.

    Args:
        s_f, s_i: P_f² and P_i² in mass², which may be complex.
        Q2: Q² = −(P_f − P_i)², in mass².
        m1, m2: The masses of the struck particle and of the spectator.
        eps: A finite ε in mass². By default the limit ε → 0 is exact.
        sheets: Of s_f and s_i on their two-particle cuts, each 1 or 2.

    Returns:
        The broadcast shape of all five, in mass⁻².

    Example::

        >>> print(f"{32 * np.pi**2 * jaxff.triangle(0, 0, 0, 1, 1).real:.10f}")
        1.0000000000
    """
    return triangle_coefficients(s_f, s_i, Q2, m1, m2, rank=0, eps=eps, sheets=sheets)["C0"]
