"""A, the real and smooth part of W_df, as coefficients of Lorentz structures.

    A = Σ_a c_a(s_f, s_i, Q²) T_a(P_f, P_i)

The T_a are those of `structures.py`, and the c_a are matrices over the channels. If the current is conserved, the user
gives only the coefficients of structures with q·T = 0, and `ward.py` adds the part that the Ward identity fixes.

The functions below build A at one point as a `Sum` of symbols. `by_term` then turns that into numbers. Form factors at
a pole are read off the `Sum` itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named import ward
from jaxff._currents.named.structures import BLOCKS, MAX_RANK, names, transverse
from jaxff._currents.named.symbols import Factors, Sum, name_of, named, waves_of
from jaxff._currents.one_body import TensorCurrent, VectorCurrent
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._runtime.checks import surely
from jaxff._runtime.pointwise import each_point
from jaxff._runtime.process import warn
from jaxff._runtime.programs import at_top_level
from jaxff._runtime.pytrees import Function, as_pytree, pytree
from jaxff._runtime.types import Number, Numbers, mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles

Coefficient = Numbers | Function


@pytree("s0")
@dataclass(frozen=True)
class Polynomial:
    r"""A coefficient for `Smooth` or `Multipoles`.

    $$ \sum c_{abn} \left( \frac{s_f + s_i}{2} - s_0 \right)^a (s_f - s_i)^b \, (Q^2)^n $$

    Time reversal makes a coefficient within one wave either even or odd in s_f − s_i.

    Args:
        terms: A dict from (a, b, n) to c.
        s0: In mass².

    Example::

        >>> print(jaxff.Polynomial({(0, 0, 0): 1.0, (0, 0, 1): 0.5})(8.0, 7.0, 2.0))
        2.0
    """

    terms: dict[tuple[int, int, int], Numbers]
    s0: float = 0.0

    @mixes_types
    def __call__(self, s_f: Number, s_i: Number, Q2: Number) -> Number:
        return sum(
            jnp.asarray(c) * ((s_f + s_i) / 2 - self.s0) ** a * (s_f - s_i) ** b * Q2**n
            for (a, b, n), c in self.terms.items()
        )


@pytree()
class Smooth:
    r"""A without its barrier factors, for spinless S and P waves, as a sum of Lorentz structures.

    $$ q_f^{\star \ell_f} A \, q_i^{\star \ell_i} = \sum_a c_a(s_f, s_i, Q^2) \, T_a(P_f, P_i) $$

    Args:
        coefficients: For some names of `Smooth.structures`, a number or a function of (s_f, s_i, Q²). With several
            channels it is a matrix [final, initial], or a number for the diagonal.
        conserved: For a vector or tensor current, supply the part that the Ward identity fixes. The names are then
            those of the transverse structures.

    Example::

        >>> smooth = jaxff.Smooth({"PP:M": 0.05, "PP:T": lambda s_f, s_i, Q2: 0.001 * Q2}, conserved=True)
        >>> print(*jaxff.Smooth.structures(photon, conserved=True))
        SS:T SP:T SP:U PS:T PS:U PP:T PP:M PP:Q PP:O
    """

    def __init__(self, coefficients: Mapping[str, Coefficient] | None = None, *, conserved: bool = False) -> None:
        self.coefficients: dict[str, Coefficient] = {}
        for name, coefficient in dict(coefficients or {}).items():
            self.coefficients[name] = as_pytree(name, coefficient) if callable(coefficient) else coefficient
        self.conserved = bool(conserved)

    @staticmethod
    def structures(current: CurrentsLike, *, conserved: bool = False) -> tuple[str, ...]:
        """The names that a `Smooth` for this current may hold.

        Args:
            current: A `Current` or, with several channels, a list with one or None for each.
            conserved: As for `Smooth`.
        """
        currents = by_channel(current)
        if conserved and (currents.traceless or not any(map(currents.all_are, (VectorCurrent, TensorCurrent)))):
            raise ValueError(
                "conserved = True needs a VectorCurrent, or a TensorCurrent with its trace: no other is conserved"
            )
        if currents.rank > MAX_RANK:
            raise ValueError(f"rank = {currents.rank} has no ready decomposition: give A as a function of (P_f, P_i)")
        return _transverse_names(currents.rank) if conserved else names(currents.rank, currents.traceless)

    def __repr__(self) -> str:
        return f"Smooth({self.coefficients}{', conserved=True' * self.conserved})"

    def tree_flatten(self) -> tuple[tuple[dict[str, Coefficient]], bool]:
        return (self.coefficients,), self.conserved

    @classmethod
    def tree_unflatten(cls, conserved: bool, leaves: tuple[dict[str, Coefficient]]) -> "Smooth":
        smooth = object.__new__(cls)
        (smooth.coefficients,) = leaves
        smooth.conserved = conserved
        return smooth


@cache
def _transverse_names(rank: int) -> tuple[str, ...]:
    return tuple(transverse(rank, 0, 0))


class Implicit(ABC):
    """A smooth part that is known once the amplitude and the current are."""

    @abstractmethod
    def smooth(self, box: Particles, amplitude: Amplitude, current: CurrentsLike) -> "Smooth | Multipoles": ...


class SmoothTerm(NamedTuple):
    """The label of a term of A: its structure, its two waves, and the fields of `Legs` that it stands between."""

    structure: str
    l_f: int
    l_i: int
    final: str
    initial: str


def term_of(factors: Factors) -> SmoothTerm:
    """The label of a product of symbols. A symbol for K⁻¹ or k⁻¹ selects the leg that holds that factor."""
    if ward.BARE in factors:
        final = initial = "bare"
    else:
        final = "contact" if ward.K_FINAL in factors else "dressed"
        initial = "contact" if ward.K_INITIAL in factors else "dressed"
    return SmoothTerm(name_of(factors), *waves_of(factors), final, initial)


def _contributes(term: SmoothTerm, scattering: Scattering) -> bool:
    """Whether neither leg of a term vanishes. In a wave that does not interact M is 0, but the contact leg is not."""
    sides = (term.l_f, term.final), (term.l_i, term.initial)
    return all(l <= scattering.lmax if leg == "contact" else l in scattering.ls for l, leg in sides)


def over_channels(name: str, value: Numbers, channels: int) -> jax.Array:
    """A coefficient as a matrix (channels, channels). One number stands for a multiple of the unit matrix."""
    matrix = jnp.asarray(value)
    if matrix.shape not in ((), (channels, channels)):
        raise ValueError(f"the coefficient of {name} has shape {matrix.shape}: give a matrix over {channels} channels")
    return matrix if matrix.ndim else matrix * np.eye(channels)


@each_point("the amplitude")
def _are_free(s: Number, scattering: Scattering) -> jax.Array:
    return scattering.are_free(s)


def _check_free_waves(smooth: Smooth, scattering: Scattering) -> None:
    """Object to a wave whose K is 0. This scheme has no leg for one, and its Ward part inverts the K of a lone wave."""
    blocks = scattering.amplitude.blocks
    if len(blocks) == 1 or not any(block.form.by_k for block in blocks) or not at_top_level():
        return
    s = np.asarray(1.1 * scattering.channels[0].threshold ** 2)  # Any s will do, since such a K is 0 everywhere.
    flags = _are_free.over((), on_host=True)(s, scattering)
    waves = scattering.amplitude.partial_waves
    free = {wave for wave, is_free in zip(waves, np.asarray(flags), strict=True) if is_free}
    advice = "give A as Multipoles, whose terms have no M on a free leg"

    lone = [block for block in blocks if len(block.waves) == 1 and block.waves[0] in free]
    if smooth.conserved and lone:
        raise ValueError(f"{lone[0]} has k = 0, which a conserved Smooth would invert: leave it out, or {advice}")

    interacting = {wave.l for wave in waves if wave not in free}
    idle = [name for name in smooth.coefficients if not _ls_of(name) <= interacting]
    if idle:
        warn(f"{idle[0]!r} does nothing, since one of its waves has k = 0, and M A M vanishes: {advice}")


def _ls_of(name: str) -> set[int]:
    """The waves that a structure joins, from the two letters that begin its name."""
    return set(BLOCKS[name[:2]])


_charges_agree = each_point("the charges")(ward.charges_agree)


def _check_charges(scattering: Scattering, currents: Currents) -> None:
    """Refuse charges that the Ward identity rules out. Traced ones make the Ward part NaN instead."""
    if not ward.may_have_excess(scattering, currents):
        return
    agree, charges = _charges_agree.over((), on_host=True)(np.zeros(()), scattering, currents)
    if surely(~agree):
        needed = "the same total charge f1(0) + f2(0)" if currents.rank == 1 else "the same A(0) for every particle"
        listed = np.asarray(charges)[..., 0].T.tolist()
        raise ValueError(f"a conserved current needs {needed} in channels that are coupled, but they have {listed}")


def check_smooth(smooth: Smooth, scattering: Scattering, currents: Currents) -> None:
    """Refuse a `Smooth` that does not suit these waves and this current."""
    of_current = Smooth.structures(currents.each, conserved=smooth.conserved)
    valid = [name for name in of_current if _ls_of(name) <= scattering.ls]
    if smooth.conserved and scattering.lmax > 1:
        raise ValueError(f"conserved = True is built for S and P waves, but the amplitude has l = {scattering.lmax}")
    if unknown := [name for name in smooth.coefficients if name not in valid]:
        raise ValueError(
            f"{unknown[0]!r} is no structure for this current and these waves: choose from {', '.join(valid)}"
        )
    _check_free_waves(smooth, scattering)
    if smooth.conserved:
        _check_charges(scattering, currents)


def free_part(smooth: Smooth, channels: int, rank: int, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """Σ c_a T_a with the user's coefficients, at one point: the part of A that no identity fixes."""
    structures = transverse(rank, s_f - s_i, Q2) if smooth.conserved else {}
    total = Sum()
    for name, coefficient in smooth.coefficients.items():
        structure = structures[name] if smooth.conserved else named(name)
        value = coefficient(s_f, s_i, Q2) if callable(coefficient) else coefficient
        total += structure * over_channels(name, value, channels)
    return total


def _contributing(total: Sum, scattering: Scattering) -> Sum:
    """Drop the terms whose legs vanish. The Ward part is written for all S and P waves, whichever of them interact."""
    kept = {factors: matrix for factors, matrix in total.terms.items() if _contributes(term_of(factors), scattering)}
    return Sum(kept)


def of_kinematics(scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """The part of a conserved A that depends on no parameter of the amplitude or of `Smooth`."""
    return _contributing(ward.of_kinematics(scattering, currents, s_f, s_i, Q2), scattering)


def of_model(smooth: Smooth, scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """The part of A that depends on the parameters of the amplitude or of `Smooth`."""
    total = free_part(smooth, len(scattering.channels), currents.rank, s_f, s_i, Q2)
    if smooth.conserved:
        total += ward.of_amplitude(scattering, currents, s_f, s_i, Q2)
    return _contributing(total, scattering)


def smooth_as_sum(
    smooth: Smooth, scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number
) -> Sum:
    """All of A at one point, with matrices over the channels as coefficients. `term_of` tells each product's legs."""
    total = of_model(smooth, scattering, currents, s_f, s_i, Q2)
    if smooth.conserved:
        total += of_kinematics(scattering, currents, s_f, s_i, Q2)
    return total


def by_term(total: Sum) -> dict[SmoothTerm, jax.Array]:
    """The matrix over the channels for each term, such that A = Σ matrix ⊗ `structures.tensors`."""
    matrices: dict[SmoothTerm, jax.Array] = {}
    for factors, matrix in total.terms.items():
        term = term_of(factors)
        matrices[term] = matrices[term] + matrix if term in matrices else jnp.asarray(matrix)
    return matrices


def terms_of(smooth: Smooth, scattering: Scattering, currents: Currents, pair: Pair) -> dict[SmoothTerm, jax.Array]:
    """All of A at one pair of momenta, in the form of `by_term`."""
    return by_term(smooth_as_sum(smooth, scattering, currents, pair.s_f, pair.s_i, pair.Q2))
