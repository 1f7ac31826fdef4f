"""Phase shifts from finite-volume levels."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import elementwise
from jaxff._checks import Momentum, integer, poison, room_for
from jaxff._finite_volume.box import Box, Leaves, energies, unpack
from jaxff._finite_volume.f import wave_limit
from jaxff._finite_volume.leg import leg
from jaxff._geometry.cubic import irrep_name
from jaxff._labels import frame
from jaxff._spectrum.amplitude import above_threshold, phase
from jaxff._spectrum.channel import Channel, allowed, channel, eigh


def box_matrix(box: Box, e: Any, d: Any, irrep: str, *, lmax: int) -> jax.Array:
    """The real symmetric B of det[diag(q*^(2ℓ+1) cot δ_ℓ) − B] = 0, for any one row of the irrep.

    Its shape is e.shape + (k, k), over the occurrences of the irrep in ℓ ≤ lmax (even ℓ for identical particles),
    ℓ ascending. Entry (ℓ, ℓ') is in mass^(ℓ+ℓ'+1). It is smooth through threshold, and not finite on a free level.
    """
    design, leaves = unpack(box)
    d, e = frame(d), energies(design, "e", e)
    tables = channel(design, d, irrep_name(d, irrep), allowed(design, wave_limit(design, lmax)))
    room_for(f"B at {e.size} energies", e.size * len(tables.waves) ** 2)
    return _box_matrix(leaves, tables, e)


@jax.jit
def _box_matrix(box: Leaves, tables: Channel, e: Any) -> jax.Array:
    units = box.unit ** (np.add.outer(tables.waves, tables.waves) + 1)
    return elementwise(
        lambda e: tables.b(box, e) * units[None] * box.guard(e)[:, None, None], e, cost=tables.matrix.cost
    )


def one_wave_b(box: Box, e: Any, d: Momentum, irrep: str, l: int) -> jax.Array:
    """q*^(2l+1) cot δ_l on either side of threshold, for a wave that occurs once in the irrep."""
    design, leaves = unpack(box)
    tables = channel(design, d, irrep, (l,))
    if len(tables.waves) > 1:
        raise ValueError(
            f"l = {l} occurs {len(tables.waves)} times in {irrep}, so a level fixes no one δ: fit it instead"
        )
    return _box_matrix(leaves, tables, energies(design, "e", e))[..., 0, 0]


def _one_wave(box: Box, e: Any, d: Any, irrep: str, l: int) -> tuple[Leaves, Channel, Any]:
    design, leaves = unpack(box)
    d = frame(d)
    tables = channel(design, d, irrep_name(d, irrep), (wave_limit(design, l, "l"),))
    return leaves, tables, above_threshold(box, energies(design, "e", e))


def phase_shift(box: Box, e: Any, d: Any, irrep: str, l: int, *, branch: int | None = None) -> jax.Array:
    """δ_l in radians, in [0, π), for levels at the c.m. energies `e` if only wave l interacts: q*^(2l+1) cot δ = B.

    If the wave occurs several times in the irrep, so does δ: `branch` picks B's eigenvalue, counted from the lowest.
    """
    leaves, tables, e = _one_wave(box, e, d, irrep, l)
    if branch is None and len(tables.waves) > 1:
        raise ValueError(
            f"l = {l} occurs {len(tables.waves)} times in {irrep}, so δ has that many values: give branch=0, 1, …"
        )
    return _phase(leaves, tables, e, integer("branch", branch or 0, 0, len(tables.waves) - 1), False)


def pseudo_phase(box: Box, e: Any, d: Any, irrep: str, l: int) -> jax.Array:
    """The geometric phase φ of the condition δ_l + φ = nπ, for a wave that occurs once in the irrep.

    It is continuous, starts from [0, π] at threshold and is a multiple of π at each free level that couples.
    """
    leaves, tables, e = _one_wave(box, e, d, irrep, l)
    if len(tables.waves) > 1:
        raise ValueError(f"l = {l} occurs {len(tables.waves)} times in {irrep}, so there is no one φ: use box_matrix")
    return _phase(leaves, tables, e, 0, True)


@partial(jax.jit, static_argnums=(3, 4))
def _phase(box: Leaves, tables: Channel, e: Any, branch: int, pseudo: bool) -> jax.Array:
    def evaluate(e: jax.Array) -> jax.Array:
        state = leg(box, e, tables.matrix.d)
        b = eigh(tables.matrix(box, state))[0][:, branch]
        sine, guard = jnp.sqrt(state.q2) * state.q2 ** tables.waves[0], state.guard * poison(jnp.isfinite(b))
        if not pseudo:
            return phase(sine, b) * guard
        poles = tables.poles(box)
        counted = (poles.e > box.m1 + box.m2 + poles.guard)[None] & (poles.e[None] < e[:, None])
        return (jnp.arctan2(sine, -b) + np.pi * jnp.sum(poles.rank[None] * counted, axis=1)) * guard

    return elementwise(evaluate, e, cost=tables.matrix.cost)
