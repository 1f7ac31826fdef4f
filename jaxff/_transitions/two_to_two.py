"""The master formula of 2 + J → 2, for `matrix_element` and for fits:

    ⟨f|J(0)|i⟩ = r̃_f [W_df + M (Σ C f G) M] r_i/V,     W_df = M [A + Σ C f 𝒢] M

V is the volume of the box.

The vectors r and r̃ factorise the residue of each level, R = r ⊗ r̃; see lellouch_luscher.py. They convert a state of
unit norm into scattering states. The bracket is called W_L,df. Its G term is the current striking one particle while
that travels around the box between two scatterings. C f are the coefficients of that particle's vertex.

The formula is taken between *slots*, the occurrences of a state's irrep in the waves, because r lies within those.
There r is `Wavefunction.outer`, and M r is `Wavefunction.inner`, but for barrier factors. So whatever stands between
two M needs no M of its own, and for the on-shell form the formula becomes

    ⟨f|J(0)|i⟩ = (M r)_f† [A + Σ C f (𝒢 + G)] (M r)_i/V
"""

from collections.abc import Mapping
from typing import NamedTuple

from jaxff._currents.multipoles.scheme import Sides
from jaxff._currents.transition import between, sandwich
from jaxff._runtime.types import Array, Number
from jaxff._spectrum.wavefunction import Wavefunction


def in_slots(basis_f: Array, matrix: Array, basis_i: Array, rank: int = 0) -> Array:
    """From (..., 4, …, 4, n, n) in the index of R to the slots, whose states the bases (..., slots, n) hold."""
    return sandwich(basis_f, matrix, basis_i.conj(), rank)


class SlotTerms(NamedTuple):
    """W_L,df between the slots, by the legs that each part stands between; shapes (..., 4, …, 4, slots, slots)."""

    amputated: Array  # between two M r: the G term, with A and the 𝒢 term if W_df is in its on-shell form
    whole: Array | None = None  # between two r: W_df, if it is given in any other form
    of_ward: Mapping[Sides, Array] = {}  # between other `Legs`: the parts of a conserved A that hand a K⁻¹ to a leg


def master_formula(
    final: Wavefunction, terms: SlotTerms, initial: Wavefunction, volume: Number, rank: int = 0, of_smooth: Number = 0.0
) -> Array:
    """⟨f|J(0)|i⟩; shape (..., 4, …, 4). `of_smooth` is r̃ M A M r for a `Smooth`, which a fit never makes a matrix."""
    total = between(final.bra("dressed"), terms.amputated, initial.legs.dressed, rank) + of_smooth
    for (leg_f, leg_i), part in terms.of_ward.items():
        total = total + between(final.bra(leg_f), part, getattr(initial.legs, leg_i), rank)
    if terms.whole is not None:
        total = total + between(final.outer_bra, terms.whole, initial.outer, rank)
    return total / volume
