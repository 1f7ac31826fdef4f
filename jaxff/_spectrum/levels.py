"""Finite-volume levels from an amplitude.

The count of `condition.py` is first taken at the edges of 257 cells, which cover the box's range. Its steps say how
many levels each cell holds, and so give every level a bracket, in which `roots.py` finds it. `_all_levels` does this
for concrete arguments, where the host can read off the number of levels. `_lowest` does it in one program, for a number
that is fixed in advance.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxff._finite_volume.box import Box, frame_in, unpack_all
from jaxff._finite_volume.design import Leaves
from jaxff._geometry.frames import Frame
from jaxff._geometry.hermitian import embedded
from jaxff._geometry.lapack import singular_values
from jaxff._geometry.little_groups import irrep_name
from jaxff._runtime.batching import take
from jaxff._runtime.checks import integer, pinned, refuse_traced, traced
from jaxff._runtime.devices import bucket, filled
from jaxff._runtime.process import progress_bar
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import Bundle, Packed, bundled, packed
from jaxff._runtime.types import Array, mixes_types
from jaxff._scattering.amplitude import Amplitude, checked, compiled_form, coupled_to
from jaxff._scattering.k_poles import CLOSEST, OFF_ROUND
from jaxff._spectrum.condition import Condition, Interaction, Jumps
from jaxff._spectrum.doubts import warn_outside_formalism
from jaxff._spectrum.free_states import FreePoles, FreeResidues
from jaxff._spectrum.roots import Look, Wanted, advance, initial_state, solve
from jaxff._spectrum.tables import Padding, Request, Tables, tables_for

# Unphysical amplitudes have roots of negative norm, which count −1 and could hide a level. Cells keep them apart.
# These are the edges of the cells, as fractions of the range.
EDGES = np.r_[0.0, (np.arange(256) + OFF_ROUND) / 256, 1.0]
MAX_LEVELS = 10_000  # each costs a sum over as many free states
_BATCH = 44  # levels that are solved for together when their number is not known in advance
_MANY_BATCHES = 10  # A progress bar shows for more than so many.


def brackets(edges: Array, counts: Array, numbers: Array) -> Wanted:
    """The cell and the count of the levels with these numbers, from the `counts` at the ascending `edges` of cells.

    Levels are numbered from 0 at the first edge. A number past the last level gets the count NaN.
    """
    xp = counts.__array_namespace__()
    steps = counts[1:] - counts[:-1]
    # A cell holds |step| levels. This is their cumulative sum: the number of levels up to the end of each cell.
    is_up_to_cell = xp.tri(len(steps), dtype=bool)
    passed = xp.sum(xp.where(is_up_to_cell, xp.abs(steps)[None], 0), axis=1)
    cell = xp.minimum(xp.sum(passed[None] <= numbers[:, None], axis=1), len(steps) - 1)
    number_in_cell = numbers - passed[cell] + xp.abs(steps[cell])
    rising = steps[cell] > 0
    exists = numbers < passed[-1]
    # A level is named by the larger of the counts on its two sides.
    count = counts[cell] + xp.where(rising, number_in_cell + 1, -number_in_cell)
    return Wanted(
        counts=xp.where(exists, count, np.nan),
        rising=rising,
        low=edges[cell],
        high=edges[cell + 1],
        start=(edges[cell] + edges[cell + 1]) / 2,
    )


def _without_unshifted(interaction: Interaction, poles: FreePoles, residues: FreeResidues) -> FreePoles:
    """The poles with the ranks of K̃ · residue, which count only the free states on which K̃ acts.

    A free state on which a singular K̃ does not act stays at its energy. This leaves it out of the levels.
    """
    k = interaction.parts(poles.e).k
    if k is None:
        return poles
    # A block that is given by K̃⁻¹ acts on every state. Each row is scaled to order 1, so that a weak wave counts too.
    k = jnp.nan_to_num(k, nan=1.0) + embedded(1.0 * ~interaction.by_k)
    k = k / (jnp.max(jnp.abs(k), axis=2, keepdims=True) + 1e-300)
    size = jnp.max(jnp.abs(residues.span), axis=(1, 2))[:, None]
    acted_on = jnp.sum(singular_values(k @ residues.span) > 1e-13 * size, axis=1)
    return poles._replace(rank=jnp.minimum(poles.rank, acted_on))


def _condition(tables: Tables, boxes: Sequence[Leaves], amplitude: Amplitude) -> Condition:
    interaction = Interaction(amplitude, tables.channels(boxes), boxes[0].unit, tables.slots.for_all())
    return Condition(interaction, Partial(Tables.b, tables, boxes))


@program("the free levels", work="little")
def _jumps(tables: Tables, boxes: Sequence[Leaves], amplitude: Amplitude) -> Jumps:
    """The poles of B and of the blocks' functions in the box's range."""
    interaction = _condition(tables, boxes, amplitude).interaction
    poles = _without_unshifted(interaction, *tables.poles(boxes))
    return Jumps(poles.for_all(), interaction.surveys(boxes[0].e_min, boxes[0].e_max, CLOSEST))


@program("the search for levels", work="steps")
def _solve_batch(
    arguments: Bundle[tuple[Tables, Sequence[Leaves], Amplitude, Jumps, Wanted]],
) -> Packed[tuple[jax.Array, Look]]:
    """One batch of levels. Its arguments and results travel as few arrays, which makes a call cheap."""
    tables, boxes, amplitude, jumps, wanted = arguments.opened()
    return packed(solve(_condition(tables, boxes, amplitude), jumps, wanted))


def _at_edges(box: Leaves) -> Wanted:
    """Ask for the count at each of `EDGES`. An edge that hits a pole is moved to a side of it within the range."""
    ones = np.ones(len(EDGES))
    edges = box.e_min + (box.e_max - box.e_min) * EDGES
    return Wanted(counts=np.nan * ones, rising=ones > 0, low=box.e_min * ones, high=box.e_max * ones, start=edges)


@program("the search for levels", static=("size",), work="steps")
def _lowest(tables: Tables, boxes: Sequence[Leaves], amplitude: Amplitude, size: int) -> jax.Array:
    """The lowest `size` levels, padded with NaN. This serves every transformation of JAX."""
    # The brackets need no derivatives.
    fixed_tables, fixed_boxes, fixed_amplitude = jax.lax.stop_gradient((tables, boxes, amplitude))
    jumps = _jumps(fixed_tables, fixed_boxes, fixed_amplitude)
    edges = _at_edges(fixed_boxes[0])
    # One step gives the counts. Outside a loop, the compiler drops the slope of B and all else that a search needs.
    condition = _condition(fixed_tables, fixed_boxes, fixed_amplitude)
    look = advance(condition, jumps, edges, last_step=0.0, state=initial_state(condition, edges, reach=1.0)).look
    counts = look.counts * tables.guard(boxes, boxes[0].e_min)
    wanted = brackets(look.e, counts, np.arange(size))

    # The filler repeats the first level: a NaN there would spoil the gradient of the others.
    exists = jnp.isfinite(wanted.counts)
    wanted = jax.tree.map(lambda field: jnp.where(exists, field, field[0]), wanted)
    e, _ = solve(_condition(tables, boxes, amplitude), jumps, wanted)
    # If there is no level at all, e is NaN already, and is kept so that its derivatives are NaN too.
    return jnp.sort(jnp.where(exists | ~exists[0], e, jnp.nan))


def _all_levels(request: Request, boxes: Sequence[Leaves], amplitude: Amplitude) -> jax.Array:
    """All levels for concrete arguments, by two programs that serve every frame, irrep, volume and number of levels."""
    (tables,) = tables_for([request], Padding.ANY_FRAME)
    jumps = _jumps(tables, boxes, amplitude)
    refuse_traced(
        jumps, "the number of levels is not known under jit or vmap: give size=n for the lowest n, padded with NaN"
    )

    def in_batches(wanted: Wanted) -> tuple[np.ndarray, Look]:
        count = len(wanted.counts)
        batches = filled(np.arange(count), count + -count % _BATCH).reshape(-1, _BATCH)
        results = []
        for rows in progress_bar(batches, desc="levels", shown=len(batches) > _MANY_BATCHES):
            arguments = bundled((tables, boxes, amplitude, jumps, take(wanted, rows)))
            results.append(jax.device_get(_solve_batch(arguments)).unpacked())
        return jax.tree.map(lambda *of_batches: np.concatenate(of_batches)[:count], *results)

    _, look = in_batches(_at_edges(boxes[0]))
    has_no_count = np.isnan(np.asarray(look.counts))
    if has_no_count.any():
        e = look.e[has_no_count][0]
        raise ValueError(f"the amplitude is NaN at e = {e:.6g}: make it real there, or narrow the Box's e_min to e_max")
    total = int(np.abs(np.diff(look.counts)).sum())
    if total > MAX_LEVELS:
        raise ValueError(
            f"the range holds {total} levels, past the limit of {MAX_LEVELS}, and the search would take hours: "
            "narrow the Box's e_min to e_max"
        )
    energies = np.zeros(0)
    if total:
        energies, _ = in_batches(brackets(look.e, look.counts, np.arange(total)))
    # As with any function of JAX, the result goes to the device to which an argument is pinned.
    shardings = (leaf.sharding for leaf in jax.tree.leaves((boxes, amplitude)) if pinned(leaf))
    return jax.device_put(np.sort(energies), next(shardings, None))


@mixes_types
def levels(
    box: Box, amplitude: Amplitude, d: Frame, irrep: str, *, size: int | None = None, channel: int | None = None
) -> jax.Array:
    r"""The c.m. energies of one irrep in the box's range.

    $$ \det \left[ \tilde K^{-1}(E^\star) - B(E^\star, L) \right] = 0 $$

    Bound states below threshold are included, and a level of a several-row irrep appears once. Free states on which the
    amplitude does not act stay at their `free_levels`, and are left out. The levels are differentiable in the
    amplitude's parameters, the masses and L.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        size: Needed under jit or vmap: the lowest so many, padded with NaN.
        channel: Only those of this channel, and of the ones coupled to it.

    Returns:
        An ascending list, in the unit of the masses.

    Example::

        >>> print(jaxff.levels(box, rho, "001", "A1"))
        [2.1951 2.7934 3.13   3.6534 3.7347]
    """
    volume, boxes = unpack_all(box)
    checked(box, amplitude)
    frame = frame_in(box, d)
    amplitude = compiled_form(amplitude)
    irrep = irrep_name(frame, irrep)
    channels = coupled_to(amplitude, len(boxes), channel)
    request = Request(volume, frame, irrep, amplitude.partial_waves, channels=channels)
    if size is not None:
        (tables,) = tables_for([request], Padding.LEAST)
        e = _lowest(tables, boxes, amplitude, integer("size", size, 1, 100_000))
        if not traced(boxes, amplitude, e) and np.isnan(np.asarray(e)[0]):
            _all_levels(request, boxes, amplitude)  # raises if the cause is a NaN in the amplitude
    elif not traced(boxes, amplitude):
        e = _all_levels(request, boxes, amplitude)
    else:
        # Under grad the values are concrete, so the levels can be counted first. Under jit or vmap this refuses.
        total = len(_all_levels(request, *jax.lax.stop_gradient((boxes, amplitude))))
        (tables,) = tables_for([request], Padding.LEAST)
        e = _lowest(tables, boxes, amplitude, bucket(max(total, 8)))[:total]
    warn_outside_formalism(box, e, request.channels)
    return e
