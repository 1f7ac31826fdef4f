"""The master formula of 2 + J → 2, for `matrix_element` and for fits:

    ⟨f|J(0)|i⟩ = r̃_f [W_df + M (Σ C f G) M] r_i/L³,     W_df = M [A + Σ C f 𝒢] M

It is taken between *slots*, the occurrences of a state's irrep in the waves. There r is `Wavefunction.outer`, and M r
is `Wavefunction.inner`, but for barrier factors. So whatever stands between two M needs no M of its own.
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


class Kernel(NamedTuple):
    """W_L,df between the slots, by the legs that each part stands between; shapes (..., 4, …, 4, slots, slots)."""

    amputated: Array  # between two M: the G term, with A and the 𝒢 term if W_df is in its on-shell form
    whole: Array | None = None  # W_df, if it is given in any other form
    of_ward: Mapping[Sides, Array] = {}  # those parts of a conserved A that hand a K⁻¹ to a leg


def master_formula(
    final: Wavefunction, kernel: Kernel, initial: Wavefunction, L: Number, rank: int = 0, of_smooth: Number = 0.0
) -> Array:
    """⟨f|J(0)|i⟩; shape (..., 4, …, 4). `of_smooth` is r̃ M A M r for a `Smooth`, which is never made a matrix."""
    total = between(final.bra("dressed"), kernel.amputated, initial.inner, rank) + of_smooth
    for (left, right), part in kernel.of_ward.items():
        total = total + between(final.bra(left), part, getattr(initial.legs, right), rank)
    if kernel.whole is not None:
        total = total + between(final.outer_bra, kernel.whole, initial.outer, rank)
    return total / L**3


class Side(NamedTuple):
    """A state, and its slots in the index of R."""

    wave: Wavefunction
    basis: Array  # (slots, n)


def between_states(final: Side, initial: Side, *, loop: Array, w_df: Array | None, L: Number, rank: int) -> Array:
    """`master_formula` for Σ C f G and a whole W_df, both in the index of R."""

    def projected(matrix: Array) -> Array:
        return in_slots(final.basis, matrix, initial.basis, rank)

    kernel = Kernel(projected(loop), None if w_df is None else projected(w_df))
    return master_formula(final.wave, kernel, initial.wave, L, rank)
