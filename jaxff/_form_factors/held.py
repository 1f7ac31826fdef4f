"""The terms of A that a pole's moments depend on, and that an ansatz holds at 0. A fit's errors leave those out."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.terms import Multipole, Multipoles, allowed_terms
from jaxff._currents.named.form_factors import CHARGES, MOMENTS, by_name, smooth_within_wave
from jaxff._currents.named.smooth import Coefficient, Smooth, free_part, over_channels
from jaxff._currents.named.structures import BLOCKS
from jaxff._currents.on_shell import Checked
from jaxff._form_factors import multipoles
from jaxff._form_factors.moments import Moments
from jaxff._runtime.types import Array
from jaxff._scattering.channels import as_wave
from jaxff._scattering.poles import Pole


class Term(NamedTuple):
    """One coefficient c(Q²) of A. It adds c(Q²) R(Q²) to one form factor."""

    name: str
    form_factor: str
    reaches_value: bool  # whether R(0) ≠ 0
    reaches_slope: bool  # whether R′(0) ≠ 0
    has_value: bool  # whether c(0) ≠ 0, at the pole
    has_slope: bool  # whether c′(0) ≠ 0


class Held(NamedTuple):
    """The names of the terms that one form factor lacks."""

    in_value: list[str]  # at Q² = 0
    in_radius: list[str]
    constant: list[str]  # those that it has, but without the slope in Q² that its radius depends on


def _at_zero(coefficient: Coefficient, s: Array) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient at the pole and Q² = 0, and its slope in Q²."""
    if not callable(coefficient):
        return np.asarray(coefficient), np.zeros(())
    at_pole = jnp.asarray(s)
    value, slope = jax.jvp(lambda Q2: jnp.asarray(coefficient(at_pole, at_pole, Q2)) + 0j, (0.0,), (1.0,))
    return np.asarray(value), np.asarray(slope)


def _of_multipoles(form: Checked, pole: Pole, moments: Moments | None) -> Iterator[Term]:
    """In the Breit frame each named form factor projects on one multipole. The others cancel against their reverse."""
    scattering, currents, smooth = form
    assert isinstance(smooth, Multipoles)
    s = np.array(complex(pole.e) ** 2)
    allowed = allowed_terms(scattering, currents, smooth.conserved)
    own = [term for term in allowed if term.final in pole.waves and term.initial in pole.waves]
    given = moments.multipoles_in(scattering.channels) if moments else []
    for name in multipoles.names_of(form, pole.waves[0].j):
        kind, J = multipoles.TERMS[name]
        kind = kind if smooth.conserved or kind not in "CE" else "T"
        for term in (term for term in own if (term.kind, term.J) == (kind, J)):
            either = {term, Multipole(kind, J, term.initial, term.final)}  # each brings the other
            found = [_at_zero(smooth.coefficients.get(x, 0.0), s) for x in either]
            has_value, has_slope = (any(x[n] != 0 for x in found) for n in (0, 1))
            yield Term(term.name, name, kind != "C", True, has_value or term in given, has_slope)


def _of_smooth(form: Checked, pole: Pole, moments: Moments | None) -> Iterator[Term]:
    """The response to each structure is read off its symbols, as the form factors themselves are."""
    scattering, currents, smooth = form
    assert isinstance(smooth, Smooth)
    s, l, rank = np.array(complex(pole.e) ** 2), pole.l, currents.rank
    given = [MOMENTS[rank, l][name] for name in moments.values] if moments else []
    count = len(scattering.channels)
    entries = list(itertools.combinations_with_replacement(sorted({wave.channel for wave in pole.waves}), 2))
    for structure in Smooth.structures(currents.each, conserved=smooth.conserved):
        if tuple(BLOCKS[structure[:2]]) != (l, l):
            continue

        def response(Q2: jax.Array, structure: str = structure) -> dict[str, Array]:
            terms = free_part(Smooth({structure: 1.0}, conserved=smooth.conserved), 1, rank, s, s, Q2)
            return dict(by_name(smooth_within_wave(terms, l, lambda *legs: np.ones((1, 1))), l, rank, s, Q2))

        values, slopes = jax.jvp(response, (jnp.zeros(()),), (jnp.ones(()),))
        found = _at_zero(smooth.coefficients.get(structure, 0.0), s)
        value, slope = (np.asarray(over_channels(structure, part, count)) != 0 for part in found)
        for name, (a, b) in itertools.product(values, entries):
            label = structure if len(entries) == 1 else f"{structure}[{a}, {b}]"
            has_value = value[a, b] or value[b, a] or structure in given
            yield Term(label, name, values[name] != 0, slopes[name] != 0, has_value, slope[a, b] or slope[b, a])


def held_at_zero(form: Checked, pole: Pole, moments: Moments | None) -> dict[str, Held]:
    """For each named form factor of a concrete pole. With `moments`, the form's A is their rest."""
    if moments is not None and as_wave(moments.l, form.scattering.channels) not in pole.waves:
        moments = None  # they are those of a pole in another wave
    # A moment that is itself a parameter is whatever the fit found, by whichever terms it comes about.
    stated = {*moments.values, *(multipoles.TWINS.get(name) for name in moments.values)} if moments else set()
    held: dict[str, Held] = {}
    for term in (_of_multipoles if form.has_multipoles else _of_smooth)(form, pole, moments):
        own = held.setdefault(term.form_factor, Held([], [], []))
        is_radius_stated = "r2" in stated and term.form_factor in CHARGES
        if term.reaches_value and not term.has_value and term.form_factor not in stated:
            own.in_value.append(term.name)
        if (term.reaches_value or term.reaches_slope) and not term.has_value and not is_radius_stated:
            own.in_radius.append(term.name)
        if term.reaches_value and term.has_value and not term.has_slope and not is_radius_stated:
            own.constant.append(term.name)
    return held
