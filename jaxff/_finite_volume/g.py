"""The finite-volume function G of arXiv:1812.10504.

    G = [V⁻¹ Σ_k − ∫d³k/(2π)³] N(k) / (2ω A_f A_i) / (q*_f^ℓf q*_i^ℓi)

The spectator, particle 2, is on shell with momentum k = (ω, k⃗), so the denominators of particle 1 are linear in k:
A = (P − k)² − m1² = a − 2P·k, with a = s + m2² − m1². The numerator N holds the two solid harmonics and the factors
k^μ. It is a polynomial in k of the *degree* rank + 2·lmax, so it is enough to know G with each monomial k^α in its
place. These *moments* are

    G_α = Σ_nodes w k^α / (A_f A_i) − I_α.

1. The nodes and weights (`nodes.py`) stand for the sum and for the regular part of the integral together. They do not
   depend on the energies. `resolution.py` says how many of them reach the box's `tol`.
2. The *singular part* I_α is what the nodes leave out of the integral. It is one Feynman integral, and holds the
   threshold and triangle singularities (`loops/_singular.py`). The scheme of multipoles takes it for its 𝒢.
3. Only a few lattice momenta have a pole in or near the box's range of energies. These *near* nodes are summed at each
   pair of energies. The sum over all others, the *far* nodes, is smooth in E*_f and E*_i. So it is evaluated once, on a
   square of Chebyshev points, and then read from the *table* of its Chebyshev coefficients (`g_plan.py`).
4. The moments are contracted with the boosted harmonics (`components.py`).

The sum and the integral each grow as the cutoff to the power of the degree. Where floats would lose too many digits to
that, the far nodes are summed in extended precision (`extended_moments.py`).

`g_sums.py` puts these steps together. This file checks the arguments, decides in `_far_table` whether the table is
worth making, and calls one of three kernels:

    _on_pairs   G at pairs of energies, for `g_function`, `g_monomials` and small grids
    _on_grid    G at all pairs from two lists, as a matrix product, for `g_grid`
                (`_on_grid_without_table` where the range is too wide for a table)
    _on_nodes   the sum over nodes alone, for `node_moments`, which the loops with spin use
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxff._finite_volume import g_sums
from jaxff._finite_volume.box import Box, frame_in, unpack, unpack_all
from jaxff._finite_volume.components import OutputForm
from jaxff._finite_volume.design import Design, Leaves, energies, kept_on_device, leaves_at
from jaxff._finite_volume.g_plan import Far, Near, is_always_tabulated, plan, shared_plan
from jaxff._finite_volume.nodes import Nodes
from jaxff._geometry.frames import Frame, LatticeFrame, are_equal_twists
from jaxff._geometry.tensors import MAX_DEGREE, monomials, product_rows
from jaxff._runtime.batching import chunked
from jaxff._runtime.checks import broadcast_shape, integer, traced
from jaxff._runtime.devices import at_once, device_list, room_for
from jaxff._runtime.pointwise import FEW, SOME, broadcast, has_room, pointwise
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Devices, Number, Numbers, mixes_types

_PAIRS_PER_CHEBYSHEV_POINT = 4  # A table on n × n points is taken to repay its cost in a call of 4n pairs of energies.
_WIDEST_ROW = 4096  # `_on_grid` takes all initial energies at once, so it serves no more of them than this.

_tabulate = program("the table of G")(g_sums.tabulate)
# For more pairs than these, one pass in reverse over the nodes runs sooner than a slope for each energy.
_on_pairs = pointwise("G", slopes_up_to=SOME)(g_sums.on_pairs)
_on_nodes = pointwise("G", slopes_up_to=SOME)(g_sums.nodes_alone)


@program("a map of G", static=("form", "devices"))
def _on_grid(
    box: Leaves, near: Near, table: jax.Array, e_f: Array, e_i: Array, form: OutputForm, devices: Devices
) -> jax.Array:
    def on_rows(some_e_f: Array) -> jax.Array:
        return g_sums.on_rows(box, near, table, some_e_f, e_i, form)

    cost_of_row = len(e_i) * _cost_after_sums(near) + len(table) * len(near.points.keys)
    return chunked(on_rows, e_f, cost=cost_of_row, devices=devices)


@program("a map of G", static=("form", "devices"))
def _on_grid_without_table(
    box: Leaves, near: Near, nodes: Nodes, e_f: Array, e_i: Array, form: OutputForm, devices: Devices
) -> jax.Array:
    def on_rows(some_e_f: Array) -> jax.Array:
        return g_sums.on_rows_without_table(box, near, nodes, some_e_f, e_i, form)

    return chunked(on_rows, e_f, cost=len(e_i) * len(monomials(near.degree)), devices=devices)


class _PlanKey(NamedTuple):
    """The arguments of `plan`, which are all that the nodes depend on."""

    design: Design
    d_f: LatticeFrame
    d_i: LatticeFrame
    lmax: int
    rank: int
    initial: Design | None = None


def with_one_spectator(final: LatticeFrame, initial: LatticeFrame) -> tuple[LatticeFrame, LatticeFrame]:
    """The two frames of one channel each, which must have the same lattice: the spectator keeps its momentum."""
    if final.twists != initial.twists and not are_equal_twists(final.twist, initial.twist):
        before, after = (np.round(2 * np.pi * np.array(frame.twist), 6).tolist() for frame in (initial, final))
        raise ValueError(
            f"the spectator's twist changes from {before} to {after}, but the spectator of G keeps its momentum. A "
            "current that changes θ1 strikes particle 1 alone, one that changes θ2 strikes particle 2 alone, and one "
            "that changes both has no G term: leave out the form factors of a particle that it cannot strike"
        )
    return final, initial._replace(twists=final.twists)


def indices(lmax: int, rank: int) -> tuple[int, int]:
    """Check `lmax` and `rank`, and the degree of the numerator that they make together."""
    lmax = integer("lmax", lmax, 0, MAX_DEGREE // 2)
    rank = integer("rank", rank, 0, MAX_DEGREE)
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

    $$ G^{\mu \dots \nu} = \left[ \frac{1}{V} \sum_{\mathbf{k}} - \int \frac{d^3 k}{(2\pi)^3} \right]
    \frac{\mathcal{Y}_{\ell_f m_f}(\mathbf{k}^\star_f) \, k^\mu \cdots k^\nu \, \mathcal{Y}^*_{\ell_i
    m_i}(\mathbf{k}^\star_i)} {2 \omega_{k2} \, A_f \, A_i} $$

    Here A = (P − k)² − m1² + iε at k⁰ = ω_k2, and 𝒴_ℓm = √(4π) Y_ℓm (k*/q*)^ℓ. G is not finite on a free level, on the
    triangle singularity or, for ℓ > 0, at threshold. Pass arrays of energies rather than vmapping over them: the work
    is then shared, and done in chunks of a few MB.

    The sum runs over the momenta of particle 2, the spectator, so its twist must be the same in both frames. The two
    twists of particle 1 may differ, which makes Q² continuous.

    Args:
        box: A `Box`.
        e_f, e_i: Final and initial c.m. energies E*, in the unit of the masses. They broadcast.
        d_f, d_i: The final and initial total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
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
    return _evaluate(box, e_f, e_i, d_f, d_i, lmax, rank, OutputForm(bool(barrier)), grid=False, devices=devices)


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
        d_f, d_i: The final and initial total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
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
    return _evaluate(box, e_f, e_i, d_f, d_i, lmax, rank, OutputForm(bool(barrier)), grid=True, devices=devices)


def g_monomials(
    box: Box,
    e_f: Number,
    e_i: Number,
    d_f: LatticeFrame,
    d_i: LatticeFrame,
    lmax: int,
    degree: int,
    devices: Devices = None,
) -> Array:
    """G without barrier factors for every monomial of k up to `degree`; shape (..., monomials, n, n)."""
    form = OutputForm(barrier=False, every_rank=True)
    return _evaluate(box, e_f, e_i, d_f, d_i, lmax, degree, form, grid=False, devices=devices)


def node_moments(
    final: Box,
    initial: Box,
    e_f: Number,
    e_i: Number,
    d_f: LatticeFrame,
    d_i: LatticeFrame,
    lmax: int,
    rank: int,
    devices: Devices = None,
) -> Array:
    """G + 𝒢 for every monomial of k up to rank + 2·lmax, where 𝒢 is G's own singular part; shape (..., monomials).

    The two boxes have one channel each, with the struck particle first, and may differ in its mass.
    """
    final_volume, (leaves,) = unpack_all(final)
    initial_volume, (initial_leaves,) = unpack_all(initial)
    # Only the masses matter to the tables, so that particles of equal masses share them.
    design = final_volume.designs[0]._replace(identical=False)
    initial_design = initial_volume.designs[0]._replace(identical=False)
    pairs = broadcast(energies(design, "e_f", e_f), energies(design, "e_i", e_i))
    size = pairs[0].size

    key = _PlanKey(design, *with_one_spectator(d_f, d_i), lmax, rank, initial_design)
    near, far = plan(*key)
    table = _far_table(key, size, leaves, initial_leaves)
    if has_room(size, leaves, pairs):
        near = shared_plan(*key).near

    cost = _cost_of_sums(near, far, table)
    entries = len(monomials(far.degree))
    kernel = _on_nodes.over(pairs[0].shape, cost, entries=entries, devices=device_list(devices), on_host=True)
    return kernel(pairs, leaves, initial_leaves, near, far.nodes if table is None else table)


def _evaluate(
    box: Box,
    unchecked_e_f: Numbers,
    unchecked_e_i: Numbers,
    d_f: Frame,
    d_i: Frame,
    lmax: int,
    rank: int,
    form: OutputForm,
    *,
    grid: bool,
    devices: Devices,
) -> jax.Array:
    """Check the arguments of G, and call the kernel that suits the number and the arrangement of the energies."""
    design, leaves = unpack(box)
    key = _PlanKey(
        design, *with_one_spectator(frame_in(box, d_f, "d_f"), frame_in(box, d_i, "d_i")), *indices(lmax, rank)
    )
    e_f = energies(design, "e_f", unchecked_e_f)
    e_i = energies(design, "e_i", unchecked_e_i)
    if grid and (e_f.ndim != 1 or e_i.ndim != 1):
        raise ValueError(f"e_f and e_i have shapes {e_f.shape} and {e_i.shape}: give two lists, or use g_function")
    shape = e_f.shape + e_i.shape if grid else broadcast_shape(e_f=e_f, e_i=e_i)
    size = math.prod(shape)
    entries = 4**rank * (lmax + 1) ** 4
    room_for(f"G at {size} pairs of energies", size * entries)

    near, far = plan(*key)
    spread_over = device_list(devices) if size else None
    if spread_over and not traced(leaves, e_f, e_i):
        leaves, e_f, e_i = jax.device_get((leaves, e_f, e_i))  # They may be pinned to one device.
    table = _far_table(key, size, leaves)

    # The rest only chooses a compiled program. All of them give the same numbers.
    # A call with a few concrete energies would spend most of its time in the compiler. With the near nodes padded to a
    # standard size, all frames share one program.
    are_few = table is not None and not spread_over and has_room(size, leaves, e_f, e_i, room=FEW if grid else SOME)
    if are_few:
        near = shared_plan(*key).near
        leaves = kept_on_device(design, leaves)

    # One value has a program without padding or loop, since users call it in loops of their own.
    if are_few and table is not None and shape == () and not form.every_rank:
        return _on_pairs.single([e_f, e_i], leaves, near, table, form=form)

    if grid and not are_few and table is not None and 0 < e_i.size <= _WIDEST_ROW:
        return _on_grid(leaves, near, table, e_f, e_i, form, spread_over)

    if grid and not far.chebyshev and size:
        return _on_grid_without_table(leaves, near, far.nodes, e_f, e_i, form, spread_over)

    pairs = broadcast(e_f[:, None], e_i[None]) if grid else broadcast(e_f, e_i)
    cost = _cost_of_sums(near, far, table) + _cost_after_sums(near)
    kernel = _on_pairs.over(shape, cost, entries=entries, devices=spread_over, on_host=form.every_rank)
    return kernel(pairs, leaves, near, far.nodes if table is None else table, form=form)


def _far_table(key: _PlanKey, size: int, leaves: Leaves, initial_leaves: Leaves | None = None) -> jax.Array | None:
    """The Chebyshev table of the far nodes for a call of `size` pairs, or None if they are better summed directly."""
    far = plan(*key).far
    if not far.chebyshev:
        return None
    repays_at_once = size >= _PAIRS_PER_CHEBYSHEV_POINT * far.chebyshev

    # The table of a traced box cannot be kept, so it has to repay its cost within this call.
    if traced(leaves, initial_leaves):
        return _tabulate(leaves, far, initial_leaves) if repays_at_once else None

    if repays_at_once or is_always_tabulated(far.degree, key.initial):
        initial_m1 = float((initial_leaves or leaves).m1)
        return _kept_table(key, float(leaves.L), float(leaves.m1), float(leaves.m2), initial_m1)
    return None


@lru_cache(maxsize=64)
def _kept_table(key: _PlanKey, L: float, m1: float, m2: float, initial_m1: float) -> jax.Array:
    """The table of a concrete box. It is computed at once, also inside a user's `jit`, so that it can be kept."""
    far = shared_plan(*key).far
    leaves = leaves_at(key.design, L, m1, m2)
    initial_leaves = None if key.initial is None else leaves_at(key.initial, L, initial_m1, m2)
    return at_once(lambda: _tabulate(leaves, far, initial_leaves))


def _cost_of_sums(near: Near, far: Far, table: jax.Array | None) -> int:
    """About how many array entries one pair of energies holds in the sum over nodes. This sizes the chunks."""
    far_cost = far.nodes.size if table is None else far.chebyshev * (2 + len(monomials(far.degree)))
    return len(near.points.keys) + far_cost


def _cost_after_sums(near: Near) -> int:
    """About how many array entries one pair of energies holds in the singular part and in the contraction."""
    if near.degree == 0:
        return 4
    singular_part = 8 * near.feynman_nodes + 2 * near.assembly.shape[1]
    contraction = 2 * product_rows(near.lmax, near.rank).size + 4**near.rank * (near.lmax + 1) ** 4
    return singular_part + contraction
