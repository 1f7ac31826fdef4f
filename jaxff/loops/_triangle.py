"""The infinite-volume triangle I_A and its tensor coefficients: the public functions, and the choice of a rule.

The triangle is one integral over a Feynman parameter x (`_bubble.py`). The *general* rule (`_feynman.py`) does it at
any kinematics. The *quick* rules (`_quick.py`) are some hundred times faster, but each serves only some region. Every
rule that a call may need has to be compiled, so `coefficients` takes the first line of this table that applies:

    The call                                       The rules
    a finite ε, or Pauli-Villars terms             general
    a few concrete points                          general, whose one program serves all such calls
    complex invariants, or a second sheet          at poles if that serves every point, else general
    more concrete points                           quick, and general for what it leaves
    traced points                                  for each chunk, quick if it serves all its points, else general

A chunk takes as long as its hardest point, so concrete points, and thousands of traced ones, are sorted by difficulty.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.kinematics import dot
from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import take
from jaxff._runtime.checks import integer, numbers, poison, positive, refuse, surely, traced
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import FEW, SOME, broadcast, has_room, pointwise, returns_jax_arrays
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Number, Numbers, mixes_types
from jaxff.loops._assembly import assemble
from jaxff.loops._feynman import general
from jaxff.loops._landau import invariants
from jaxff.loops._pauli_villars import mass_shifts
from jaxff.loops._quick import AT_POLES, TOO_MANY, in_passes, passes_needed
from jaxff.loops._structures import structures

MAX_RANK = 12

Rule = Literal["general", "at poles", "quick", "quick or general"]

_WORTH_SORTING = 4096  # From this many traced points on, sorting is worth its compilation.
_ENTRIES_PER_COEFFICIENT = 160  # about how many array entries a point holds for each coefficient; this sizes the chunks
_SORTED_ENTRIES = 4096  # That many for each point make chunks of 256 on a CPU, so few easy points share a slow chunk.


class _Kinematics(NamedTuple):
    """The arguments of the triangle that vary from point to point, as arrays of one shape."""

    s_f: Array
    s_i: Array
    Q2: Array
    m1: Array
    m2: Array
    mu: Array
    eps: Array | None = None
    passes: Array | None = None  # how many passes the quick rule needs

    @property
    def size(self) -> int:
        return self.s_f.size

    @property
    def is_real(self) -> bool:
        return not any(map(np.iscomplexobj, (self.s_f, self.s_i, self.Q2)))

    def as_complex(self) -> "_Kinematics":
        return self._replace(s_f=self.s_f + 0j, s_i=self.s_i + 0j, Q2=self.Q2 + 0j)

    @property
    def invariants(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.s_f, self.s_i, self.Q2, self.m1, self.m2


class _Evaluator(NamedTuple):
    """The arguments of `coefficients` that all points share."""

    rank: int
    signs: tuple[int, int]
    subtractions: int
    scale: float
    devices: tuple[jax.Device, ...] | None

    def by(self, rule: Rule, points: _Kinematics, least_entries: int = 0) -> Array:
        """Run the kernel with this rule. A larger `least_entries` for each point makes its chunks shorter."""
        if rule == "general" and not traced(points):  # Real and complex values then share one program.
            points = points.as_complex()
        count = len(structures(self.rank))
        cost = max(_ENTRIES_PER_COEFFICIENT * count, least_entries)
        kernel = _coefficients.over(points.s_f.shape, cost, entries=count, devices=self.devices, on_host=True)
        signs = np.array(self.signs, float)
        return kernel(points, signs, rank=self.rank, subtractions=self.subtractions, scale=self.scale, rule=rule)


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
    """The tensor coefficients along a new last axis, in the order of `structures`. They may be left on the host.

    `signs` are those of Im q*, final and initial, so −1 means the second sheet. At a pole, `is_quick` leaves the
    general rule out, and gives NaN where it would be needed.
    """
    points = _Kinematics(*broadcast(s_f, s_i, Q2, m1, m2, mu, *([] if eps is None else [eps])))
    evaluate = _Evaluator(rank, signs, subtractions, scale, devices)

    if eps is not None or subtractions:
        return evaluate.by("general", points)
    if has_room(points.size, points, room=FEW) and not is_quick:
        return evaluate.by("general", points)
    if not points.is_real or signs != (1, 1):
        return _at_poles(evaluate, points, is_quick)
    if has_room(1, points) and not traced(points):  # The points can be looked at on the host.
        return _at_concrete_points(evaluate, jax.device_get(points))
    return _at_traced_points(evaluate, points)


def _at_poles(evaluate: _Evaluator, points: _Kinematics, is_quick: bool) -> Array:
    """The coefficients at complex invariants or on a second sheet. AT_POLES needs both legs on the same sheet."""
    sign_f, sign_i = evaluate.signs
    if sign_f == sign_i:
        complex_points = points.as_complex()
        is_served = AT_POLES.serves(*complex_points.invariants, evaluate.rank)
        if is_quick or surely(xp.all(is_served)):
            return evaluate.by("at poles", complex_points) * poison(is_served)[..., None]
    return evaluate.by("general", points)


def _at_concrete_points(evaluate: _Evaluator, points: _Kinematics) -> Array:
    """The coefficients at points on the host. The general rule is compiled only if some of them need it."""
    flat = jax.tree.map(np.ravel, points)
    with np.errstate(all="ignore"):
        passes = passes_needed(*flat.invariants, rank=evaluate.rank)
    order = np.argsort(passes, kind="stable")
    easy, hard = np.split(order, [np.count_nonzero(passes < TOO_MANY)])
    if not len(easy):
        return evaluate.by("general", points)

    # The easiest point stands in for each hard one, so that the shape stays the same and no NaN arises.
    stand_ins = np.full(len(hard), easy[0])
    sorted_values = evaluate.by("quick", take(flat._replace(passes=passes), np.r_[easy, stand_ins]))
    values = np.empty(sorted_values.shape, complex)
    values[order] = sorted_values

    # Batches of at most SOME points are padded to a standard size, so the number of hard points compiles nothing.
    for start in range(0, len(hard), SOME):
        rows = hard[start : start + SOME]
        values[rows] = evaluate.by("general", take(flat, rows))
    return values.reshape(*points.s_f.shape, values.shape[-1])


_passes_needed = program("the triangle", static=["rank"])(passes_needed)


def _at_traced_points(evaluate: _Evaluator, points: _Kinematics) -> Array:
    """The coefficients at points that cannot be looked at, so that each chunk has to choose its rule."""
    passes = _passes_needed(*jax.lax.stop_gradient(points.invariants), rank=evaluate.rank)
    points = points._replace(passes=passes)
    if points.size < _WORTH_SORTING:
        return evaluate.by("quick or general", points)

    order = jnp.argsort(passes.ravel())
    sorted_values = evaluate.by("quick or general", take(jax.tree.map(jnp.ravel, points), order), _SORTED_ENTRIES)
    values = jnp.zeros_like(sorted_values).at[order].set(sorted_values, unique_indices=True)
    return values.reshape(*points.s_f.shape, values.shape[-1])


@jax.custom_batching.custom_vmap
def _most(passes: jax.Array) -> jax.Array:
    """`max` that also reduces over vmapped axes, so that a `cond` on it still runs one branch only."""
    return jax.lax.reduce(passes, np.int8(1), jax.lax.max, range(passes.ndim))


@_most.def_vmap
def _most_batched(size: int, batched: list[bool], passes: jax.Array) -> tuple[jax.Array, bool]:
    return _most(passes), False


@pointwise("the triangle", slopes_up_to=np.inf)
def _coefficients(
    points: _Kinematics, signs: Array, *, rank: int, subtractions: int, scale: float, rule: Rule
) -> jax.Array:
    """The kernel, for one chunk of points; shape (points, structures)."""
    s_f, s_i, Q2, m1, m2, mu, eps, passes = points

    def by_general_rule(shift: Number = 0.0) -> jax.Array:
        """The coefficients with `shift` − iε added to both squared masses."""
        if eps is not None:
            shift = shift - 1j * eps
        return general(s_f, s_i, Q2, square_root(m1**2 + shift), square_root(m2**2 + shift), mu, rank, signs)

    by_quick_rule = partial(in_passes, s_f, s_i, Q2, m1, m2, mu, rank)

    if subtractions:
        physical_term = (1.0, 0 * m1)
        terms = [physical_term, *mass_shifts(subtractions, scale, m1, m2)]
        weights = jnp.array([weight for weight, _ in terms])
        shifts = jnp.array([shift for _, shift in terms])
        total = jnp.tensordot(weights, jax.lax.map(by_general_rule, shifts), 1)
    elif rule == "general":
        total = by_general_rule()
    elif rule == "at poles":
        total = AT_POLES(s_f, s_i, Q2, m1, m2, mu, rank, signs)
    elif rule == "quick":
        total = by_quick_rule(_most(passes))
    else:
        most = _most(passes)
        total = jax.lax.cond(most < TOO_MANY, partial(by_quick_rule, most), by_general_rule)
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
    """The result of `coefficients` as a dict, by the names of the tensors: "C0", "f", "i", "00", "ff" and so on."""
    names = ["00" * metrics + "f" * final + "i" * initial or "C0" for metrics, final, initial in structures(rank)]
    columns = np.moveaxis(values, -1, 0) if isinstance(values, np.ndarray) else _columns(values)
    return dict(zip(names, columns, strict=True))


@program("the triangle")
def _columns(values: jax.Array) -> tuple[jax.Array, ...]:
    """Split the last axis in one program. Outside jit, each slice would be a call of its own."""
    return jnp.unstack(values, axis=-1)


def check_sheets(sheets: Sequence[int]) -> tuple[int, int]:
    """Check the sheets of the final and the initial state."""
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
    rank = integer("rank", rank, 0, MAX_RANK)
    subtractions = integer("subtractions", subtractions, 0, 12)
    if 0 < subtractions < rank // 2:
        raise ValueError(f"subtractions = {subtractions} leaves rank {rank} divergent: give {rank // 2} or more")
    sheet_f, sheet_i = check_sheets(sheets)
    signs = 3 - 2 * sheet_f, 3 - 2 * sheet_i  # Im q* is positive on sheet 1, and negative on sheet 2.
    if subtractions and signs != (1, 1):
        raise ValueError("Pauli-Villars terms have no second sheet: use MS-bar, with subtractions = 0")
    checked = invariants(s_f, s_i, Q2, m1, m2, allow_complex=True)
    size = checked[0].size
    room_for(f"the triangle at {size} points", size * len(structures(rank)))
    if eps is not None:
        eps = numbers("eps", eps)
        refuse("eps", eps, eps < 0, "is negative: give ε ≥ 0, in mass²")
    s_f, s_i, Q2, m1, m2 = checked
    mu = positive("mu", mu)
    scale = float(scale)
    values = coefficients(s_f, s_i, Q2, m1, m2, mu, eps, rank=rank, signs=signs, subtractions=subtractions, scale=scale)
    return by_key(values, rank)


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
