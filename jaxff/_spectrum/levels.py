"""Finite-volume levels from an amplitude."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxff._amplitudes.amplitude import Amplitude, checked, compiled_form
from jaxff._amplitudes.k_poles import ROUNDS
from jaxff._batching import bucket
from jaxff._checks import integer, pinned, poison, traced
from jaxff._finite_volume.box import Box, Leaves, unpack_all
from jaxff._geometry.cubic import irrep_name
from jaxff._geometry.hermitian import eigh, embedded
from jaxff._labels import frame
from jaxff._spectrum.condition import Condition, Interaction, Jumps, balanced, levels_below
from jaxff._spectrum.free_states import FreePoles, Residues
from jaxff._spectrum.roots import Wanted, solve
from jaxff._spectrum.tables import Request, Tables, shared_tables, tables_for
from jaxff._types import Array, Frame

# Unphysical amplitudes have roots of negative norm, which count −1 and could hide a level. Cells keep them apart.
EDGES = np.r_[0.0, (np.arange(256) + 0.381966) / 256, 1.0]
_BATCH = 32  # levels that are solved for together when their number is not known in advance


def brackets(edges: Array, counts: Array, numbers: Array) -> Wanted:
    """The levels with these numbers, counted from the first edge."""
    xp = counts.__array_namespace__()
    steps = counts[1:] - counts[:-1]
    passed = xp.cumsum(xp.abs(steps))
    cell = xp.minimum(xp.sum(passed[None] <= numbers[:, None], axis=1), len(steps) - 1)
    within, rising = numbers - passed[cell] + xp.abs(steps[cell]), steps[cell] > 0
    count = xp.where(numbers < passed[-1], counts[cell] + xp.where(rising, within + 1, -within), np.nan)
    return Wanted(count, rising, edges[cell], edges[cell + 1], (edges[cell] + edges[cell + 1]) / 2)


def _without_unshifted(interaction: Interaction, poles: FreePoles, residues: Residues) -> FreePoles:
    """A free state on which a singular K̃ does not act stays at its energy. Leave it out of the count."""
    if not any(block.form.by_k for block in interaction.amplitude.blocks):
        return poles
    k = jnp.nan_to_num(interaction.parts(poles.e).k, nan=1.0) + embedded(1.0 * ~interaction.by_k)
    k = k / (jnp.max(jnp.abs(k), axis=2, keepdims=True) + 1e-300)
    size = jnp.max(jnp.abs(residues.span), axis=(1, 2))[:, None]
    acted_on = jnp.sum(jnp.linalg.svd(k @ residues.span, compute_uv=False) > 1e-13 * size, axis=1)
    return poles._replace(rank=jnp.minimum(poles.rank, acted_on))


@partial(jax.jit, static_argnames="size")
def _levels(
    tables: Tables, boxes: Sequence[Leaves], amplitude: Amplitude, first: int, size: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`size` levels from number `first` on, padded with NaN; energies from e_min to e_max; the count at each."""
    interaction = Interaction(amplitude, tables.channels(boxes), boxes[0].unit, tables.slots.for_all())
    condition = Condition(interaction, Partial(Tables.b, tables, boxes))
    frozen, box = jax.lax.stop_gradient((condition, boxes[0]))
    poles = _without_unshifted(frozen.interaction, *tables.poles(boxes)).for_all()
    jumps = Jumps(poles, frozen.interaction.surveys(box.e_min, box.e_max, ROUNDS))

    edges = box.e_min + (box.e_max - box.e_min) * EDGES
    edges = poles.nearest(edges).cleared(edges, box.e_min, box.e_max)
    matrix = balanced(*frozen.matrix(edges))
    counts = levels_below(matrix, eigh(matrix)[0], jumps.below(frozen.interaction, edges))
    counts = counts * tables.guard(boxes, box.e_min)
    wanted = brackets(edges, counts, first + np.arange(size))

    # The filler repeats the first level: a NaN there would spoil the gradient of the others.
    exists = jnp.isfinite(wanted.count)
    e = solve(condition, jumps, jax.tree.map(lambda x: jnp.where(exists, x, x[0]), wanted))
    return jnp.sort(jnp.where(exists | ~exists[0], e, jnp.nan)) * poison(exists[0]), edges, counts


def _concrete_levels(request: Request, boxes: Sequence[Leaves], amplitude: Amplitude) -> jax.Array:
    (tables,) = shared_tables((request,), any_frame=True)
    lowest, edges, counts = _levels(tables, boxes, amplitude, 0, _BATCH)
    if traced(counts):
        raise ValueError(
            "the number of levels is not known under jit or vmap: give size=n for the lowest n, padded with NaN"
        )
    if np.isnan(counts := np.asarray(counts)).any():
        e = np.asarray(edges)[np.isnan(counts)][0]
        raise ValueError(f"the amplitude is NaN at e = {e:.6g}: make it real there, or narrow the Box's e_min to e_max")
    total = int(np.abs(np.diff(counts)).sum())
    higher = [_levels(tables, boxes, amplitude, first, _BATCH)[0] for first in range(_BATCH, total, _BATCH)]
    return jax.device_put(
        np.sort(np.concatenate([lowest, *higher])[:total]), lowest.sharding if pinned(lowest) else None
    )


def levels(box: Box, amplitude: Amplitude, d: Frame, irrep: str, *, size: int | None = None) -> jax.Array:
    """Every c.m. energy in [e_min, e_max] at which det[K̃⁻¹ − B] = 0 in this irrep, sorted.

    Bound states below threshold are included, and a level of a several-row irrep appears once. Free states on which
    the amplitude does not act stay at their `free_levels`, and are left out. The levels are differentiable in the
    amplitude's parameters, the masses and L. Under jit or vmap give `size`: the result is then the lowest `size`
    levels, padded with NaN.
    """
    volume, boxes = unpack_all(box)
    checked(box, amplitude)
    d, amplitude = frame(d), compiled_form(amplitude)
    request = Request(volume, d, irrep_name(d, irrep), amplitude.partial_waves)
    is_traced = traced(boxes, amplitude)
    if size is None and not is_traced:
        return _concrete_levels(request, boxes, amplitude)
    if size is not None:
        e, _, counts = _levels(tables_for(request), boxes, amplitude, 0, integer("size", size, 1, 100_000))
        if not is_traced and not traced(counts) and np.isnan(counts).any():
            _concrete_levels(request, boxes, amplitude)  # says where
        return e
    total = len(_concrete_levels(request, *jax.lax.stop_gradient((boxes, amplitude))))
    return _levels(tables_for(request), boxes, amplitude, 0, bucket(max(total, 8)))[0][:total]
