"""A + 𝒢 in the scheme of `Multipoles`, at arrays of pairs of momenta."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import check_lines
from jaxff._currents.multipoles.loops import as_complex, singular_term
from jaxff._currents.multipoles.structures import Structure, structures_at, transport
from jaxff._currents.multipoles.terms import Multipoles, check_multipoles, check_vector, structures_of
from jaxff._currents.multipoles.ward import WardTerm, check_conserved, ward_part
from jaxff._currents.named.smooth import Smooth
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering
from jaxff._currents.seagull import InScheme
from jaxff._currents.transition import Invariants, Pair, WDf
from jaxff._geometry.kinematics import expand, trail
from jaxff._geometry.spin import multiplicity
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import surely
from jaxff._runtime.pointwise import each_point, pointwise
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff._scattering.index import wave_index

Sides = tuple[str, str]  # fields of `Legs`
DRESSED = "dressed", "dressed"
Explicit = Smooth | Multipoles | WDf


def needs_multipoles(scattering: Scattering, currents: Currents, smooth: object = None) -> bool:
    """Whether this scheme applies, and not that of `Smooth` with the MS-bar triangle."""
    is_asked_for = isinstance(smooth, Multipoles) or has_seagull(smooth)
    return scattering.r_index.has_spin or bool(currents.transitions) or is_asked_for


def in_scheme(scattering: Scattering, currents: Currents, smooth: Explicit) -> Explicit:
    """Where this scheme applies, a Smooth without coefficients stands for Multipoles without any."""
    if not (isinstance(smooth, Smooth) and needs_multipoles(scattering, currents)):
        return smooth
    if smooth.coefficients:
        raise ValueError("a Smooth is for spinless particles that keep their species: give A as Multipoles")
    return Multipoles(conserved=smooth.conserved)


def has_seagull(smooth: object) -> bool:
    return smooth.seagull if isinstance(smooth, InScheme) else isinstance(smooth, Multipoles) and smooth.conserved


def check_scheme(scattering: Scattering, currents: Currents, smooth: object = None) -> None:
    check_lines(scattering, currents)
    if isinstance(smooth, Multipoles):
        check_multipoles(smooth, scattering, currents)
        if smooth.conserved:
            check_conserved(scattering, currents)
    elif has_seagull(smooth):
        check_vector(currents, "seagull")


class Coefficients(NamedTuple):
    """What the model gives to A."""

    values: Array  # (..., structures)
    ward: Mapping[WardTerm, Array]  # each (..., waves, waves)
    is_free: Array | None  # (..., waves), if that can matter


class Tensors(NamedTuple):
    """What those multiply, which knows no model. The last axes of each are (components, rows, columns)."""

    structures: Array | None  # with one more axis before those
    ward: dict[str, Array]  # U times the four-vector "P" or "q"


def coefficients_at(at: Invariants, scattering: Scattering, currents: Currents, smooth: Multipoles) -> Coefficients:
    """At one point."""
    values = []
    for term, structure in structures_of(smooth, currents):
        c = smooth.coefficients[term]
        ends = (at.s_i, at.s_f) if structure.is_reversed else (at.s_f, at.s_i)
        values.append(jnp.asarray(c(*ends, at.Q2) if callable(c) else c))
        if values[-1].ndim:
            raise ValueError(f"the coefficient of {term} has shape {values[-1].shape}: return one number")
    ward = ward_part(scattering, currents, *at) if smooth.conserved else {}
    # An amplitude of one wave has no states if that wave is free.
    has_k = any(block.form.by_k for block in scattering.amplitude.blocks)
    may_be_free = bool(values) and has_k and len(scattering.amplitude.partial_waves) > 1
    return Coefficients(jnp.array(values), ward, scattering.are_free(at.s_f, at.s_i) if may_be_free else None)


_coefficients = each_point("the smooth part")(coefficients_at)


def combined(coefficients: Coefficients, tensors: Tensors, rows: Array, columns: Array) -> dict[Sides, Array]:
    """A, by the legs that each part stands between; shapes (..., components, rows, columns).

    `rows` and `columns` (..., entries, waves) are 1 where an entry of the index belongs to a wave, and else 0.
    """
    parts: dict[Sides, Array] = {}
    is_free = coefficients.is_free
    if tensors.structures is not None:
        parts[DRESSED] = a = (trail(coefficients.values, 3) * tensors.structures).sum(axis=-4)
        # M is 0 in a free wave, so a term in M A M would do nothing there. It takes the leg M K⁻¹ instead, which is 1.
        if is_free is not None and not surely(~xp.any(is_free)):
            final, initial = (xp.any((side > 0) & is_free[..., None, :], axis=-1) for side in (rows, columns))
            parts = {
                (left, right): a * (in_row[..., None, :, None] & in_column[..., None, None, :])
                for left, in_row in (("dressed", ~final), ("contact", final))
                for right, in_column in (("dressed", ~initial), ("contact", initial))
            }
    for (vector, left, right), matrix in coefficients.ward.items():
        part = (rows @ matrix @ columns.swapaxes(-1, -2))[..., None, :, :] * tensors.ward[vector]
        parts[left, right] = parts.get((left, right), 0) + part
    return parts


def tensors_at(
    p_f: Array, p_i: Array, structures: tuple[Structure, ...], waves: tuple[Wave, ...], rank: int, conserved: bool
) -> Tensors:
    """At one pair of momenta, in the index of the waves."""
    along = {"P": p_f + p_i, "q": p_f - p_i} if conserved else {}
    u = transport(waves, p_f, p_i)[None] if conserved else 0
    return Tensors(
        structures_at(structures, waves, rank, p_f, p_i) if structures else None,
        {name: trail(vector, 2) * u for name, vector in along.items()},
    )


@pointwise("the multipoles", work="little")
def _tensors(
    momenta: tuple[Array, Array],
    *,
    structures: tuple[Structure, ...],
    waves: tuple[Wave, ...],
    rank: int,
    conserved: bool,
) -> Tensors:
    return jax.vmap(partial(tensors_at, structures=structures, waves=waves, rank=rank, conserved=conserved))(*momenta)


def smooth_parts(scattering: Scattering, currents: Currents, smooth: Multipoles, pairs: Pair) -> dict[Sides, Array]:
    """`combined` in the index of the waves; shapes (..., components, size, size)."""
    structures = tuple(structure for _, structure in structures_of(smooth, currents))
    if not structures and not smooth.conserved:
        return {}
    shape = np.shape(pairs.Q2)
    waves = scattering.amplitude.partial_waves
    invariants = Invariants(pairs.s_f, pairs.s_i, pairs.Q2)
    coefficients = _coefficients.over(shape, entries=4 * len(waves) ** 2, on_host=True)(
        invariants, scattering, currents, smooth
    )
    entries = 4 * (2 + len(structures)) * wave_index(waves).size ** 2
    tensors = _tensors.over(shape, 4 * entries, entries=entries, on_host=True)(
        as_complex(pairs)[:2], structures=structures, waves=waves, rank=currents.rank, conserved=smooth.conserved
    )
    by_wave = expand(np.repeat(np.eye(len(waves)), [multiplicity(wave.j) for wave in waves], axis=0), len(shape) + 2)
    return combined(coefficients, tensors, by_wave, by_wave)


def amputated_parts(
    scattering: Scattering,
    currents: Currents,
    smooth: Explicit,
    pairs: Pair,
    signs: Sequence[Sequence[int]],
    between: tuple[Sequence[int], Sequence[int]] | None = None,
) -> dict[Sides, Array]:
    """A + 𝒢 in the same form, but for an A that is a function. The other arguments are those of `singular_term`."""
    parts = smooth_parts(scattering, currents, smooth, pairs) if isinstance(smooth, Multipoles) else {}
    loop = singular_term(scattering, currents, pairs, signs, has_seagull(smooth), between)
    return parts | {DRESSED: parts.get(DRESSED, 0) + loop}
