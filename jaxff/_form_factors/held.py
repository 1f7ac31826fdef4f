"""The terms of A that a pole's moments depend on, and that an ansatz holds at 0. A fit's errors leave those out."""

from typing import NamedTuple

from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.named.form_factors import CHARGES
from jaxff._currents.on_shell import OnShellInputs
from jaxff._form_factors import multipoles
from jaxff._form_factors.capture import multipoles_from
from jaxff._form_factors.moments import Moments
from jaxff._form_factors.schemes import form_factors_in
from jaxff._scattering.channels import Wave, as_wave
from jaxff._scattering.poles import Pole


class Held(NamedTuple):
    """The names of the terms of A that one form factor depends on, and that the ansatz lacks."""

    in_value: list[str]  # Its value at Q² = 0 depends on these.
    in_radius: list[str]  # Its radius depends on these.
    constant: list[str]  # The ansatz has these, but without the slope in Q² that the radius depends on.


def held_at_zero(form: OnShellInputs, pole: Pole, moments: Moments | None) -> dict[str, Held]:
    """The terms that each named form factor of a concrete pole lacks. With `moments`, the form's A is their `rest`."""
    wave_of_moment = {}
    if moments is not None:
        wave = as_wave(moments.l, form.scattering.channels)
        if wave in pole.waves:  # Otherwise they are the moments of another pole.
            wave_of_moment = dict.fromkeys(moments.values, wave)
    # A moment that is itself a parameter is whatever the fit found, by whichever terms it comes about.
    stated = {*wave_of_moment, *(multipoles.TWINS.get(name) for name in wave_of_moment)}

    held: dict[str, Held] = {}
    for dependence in form_factors_in(form.scheme).dependences(form, pole, wave_of_moment):
        term, form_factor, reaches_value, reaches_slope, has_value, has_slope = dependence
        lacking = held.setdefault(form_factor, Held([], [], []))
        if reaches_value and not has_value and form_factor not in stated:
            lacking.in_value.append(term)
        if "r2" in stated and form_factor in CHARGES:
            continue
        if (reaches_value or reaches_slope) and not has_value:
            lacking.in_radius.append(term)
        if reaches_value and has_value and not has_slope:
            lacking.constant.append(term)
    return held


def held_in_capture(form: OnShellInputs, pole: Pole, waves: list[Wave], moments: Moments | None) -> list[str]:
    """The `Multipoles` that a real photon feels in capture from these waves, and that the ansatz lacks."""
    if not isinstance(form.smooth, Multipoles):
        return []
    present = {term for term, value in form.smooth.coefficients.items() if callable(value) or value != 0}
    present |= {Multipole(term.kind, term.J, term.initial, term.final) for term in present}  # Each brings its reverse.
    if moments is not None:
        of_moments = as_wave(moments.l, form.scattering.channels)
        present |= {multipoles.multipole_of(name, of_moments) for name in moments.values}
    transverse = [term for wave in waves for term in multipoles_from(form, pole, wave) if term.J > 0]
    return list(dict.fromkeys(term.name for term in transverse if term not in present))
