"""Finite-volume levels from an amplitude."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import bucket, chunked
from jaxff._checks import integer, poison, traced
from jaxff._finite_volume.box import Box, Leaves, unpack
from jaxff._finite_volume.free import free_energies, free_momenta
from jaxff._geometry.cubic import irrep_name, little_group, representation
from jaxff._labels import frame
from jaxff._spectrum.amplitude import Amplitude, compiled_form
from jaxff._spectrum.channel import Channel, Poles, channel, interaction
from jaxff._spectrum.roots import Condition, solve
from jaxff._spectrum.wave_poles import pole_counters

# Unphysical amplitudes have roots of negative norm, which count −1 and could hide a level. Cells keep them apart.
EDGES = np.r_[0.0, (np.arange(256) + 0.381966) / 256, 1.0]


def _condition(tables: Channel, box: Leaves, amplitude: Amplitude) -> Condition:
    counters = pole_counters(box, amplitude)
    return Condition(
        lambda e: (
            interaction(box, amplitude, tables.waves, e),
            chunked(partial(tables.b, box), e, cost=tables.matrix.cost),
        ),
        lambda e: sum(tables.waves.count(l) * counters[l](e) for l in set(tables.waves)),
        tables.poles(box).for_all(),
    )


def cell_edges(poles: Poles, box: Leaves) -> jax.Array:
    """`EDGES` from e_min to e_max, clear of the free levels."""
    low, high = box.limits[:, 3]
    return jnp.clip(poles.off_poles(low + (high - low) * EDGES), low, high)


@jax.jit
def count_on_edges(tables: Channel, box: Leaves, amplitude: Amplitude) -> tuple[jax.Array, jax.Array]:
    """Energies from e_min to e_max, and the level count at each."""
    box, amplitude = jax.lax.stop_gradient((box, amplitude))
    condition = _condition(tables, box, amplitude)
    edges = cell_edges(condition.poles, box)
    return edges, condition.levels_below(edges) * box.guard(edges[0])


def brackets(edges: jax.Array, counts: jax.Array, size: int) -> tuple[Any, ...]:
    """For the lowest `size` levels: the cell's ends, the count above the step, whether it rises and exists."""
    steps = jnp.diff(counts)
    passed, wanted = jnp.cumsum(jnp.abs(steps)), np.arange(size)
    cell = jnp.minimum(jnp.searchsorted(passed, wanted, side="right"), len(steps) - 1)
    within, rising, exists = wanted - passed[cell] + jnp.abs(steps[cell]), steps[cell] > 0, wanted < passed[-1]
    index = counts[cell] + jnp.where(rising, within + 1, -within)
    return edges[cell], edges[cell + 1], index, rising, exists


@partial(jax.jit, static_argnames="size")
def _levels(tables: Channel, box: Leaves, amplitude: Amplitude, edges: Any, counts: Any, size: int) -> jax.Array:
    low, high, index, rising, exists = brackets(edges, counts, size)
    # The filler repeats the first level: a NaN there would spoil the gradient of the others.
    low, high, index, rising = (jnp.where(exists, x, x[0]) for x in (low, high, index * poison(exists[0]), rising))
    e = solve(lambda p: _condition(tables, *p), (box, amplitude), (low + high) / 2, low, high, index, rising)
    return jnp.sort(jnp.where(exists | ~exists[0], e, jnp.nan))


def levels(box: Box, amplitude: Amplitude, d: Any, irrep: str, *, size: int | None = None) -> jax.Array:
    """Every c.m. energy in [e_min, e_max] at which det[M⁻¹ + F] = 0 in this irrep, sorted.

    Bound states below threshold are included, and a level of a several-row irrep appears once. The levels are
    differentiable in the amplitude's parameters, the masses and L. Under jit or vmap give `size`: the result is
    then the lowest `size` levels, padded with NaN.
    """
    design, leaves = unpack(box)
    d, amplitude = frame(d), compiled_form(amplitude)
    tables = channel(design, d, irrep_name(d, irrep), tuple(amplitude.waves))
    edges, counts = count_on_edges(tables, *jax.lax.stop_gradient((leaves, amplitude)))
    broken = not traced(counts) and np.isnan(counts).any()
    if broken and not traced(leaves, amplitude):
        e = np.asarray(edges)[np.isnan(counts)][0]
        raise ValueError(f"the amplitude is NaN at e = {e:.6g}: make it real there, or narrow the Box's e_min to e_max")
    if size is not None:
        return _levels(tables, leaves, amplitude, edges, counts, integer("size", size, 1, 100_000))
    if traced(counts):
        raise ValueError(
            "the number of levels is not known under jit or vmap: give size=n for the lowest n, padded with NaN"
        )
    total = 1 if broken else int(np.abs(np.diff(counts)).sum())
    return _levels(tables, leaves, amplitude, edges, counts, bucket(max(total, 8)))[:total]


class FreeLevels(NamedTuple):
    e: np.ndarray
    multiplicity: np.ndarray


def free_levels(box: Box, d: Any, irrep: str | None = None) -> FreeLevels:
    """The c.m. energies of free particles in the box's range, and how often `irrep` occurs at each.

    Without an irrep, the multiplicity is the number of states. The length varies, so the box cannot be traced.
    """
    design, leaves = unpack(box)
    if traced(leaves):
        raise ValueError(
            "the number of free levels is not known for a traced box: call free_levels outside jit and grad"
        )
    d = frame(d)
    e, level = free_energies(design, d, float(leaves.L), float(leaves.m1), float(leaves.m2))
    n = free_momenta(design, d)[level >= 0]
    group, characters = np.eye(3, dtype=int)[None], np.ones(1)
    if irrep is not None:
        group, characters = little_group(d), np.trace(representation(d, irrep_name(d, irrep)), axis1=1, axis2=2)
    images = [n, np.array(d) - n] if design.identical else [n]
    fixed = np.mean([np.all(image @ group.swapaxes(1, 2) == n, axis=2) for image in images], axis=0)
    multiplicity = np.rint(np.bincount(level[level >= 0], characters @ fixed / len(group), len(e))).astype(int)
    return FreeLevels(e[multiplicity > 0], multiplicity[multiplicity > 0])
