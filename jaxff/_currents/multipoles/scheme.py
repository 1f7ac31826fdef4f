"""A + 𝒢 in the scheme of `Multipoles`, at arrays of pairs of momenta."""

from collections.abc import Sequence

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
from jaxff._geometry.kinematics import trail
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


@each_point("the smooth part")
def _coefficients(
    at: Invariants, scattering: Scattering, currents: Currents, smooth: Multipoles
) -> tuple[jax.Array, dict[WardTerm, jax.Array], jax.Array | None]:
    """Of each structure, and of the Ward part; and which waves are free, if that can matter."""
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
    return jnp.array(values), ward, scattering.are_free(at.s_f, at.s_i) if may_be_free else None


def _by_legs(a: Array, is_free: Array | None) -> dict[Sides, Array]:
    """Split A (..., components, size, size) by which entries (..., size) of its index are in free waves.

    M is 0 in such a wave, so a term in M A M would do nothing. It takes the leg M K⁻¹ there, which is 1.
    """
    if is_free is None or surely(~xp.any(is_free)):
        return {DRESSED: a}
    legs = {"dressed": ~is_free, "contact": is_free}
    return {
        (final, initial): a * (rows[..., None, :, None] & columns[..., None, None, :])
        for final, rows in legs.items()
        for initial, columns in legs.items()
    }


@pointwise("the multipoles", is_hot=False)
def _kinematic(
    momenta: tuple[Array, Array],
    *,
    structures: tuple[Structure, ...],
    waves: tuple[Wave, ...],
    rank: int,
    is_moved: bool,
) -> tuple[jax.Array | None, jax.Array | None]:
    """The structures, and U if it `is_moved`."""

    def one(p_f: Array, p_i: Array) -> tuple[jax.Array | None, jax.Array | None]:
        own = structures_at(structures, waves, rank, p_f, p_i) if structures else None
        return own, transport(waves, p_f, p_i) if is_moved else None

    return jax.vmap(one)(*momenta)


def smooth_parts(scattering: Scattering, currents: Currents, smooth: Multipoles, pairs: Pair) -> dict[Sides, Array]:
    """A, by the legs that each part stands between; shapes (..., components, size, size)."""
    structures = tuple(structure for _, structure in structures_of(smooth, currents))
    if not structures and not smooth.conserved:
        return {}
    shape = np.shape(pairs.Q2)
    waves = scattering.amplitude.partial_waves
    size = wave_index(waves).size
    invariants = Invariants(pairs.s_f, pairs.s_i, pairs.Q2)
    values, ward, is_free = _coefficients.over(shape, entries=4 * len(waves) ** 2, on_host=True)(
        invariants, scattering, currents, smooth
    )
    entries = (1 + 4 * len(structures)) * size**2
    kernel = _kinematic.over(shape, 4 * entries, entries=entries, on_host=True)
    tensors, u = kernel(
        as_complex(pairs)[:2], structures=structures, waves=waves, rank=currents.rank, is_moved=smooth.conserved
    )

    parts: dict[Sides, Array] = {}
    own = np.repeat(np.arange(len(waves)), [multiplicity(wave.j) for wave in waves])  # the wave of each entry
    if tensors is not None:
        parts = _by_legs((trail(values, 3) * tensors).sum(axis=-4), None if is_free is None else is_free[..., own])
    for (vector, *sides), matrix in ward.items():
        assert u is not None
        along = pairs.p_f + pairs.p_i if vector == "P" else pairs.p_f - pairs.p_i
        part = trail(along, 2) * (matrix[..., own, :][..., own] * u)[..., None, :, :]
        parts[sides[0], sides[1]] = parts.get((sides[0], sides[1]), 0) + part
    return parts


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
