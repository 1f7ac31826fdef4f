"""A + 𝒢 in the scheme of `Multipoles`, at arrays of pairs of momenta.

    A = Σ_terms coefficient(s_f, s_i, Q²) · structure(P_f, P_i) + Σ_Ward terms matrix(s_f, s_i, Q²) · U · (P or q)

In each product the first factor depends on the model (`MultipoleCoefficients`), and the rest on the momenta alone
(`MultipoleTensors`). They are computed apart, so that a fit can keep the second while it varies the first.
`smooth_by_legs` multiplies them. The result is sorted by the legs that stand on its two sides, since not every term of
A stands between two M.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import check_lines
from jaxff._currents.multipoles.loops import as_complex, singular_term
from jaxff._currents.multipoles.structures import MultipoleStructure, structures_at, transport
from jaxff._currents.multipoles.terms import Multipoles, check_multipoles, check_vector, structures_of
from jaxff._currents.multipoles.ward import WardTerm, conservation_holds, ward_part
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

Sides = tuple[str, str]  # the fields of `Legs` on the final and on the initial side of a term
DRESSED = "dressed", "dressed"  # The usual case is M A M.
Explicit = Smooth | Multipoles | WDf  # a smooth part that is not `Implicit`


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
    """Whether the loops that go with this smooth part have the seagull in their numerator."""
    if isinstance(smooth, InScheme):
        return smooth.seagull
    return isinstance(smooth, Multipoles) and smooth.conserved


_conservation_holds = each_point("the charges")(conservation_holds)


def _check_conserved(scattering: Scattering, currents: Currents) -> None:
    """Refuse a current that the Ward identity rules out. With traced values, the Ward part is NaN instead."""
    if len(scattering.channels) == 1 and not currents.transitions:
        return
    # K is compared at one arbitrary s. The odd number makes it unlikely that a pole or a zero of K lies there.
    s = np.float64(1.0123) * scattering.channels[0].threshold ** 2
    has_one_charge, is_symmetry = _conservation_holds.over((), on_host=True)(s + np.zeros(()), scattering, currents)
    if surely(~has_one_charge):
        raise ValueError("a conserved current needs the same total charge in channels that are coupled")
    if surely(~is_symmetry):
        raise ValueError(
            "a current that changes the species is conserved only between equal masses, and with one K in the same "
            "form on both sides: set conserved = False"
        )


def check_scheme(scattering: Scattering, currents: Currents, smooth: object = None) -> None:
    """Refuse a current, or a smooth part, that this scheme does not serve."""
    check_lines(scattering, currents)
    if isinstance(smooth, Multipoles):
        check_multipoles(smooth, scattering, currents)
        if smooth.conserved:
            _check_conserved(scattering, currents)
    elif has_seagull(smooth):
        check_vector(currents, "seagull")


class MultipoleCoefficients(NamedTuple):
    """The factors of A that depend on the model."""

    values: Array  # (..., structures)
    ward: Mapping[WardTerm, Array]  # each (..., waves, waves)
    is_free: Array | None  # (..., waves): which waves have K = 0, or None if that cannot matter


class MultipoleTensors(NamedTuple):
    """The factors of A that depend on the momenta alone."""

    structures: Array | None  # (..., structures, components, rows, columns)
    ward: dict[str, Array]  # U times the four-vector "P" or "q"; each (..., components, rows, columns)


def coefficients_at(
    at: Invariants, scattering: Scattering, currents: Currents, smooth: Multipoles
) -> MultipoleCoefficients:
    """The model's factors at one (s_f, s_i, Q²)."""
    values = []
    for term, structure in structures_of(smooth, currents):
        coefficient = smooth.coefficients[term]
        # A(i ← f) = A(f ← i)†, so the reverse of a term takes its coefficient with the two energies exchanged.
        ends = (at.s_i, at.s_f) if structure.is_reversed else (at.s_f, at.s_i)
        value = jnp.asarray(coefficient(*ends, at.Q2) if callable(coefficient) else coefficient)
        if value.ndim:
            raise ValueError(f"the coefficient of {term} has shape {value.shape}: return one number")
        values.append(value)
    ward = ward_part(scattering, currents, *at) if smooth.conserved else {}

    # Only a block that is given by k can be free. An amplitude of one wave has no states if that wave is free.
    has_k = any(block.form.by_k for block in scattering.amplitude.blocks)
    may_be_free = bool(values) and has_k and len(scattering.amplitude.partial_waves) > 1
    return MultipoleCoefficients(
        values=jnp.array(values),
        ward=ward,
        is_free=scattering.are_free(at.s_f, at.s_i) if may_be_free else None,
    )


_coefficients = each_point("the smooth part")(coefficients_at)


def _split_at_free_waves(a: Array, is_free: Array, rows: Array, columns: Array) -> dict[Sides, Array]:
    """Give the entries of A in a free wave the contact leg M K⁻¹, which is 1 there, while M itself is 0."""
    is_free_row = xp.any((rows > 0) & is_free[..., None, :], axis=-1)
    is_free_column = xp.any((columns > 0) & is_free[..., None, :], axis=-1)
    by_legs = {}
    for left, in_row in (("dressed", ~is_free_row), ("contact", is_free_row)):
        for right, in_column in (("dressed", ~is_free_column), ("contact", is_free_column)):
            by_legs[left, right] = a * (in_row[..., None, :, None] & in_column[..., None, None, :])
    return by_legs


def smooth_by_legs(
    coefficients: MultipoleCoefficients, tensors: MultipoleTensors, rows: Array, columns: Array
) -> dict[Sides, Array]:
    """A, by the legs that each part stands between; shapes (..., components, rows, columns).

    `rows` and `columns` (..., entries, waves) are 1 where an entry of the index belongs to a wave, and else 0.
    """
    by_legs: dict[Sides, Array] = {}
    if tensors.structures is not None:
        a = (trail(coefficients.values, 3) * tensors.structures).sum(axis=-4)
        is_free = coefficients.is_free
        if is_free is None or surely(~xp.any(is_free)):
            by_legs = {DRESSED: a}
        else:
            by_legs = _split_at_free_waves(a, is_free, rows, columns)

    for (vector, left, right), over_waves in coefficients.ward.items():
        over_entries = rows @ over_waves @ columns.swapaxes(-1, -2)
        term = over_entries[..., None, :, :] * tensors.ward[vector]
        by_legs[left, right] = by_legs.get((left, right), 0) + term
    return by_legs


def tensors_at(
    p_f: Array,
    p_i: Array,
    structures: tuple[MultipoleStructure, ...],
    waves: tuple[Wave, ...],
    rank: int,
    conserved: bool,
) -> MultipoleTensors:
    """The kinematic factors at one pair of momenta, in the index of the waves."""
    vectors = {"P": p_f + p_i, "q": p_f - p_i} if conserved else {}
    u = transport(waves, p_f, p_i)[None] if conserved else 0
    return MultipoleTensors(
        structures=structures_at(structures, waves, rank, p_f, p_i) if structures else None,
        ward={name: trail(vector, 2) * u for name, vector in vectors.items()},
    )


@pointwise("the multipoles", work="little")
def _tensors(
    momenta: tuple[Array, Array],
    *,
    structures: tuple[MultipoleStructure, ...],
    waves: tuple[Wave, ...],
    rank: int,
    conserved: bool,
) -> MultipoleTensors:
    return jax.vmap(partial(tensors_at, structures=structures, waves=waves, rank=rank, conserved=conserved))(*momenta)


def smooth_parts(scattering: Scattering, currents: Currents, smooth: Multipoles, pairs: Pair) -> dict[Sides, Array]:
    """A by its legs, in the index of the waves; shapes (..., components, size, size)."""
    structures = tuple(structure for _, structure in structures_of(smooth, currents))
    if not structures and not smooth.conserved:
        return {}
    shape = np.shape(pairs.Q2)
    waves = scattering.amplitude.partial_waves

    # The Ward part has at most four matrices over the waves.
    of_model = _coefficients.over(shape, entries=4 * len(waves) ** 2, on_host=True)
    coefficients = of_model(Invariants(pairs.s_f, pairs.s_i, pairs.Q2), scattering, currents, smooth)

    # Each structure, and each of the Ward part's two tensors, has up to four components.
    entries = 4 * (2 + len(structures)) * wave_index(waves).size ** 2
    of_momenta = _tensors.over(shape, 4 * entries, entries=entries, on_host=True)
    momenta = as_complex(pairs)[:2]
    tensors = of_momenta(momenta, structures=structures, waves=waves, rank=currents.rank, conserved=smooth.conserved)

    wave_of_entry = np.repeat(np.eye(len(waves)), [multiplicity(wave.j) for wave in waves], axis=0)  # (size, waves)
    wave_of_entry = expand(wave_of_entry, len(shape) + 2)
    return smooth_by_legs(coefficients, tensors, wave_of_entry, wave_of_entry)


def amputated_parts(
    scattering: Scattering,
    currents: Currents,
    smooth: Explicit,
    pairs: Pair,
    signs: Sequence[Sequence[int]],
    between: tuple[Sequence[int], Sequence[int]] | None = None,
) -> dict[Sides, Array]:
    """A + 𝒢 by its legs, as `smooth_parts` gives A. If A is a plain function, it is left for the caller to add.

    `signs` and `between` are those of `singular_term`.
    """
    by_legs = smooth_parts(scattering, currents, smooth, pairs) if isinstance(smooth, Multipoles) else {}
    loop = singular_term(scattering, currents, pairs, signs, has_seagull(smooth), between)
    return by_legs | {DRESSED: by_legs.get(DRESSED, 0) + loop}
