"""The door to the finite-volume function G of arXiv:1812.10504: its checks, and the choice of a program."""

import math
from functools import lru_cache

import jax

from jaxff._finite_volume import g_sums
from jaxff._finite_volume.box import Box, unpack, unpack_all
from jaxff._finite_volume.components import Form
from jaxff._finite_volume.design import Design, Leaves, energies, leaves_at, resident
from jaxff._finite_volume.g_plan import KEPT_DEGREE, Near, plan, shared_plan
from jaxff._geometry.momenta import Momentum, frame
from jaxff._geometry.tensors import MAX_DEGREE, monomials, product_rows
from jaxff._runtime.batching import at_once, chunked
from jaxff._runtime.checks import broadcast_shape, integer, traced
from jaxff._runtime.devices import device_list, room_for
from jaxff._runtime.pointwise import FEW, SOME, broadcast, has_room, pointwise
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Devices, Frame, Number, Numbers, mixes_types

_WIDEST_ROW = 4096
_MONOMIALS = Form(barrier=False, every_rank=True)
_tabulate = program("the table of G")(g_sums.tabulate)
_on_nodes = pointwise("G", is_costly=True)(g_sums.with_singular_part)
_on_pairs = pointwise("G", is_costly=True)(g_sums.on_pairs)


def indices(lmax: int, rank: int) -> tuple[int, int]:
    lmax, rank = integer("lmax", lmax, 0, MAX_DEGREE // 2), integer("rank", rank, 0, MAX_DEGREE)
    if rank + 2 * lmax > MAX_DEGREE:
        raise ValueError(f"rank = {rank} with lmax = {lmax} is past the limit rank + 2·lmax ≤ {MAX_DEGREE}: lower one")
    return lmax, rank


@mixes_types
def g_function(
    box: Box,
    e_f: Numbers,
    e_i: Numbers,
    d_f: Frame,
    d_i: Frame,
    *,
    lmax: int = 0,
    rank: int = 0,
    barrier: bool = True,
    devices: Devices = None,
) -> jax.Array:
    r"""The finite-volume function G, at pairs of energies.

    $$ G^{\mu \dots \nu} = \left[ \frac{1}{L^3} \sum_{\mathbf{k}} - \int \frac{d^3 k}{(2\pi)^3} \right]
    \frac{\mathcal{Y}_{\ell_f m_f}(\mathbf{k}^\star_f) \, k^\mu \cdots k^\nu \, \mathcal{Y}^*_{\ell_i
    m_i}(\mathbf{k}^\star_i)} {2 \omega_{k2} \, A_f \, A_i} $$

    Here A = (P − k)² − m1² + iε at k⁰ = ω_k2, and 𝒴_ℓm = √(4π) Y_ℓm (k*/q*)^ℓ. G is not finite on a free level, on the
    triangle singularity or, for ℓ > 0, at threshold. Pass arrays of energies rather than vmapping over them: the work
    is then shared, and done in chunks of a few MB.

    Args:
        box: A `Box`.
        e_f, e_i: Final and initial c.m. energies E*, in the unit of the masses. They broadcast.
        d_f, d_i: The final and initial total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        rank: How many factors k^μ there are.
        barrier: False leaves out the factors 1/q*^ℓ, so that the result stays finite at threshold.
        devices: "all", a number or a list, to spread the work as in `spread`.

    Returns:
        Shape broadcast(e_f, e_i) + (4,)*rank + (n, n), in mass^(rank−2).

    Example::

        >>> print(jaxff.g_function(box, 2.3, 2.5, "001", "000"))
        [[0.0069-0.0063j]]
    """
    return _evaluate(box, e_f, e_i, d_f, d_i, lmax, rank, Form(bool(barrier)), grid=False, devices=devices)


@mixes_types
def g_grid(
    box: Box,
    e_f: Numbers,
    e_i: Numbers,
    d_f: Frame,
    d_i: Frame,
    *,
    lmax: int = 0,
    rank: int = 0,
    barrier: bool = True,
    devices: Devices = None,
) -> jax.Array:
    """`g_function` at every pair from two lists of energies, which is much quicker.

    Args:
        box: A `Box`.
        e_f, e_i: Two lists of c.m. energies.
        d_f, d_i: The final and initial total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        rank: How many factors k^μ there are.
        barrier: False leaves out the factors 1/q*^ℓ, so that the result stays finite at threshold.
        devices: "all", a number or a list, to spread the work as in `spread`.

    Returns:
        Shape (len(e_f), len(e_i)) + (4,)*rank + (n, n), in mass^(rank−2).

    Example::

        >>> e = np.linspace(2.05, 3.5, 100)
        >>> jaxff.g_grid(box, e, e[:50], "001", "000").shape
        (100, 50, 1, 1)
    """
    return _evaluate(box, e_f, e_i, d_f, d_i, lmax, rank, Form(bool(barrier)), grid=True, devices=devices)


def g_monomials(
    box: Box, e_f: Number, e_i: Number, d_f: Momentum, d_i: Momentum, lmax: int, degree: int, devices: Devices = None
) -> Array:
    """G without barrier factors for every monomial of k up to `degree`; shape (..., monomials, n, n)."""
    return _evaluate(box, e_f, e_i, d_f, d_i, lmax, degree, _MONOMIALS, grid=False, devices=devices)


def node_moments(
    final: Box,
    initial: Box,
    e_f: Number,
    e_i: Number,
    d_f: Momentum,
    d_i: Momentum,
    lmax: int,
    rank: int,
    devices: Devices = None,
) -> Array:
    """G + 𝒢 for every monomial of k up to rank + 2·lmax, where 𝒢 is G's own singular part; shape (..., monomials).

    The two boxes have one channel each, with the struck particle first, and may differ in its mass.
    """
    (volume, (leaves,)), (other, (before,)) = unpack_all(final), unpack_all(initial)
    # Only the masses matter to the tables, so that particles of equal masses share them.
    design, initial_design = (own.designs[0]._replace(identical=False) for own in (volume, other))
    pairs = broadcast(energies(design, "e_f", e_f), energies(design, "e_i", e_i))
    key = (d_f, d_i, lmax, rank, initial_design)
    near, far = plan(design, *key)
    size = pairs[0].size
    count = len(monomials(far.degree))
    table = None
    if not traced(leaves, before):
        table = _kept_table_between(design, *key, *map(float, (leaves.L, leaves.m1, before.m1, leaves.m2)))
        near = shared_plan(design, *key).near if has_room(size, leaves, pairs) else near
    elif size >= 4 * far.chebyshev:
        table = _tabulate(leaves, far, before)
    far_cost = far.nodes.size if table is None else far.chebyshev * (2 + count)
    kernel = _on_nodes.over(
        pairs[0].shape, far_cost + len(near.points.keys), entries=count, devices=device_list(devices), on_host=True
    )
    return kernel(pairs, leaves, before, near, far.nodes if table is None else table)


@lru_cache(maxsize=32)
def _kept_table_between(
    design: Design, d_f: Momentum, d_i: Momentum, lmax: int, rank: int, initial: Design, *leaves: float
) -> jax.Array:
    L, m_f, m_i, m2 = leaves
    far = shared_plan(design, d_f, d_i, lmax, rank, initial).far
    return at_once(lambda: _tabulate(leaves_at(design, L, m_f, m2), far, leaves_at(initial, L, m_i, m2)))


def _evaluate(
    box: Box,
    given_f: Numbers,
    given_i: Numbers,
    d_f: Frame,
    d_i: Frame,
    lmax: int,
    rank: int,
    form: Form,
    *,
    grid: bool,
    devices: Devices,
) -> jax.Array:
    """Check the arguments, and choose among three programs for the same sums."""
    design, leaves = unpack(box)
    key = (frame(d_f, "d_f"), frame(d_i, "d_i"), *indices(lmax, rank))
    e_f, e_i = energies(design, "e_f", given_f), energies(design, "e_i", given_i)
    if grid and (e_f.ndim != 1 or e_i.ndim != 1):
        raise ValueError(f"e_f and e_i have shapes {e_f.shape} and {e_i.shape}: give two lists, or use g_function")
    shape = e_f.shape + e_i.shape if grid else broadcast_shape(e_f=e_f, e_i=e_i)
    size = math.prod(shape)
    entries = 4**rank * (lmax + 1) ** 4
    room_for(f"G at {size} pairs of energies", size * entries)
    near, far = plan(design, *key)
    chosen = device_list(devices) if size else None
    if chosen and not traced(leaves, e_f, e_i):
        leaves, e_f, e_i = jax.device_get((leaves, e_f, e_i))  # they may be pinned to one device

    # The far nodes are tabulated when that pays: for many energies, or for a concrete box, whose table is kept.
    are_many = size >= 4 * far.chebyshev
    table = None
    if traced(leaves):
        table = _tabulate(leaves, far) if are_many else None
    elif are_many or far.degree <= KEPT_DEGREE:
        table = _kept_table(design, *key, float(leaves.L), float(leaves.m1), float(leaves.m2))

    if table is not None and not chosen and has_room(size, leaves, e_f, e_i, room=FEW if grid else SOME):
        # A few concrete points would wait longest for the compiler. Filled-up tables let all frames share its work.
        near = shared_plan(design, *key).near
        leaves = resident(design, leaves)
        if not shape and not form.every_rank:
            return _on_pairs.single([e_f, e_i], leaves, near, table, form=form)
    elif grid and table is not None and 0 < e_i.size <= _WIDEST_ROW:
        return _on_grid(leaves, near, table, e_f, e_i, form, chosen)

    far_cost = far.nodes.size if table is None else far.chebyshev * (2 + len(monomials(far.degree)))
    cost = _cost(near) + far_cost + len(near.points.keys)
    kernel = _on_pairs.over(shape, cost, entries=entries, devices=chosen, on_host=form.every_rank)
    pairs = broadcast(e_f[:, None], e_i[None]) if grid else broadcast(e_f, e_i)
    return kernel(pairs, leaves, near, far.nodes if table is None else table, form=form)


@lru_cache(maxsize=32)
def _kept_table(design: Design, d_f: Momentum, d_i: Momentum, lmax: int, rank: int, *leaves: float) -> jax.Array:
    return at_once(lambda: _tabulate(leaves_at(design, *leaves), shared_plan(design, d_f, d_i, lmax, rank).far))


def _cost(plan: Near) -> int:
    """Array entries that one pair of energies holds after the sum over nodes."""
    if plan.degree == 0:
        return 4
    tensors = 2 * product_rows(plan.lmax, plan.rank).size + 4**plan.rank * (plan.lmax + 1) ** 4
    return 8 * plan.feynman + 2 * plan.assembly.shape[1] + tensors


@program("a map of G", static=("form", "devices"))
def _on_grid(
    box: Leaves, plan: Near, table: jax.Array, e_f: Array, e_i: Array, form: Form, devices: Devices
) -> jax.Array:
    cost = len(e_i) * _cost(plan) + len(table) * len(plan.points.keys)
    return chunked(lambda rows: g_sums.on_rows(box, plan, table, rows, e_i, form), e_f, cost=cost, devices=devices)
