"""G from the nodes of a plan: the sum over near and far nodes, less the part of the integral that they leave out."""

import jax
import jax.numpy as jnp

from jaxff._finite_volume import moments
from jaxff._finite_volume.components import Form, components
from jaxff._finite_volume.design import Leaves
from jaxff._finite_volume.g_plan import Far, Near
from jaxff._finite_volume.leg import Leg, leg
from jaxff._geometry.kinematics import momentum_squared, upper_root
from jaxff._geometry.quadrature import chebyshev, chebyshev_basis, chebyshev_surface, half_gauss
from jaxff._geometry.tensors import monomials
from jaxff._runtime.types import Array
from jaxff.loops._assembly import assemble_by
from jaxff.loops._bubble import Triangle
from jaxff.loops._singular import quick_singular, singular_scalar


def tabulate(box: Leaves, far: Far, before: Leaves | None = None) -> jax.Array:
    """Chebyshev coefficients (monomials, final, initial) of the far nodes' moments over the box's energy range.

    `before` is the box of the initial state, if particle 1 has another mass there.
    """
    points, matrix = chebyshev(far.chebyshev)
    e = box.e_min + (box.e_max - box.e_min) * (points + 1) / 2
    final, initial = leg(box, e, far.d_f), leg(before or box, e, far.d_i)
    values = moments.outer(far.nodes, far.used or far.nodes.counts, box.m2 / box.unit, final, initial, far.degree)
    return jnp.einsum("af,mfi,bi->mab", matrix, values, matrix)


def _in_range(box: Leaves, e: Array) -> jax.Array:
    """−1 at e_min, and 1 at e_max."""
    return jnp.asarray((2 * e - (box.e_min + box.e_max)) / (box.e_max - box.e_min))


def _over_nodes(box: Leaves, plan: Near, far: moments.Nodes | jax.Array, final: Leg, initial: Leg) -> jax.Array:
    """The moments (monomials, pairs). `far` holds the far nodes, or their table."""
    m2 = box.m2 / box.unit
    total = moments.paired_lattice(plan.points, m2, (final, initial), plan.degree)
    if isinstance(far, moments.Nodes):
        return total + moments.paired(far, m2, (final, initial), plan.degree)
    return total + chebyshev_surface(far, _in_range(box, final.given), _in_range(box, initial.given))


def on_pairs(pairs: list[Array], box: Leaves, plan: Near, far: moments.Nodes | jax.Array, *, form: Form) -> jax.Array:
    e_f, e_i = pairs
    legs = leg(box, e_f, plan.d_f), leg(box, e_i, plan.d_i)
    return _finish(box, plan, _over_nodes(box, plan, far, *legs), *legs, form)


def with_singular_part(
    pairs: list[Array], box: Leaves, before: Leaves, plan: Near, far: moments.Nodes | jax.Array
) -> jax.Array:
    """G plus its own singular part 𝒢, which is the sum over nodes; shape (pairs, monomials), in mass units."""
    e_f, e_i = pairs
    final, initial = leg(box, e_f, plan.d_f), leg(before, e_i, plan.d_i)
    units = jnp.power(box.unit, monomials(plan.degree).sum(axis=1) - 2.0)
    return _over_nodes(box, plan, far, final, initial).T * jnp.outer(final.guard * initial.guard, units)


def on_rows(box: Leaves, plan: Near, table: jax.Array, e_f: Array, e_i: Array, form: Form) -> jax.Array:
    """At every pair from two lists. Each denominator depends on one energy, so the sum is a matrix product."""
    legs = leg(box, e_f, plan.d_f), leg(box, e_i, plan.d_i)
    (f, i), weights = moments.lattice_terms(plan.points, box.m2 / box.unit, legs, plan.degree)
    rows = chebyshev_basis(_in_range(box, e_f), table.shape[-1])
    columns = chebyshev_basis(_in_range(box, e_i), table.shape[-1])
    smooth = jnp.einsum("af,mab->mfb", rows, table)
    total = jnp.concatenate([weights[:, None] / f[None], smooth], 2) @ jnp.concatenate([1 / i.T, columns])
    return _finish(box, plan, total, leg(box, e_f[:, None], plan.d_f), leg(box, e_i[None], plan.d_i), form)


def _singular(box: Leaves, plan: Near, final: Leg, initial: Leg) -> jax.Array:
    """The moments of what the arc leaves out of the integral."""
    squares = [d @ d for d in (plan.d_f, plan.d_i, plan.d_f - plan.d_i)]
    if plan.degree == 0:
        omega = final.a / (2 * final.e) + initial.a / (2 * initial.e)
        transfer = squares[2] - (final.time - initial.time) ** 2
        return singular_scalar(final.e, initial.e, omega, final.q + initial.q, transfer)[None]

    def build(
        e_f: Array, e_i: Array, m1: Array, m2: Array, unit: Array, *d2: Array
    ) -> tuple[Triangle, jax.Array, jax.Array]:
        s_f, s_i = (e_f / unit) ** 2, (e_i / unit) ** 2
        transfer = d2[2] - (jnp.sqrt(s_f + d2[0]) - jnp.sqrt(s_i + d2[1])) ** 2
        r_f, r_i = (2 * e * upper_root(momentum_squared(e, m1, m2)) / unit**2 for e in (e_f, e_i))
        return (
            Triangle(s_f, s_i, transfer + 0j if euclidean else transfer, (m1 / unit) ** 2, (m2 / unit) ** 2),
            r_f,
            r_i,
        )

    arguments = final.given, initial.given, box.m1, box.m2, box.unit, *squares
    euclidean = plan.euclidean
    coefficients = quick_singular(build, arguments, plan.degree, half_gauss(plan.feynman))
    return assemble_by(plan.assembly, coefficients, final.time, initial.time, plan.degree)


def _finish(box: Leaves, plan: Near, total: jax.Array, final: Leg, initial: Leg, form: Form) -> jax.Array:
    return components(box, total - _singular(box, plan, final, initial), final, initial, plan.lmax, plan.rank, form)
