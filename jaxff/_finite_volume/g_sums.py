"""The formulas of G: the sum over near and far nodes, less the singular part of the integral.

    G_α = Σ_near w k^α/(A_f A_i) + Σ_ab c_αab T_a(x_f) T_b(x_i) − I_α

The second term is the sum over the far nodes, as a Chebyshev series with the coefficients c of `tabulate`. Here x is E*
mapped from the table's range to [−1, 1]. Where no table was made, the far nodes are summed like the near ones. Moments
have the shape (monomials, ...), and are in units of 2π/L. `g.py` describes the method and compiles these functions.
"""

import jax
import jax.numpy as jnp

from jaxff._finite_volume import moments
from jaxff._finite_volume.components import OutputForm, components
from jaxff._finite_volume.design import Leaves
from jaxff._finite_volume.g_plan import Far, Near
from jaxff._finite_volume.leg import Leg, leg
from jaxff._finite_volume.nodes import Nodes
from jaxff._geometry.kinematics import momentum_squared, upper_root
from jaxff._geometry.quadrature import chebyshev, chebyshev_basis, chebyshev_surface, half_gauss
from jaxff._geometry.tensors import monomials
from jaxff._runtime.types import Array
from jaxff.loops._assembly import assemble_by
from jaxff.loops._bubble import Triangle
from jaxff.loops._singular import quick_singular, singular_scalar


def tabulate(box: Leaves, far: Far, initial_box: Leaves | None = None) -> jax.Array:
    """The Chebyshev coefficients c_αab of the far nodes' moments; shape (monomials, final order, initial order).

    `initial_box` is needed only if particle 1 has another mass in the initial state.
    """
    x, to_coefficients = chebyshev(far.chebyshev)
    above_e_min = (box.e_max - box.e_min + far.overhang) * (x + 1) / 2 - far.overhang
    e = box.e_min + above_e_min
    # The range of heavy particles is so narrow that the rounding of e would show in the table's derivatives. So what
    # was rounded away is put back into A, whose slope in E* is 2(E* − m2) for them.
    correction = 2 * (e - box.m2) * (above_e_min - (e - box.e_min)) / box.unit**2
    legs = leg(box, e, far.d_f), leg(initial_box or box, e, far.d_i)
    final, initial = (state._replace(at_rest=state.at_rest + correction) for state in legs)
    in_use = far.in_use or far.nodes.counts
    values = moments.at_all_pairs(far.nodes, in_use, box.m2 / box.unit, final, initial, far.degree)
    return jnp.einsum("af,mfi,bi->mab", to_coefficients, values, to_coefficients)


def on_pairs(pairs: list[Array], box: Leaves, near: Near, far: Nodes | jax.Array, *, form: OutputForm) -> jax.Array:
    """G at the `pairs` [E*_f, E*_i], which are two flat arrays. `far` holds the far nodes, or their table."""
    e_f, e_i = pairs
    final = leg(box, e_f, near.d_f)
    initial = leg(box, e_i, near.d_i)
    node_sum = _sum_over_nodes(box, near, far, final, initial)
    return _g_from_node_sum(box, near, node_sum, final, initial, form)


def nodes_alone(pairs: list[Array], box: Leaves, initial_box: Leaves, near: Near, far: Nodes | jax.Array) -> jax.Array:
    """G_α + I_α, which is the sum over nodes alone; shape (pairs, monomials), in the unit of the masses."""
    e_f, e_i = pairs
    final = leg(box, e_f, near.d_f)
    initial = leg(initial_box, e_i, near.d_i)
    units = jnp.power(box.unit, monomials(near.degree).sum(axis=1) - 2.0)  # G_α is in mass^(|α| − 2).
    node_sum = _sum_over_nodes(box, near, far, final, initial).T
    return node_sum * jnp.outer(final.guard * initial.guard, units)


def on_rows(box: Leaves, near: Near, table: jax.Array, e_f: Array, e_i: Array, form: OutputForm) -> jax.Array:
    """G at every pair from two lists of energies; its leading axes are (len(e_f), len(e_i)).

    Each near node, and each order b of the series, adds a function of E*_f times a function of E*_i. So the whole sum
    is one matrix product, whose inner index runs first over the near nodes and then over b.
    """
    legs = leg(box, e_f, near.d_f), leg(box, e_i, near.d_i)
    (denominator_f, denominator_i), numerators = moments.lattice_terms(
        near.points, box.m2 / box.unit, legs, near.degree
    )
    basis_f = chebyshev_basis(_chebyshev_variable(box, near, e_f), table.shape[-1])
    basis_i = chebyshev_basis(_chebyshev_variable(box, near, e_i), table.shape[-1])
    far_f = jnp.einsum("af,mab->mfb", basis_f, table)

    of_final = jnp.concatenate([numerators[:, None] / denominator_f[None], far_f], 2)  # (monomials, e_f, inner)
    of_initial = jnp.concatenate([1 / denominator_i.T, basis_i])  # (inner, e_i)
    node_sum = of_final @ of_initial

    final = leg(box, e_f[:, None], near.d_f)
    initial = leg(box, e_i[None], near.d_i)
    return _g_from_node_sum(box, near, node_sum, final, initial, form)


def on_rows_without_table(box: Leaves, near: Near, nodes: Nodes, e_f: Array, e_i: Array, form: OutputForm) -> jax.Array:
    """`on_rows`, for a plan whose far nodes are all that there are."""
    legs = leg(box, e_f, near.d_f), leg(box, e_i, near.d_i)
    node_sum = moments.at_all_pairs(nodes, nodes.counts, box.m2 / box.unit, *legs, near.degree)
    final = leg(box, e_f[:, None], near.d_f)
    initial = leg(box, e_i[None], near.d_i)
    return _g_from_node_sum(box, near, node_sum, final, initial, form)


def _chebyshev_variable(box: Leaves, near: Near, e: Array) -> jax.Array:
    """The variable x of the table, which is −1 at e_min − overhang and 1 at e_max."""
    return jnp.asarray(2 * (e - box.e_min + near.overhang) / (box.e_max - box.e_min + near.overhang) - 1)


def _sum_over_nodes(box: Leaves, near: Near, far: Nodes | jax.Array, final: Leg, initial: Leg) -> jax.Array:
    """Σ w k^α/(A_f A_i) over the near and the far nodes; shape (monomials, pairs)."""
    m2 = box.m2 / box.unit
    near_sum = moments.over_lattice(near.points, m2, (final, initial), near.degree)
    if isinstance(far, Nodes):
        return near_sum + moments.over_nodes(far, m2, (final, initial), near.degree)
    x_f = _chebyshev_variable(box, near, final.e_unscaled)
    x_i = _chebyshev_variable(box, near, initial.e_unscaled)
    return near_sum + chebyshev_surface(far, x_f, x_i)


def _g_from_node_sum(
    box: Leaves, near: Near, node_sum: jax.Array, final: Leg, initial: Leg, form: OutputForm
) -> jax.Array:
    """Subtract the singular part, and contract the moments with the harmonics."""
    g_moments = node_sum - _singular_part(box, near, final, initial)
    return components(box, g_moments, final, initial, near.lmax, near.rank, form)


def _singular_part(box: Leaves, near: Near, final: Leg, initial: Leg) -> jax.Array:
    """The moments I_α of what the nodes leave out of the integral; shape (monomials, ...)."""
    d2_f, d2_i, d2_transfer = (d @ d for d in (near.d_f, near.d_i, near.d_f - near.d_i))
    if near.degree == 0:  # The scalar has a closed form.
        omega_sum = final.a / (2 * final.e) + initial.a / (2 * initial.e)  # On shell, particle 2 has ω* = a/2E*.
        Q2 = d2_transfer - (final.e_box - initial.e_box) ** 2
        return singular_scalar(final.e, initial.e, omega_sum, final.q + initial.q, Q2)[None]

    # `quick_singular` has its own rule for derivatives, so whatever may be traced must reach it as an argument.
    def triangle_at(
        e_f: Array, e_i: Array, m1: Array, m2: Array, unit: Array, d2_f: Array, d2_i: Array, d2_transfer: Array
    ) -> tuple[Triangle, jax.Array, jax.Array]:
        s_f = (e_f / unit) ** 2
        s_i = (e_i / unit) ** 2
        Q2 = d2_transfer - (jnp.sqrt(s_f + d2_f) - jnp.sqrt(s_i + d2_i)) ** 2
        r_f, r_i = (2 * e * upper_root(momentum_squared(e, m1, m2)) / unit**2 for e in (e_f, e_i))  # 2E*q*
        if needs_complex_root:
            Q2 = Q2 + 0j
        return Triangle(s_f, s_i, Q2, (m1 / unit) ** 2, (m2 / unit) ** 2), r_f, r_i

    needs_complex_root = near.needs_complex_root
    arguments = final.e_unscaled, initial.e_unscaled, box.m1, box.m2, box.unit, d2_f, d2_i, d2_transfer
    coefficients = quick_singular(triangle_at, arguments, near.degree, half_gauss(near.feynman_nodes))
    return assemble_by(near.assembly, coefficients, final.e_box, initial.e_box, near.degree)
