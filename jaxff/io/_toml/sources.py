"""The [[source]] tables of a TOML file, for 0 → 2 and 1 → 2. Each gives a smooth function for each P wave,

    Σ_terms c (s − s0)^s (Q²)^q2 / (1 + Q²/monopole²),

in which the exponents s and q2 are keys of the term, and the sum has the terms of that wave's channel:

    [[source]]
    form = "photoproduction"            or "timelike", which has no Q², no particle and no monopole
    particle = "pi"
    s0 = 8
    monopole = 3.5
    terms = [{ name = "a", start = 0.1 }, { value = 0.001, s = 1 }]        c is fitted if it has a name.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._production.sources import Photoproduction, PWaveSource, Timelike, p_waves
from jaxff._runtime.checks import integer, positive
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff.io._toml.currents import letter_of
from jaxff.io._toml.particles import channel_number
from jaxff.io._toml.tables import FLAG, LIST, MAX_POWER, NUMBER, TEXT, WHOLE, checked_table, number

_COMMON_KEYS: dict[str, tuple[type, ...]] = {"form": TEXT, "current": TEXT, "s0": NUMBER, "terms": LIST}
_KEYS_OF_FORM: dict[str, dict[str, tuple[type, ...]]] = {
    "timelike": {"omnes": NUMBER, "gounaris_sakurai": FLAG},
    "photoproduction": {"particle": TEXT, "monopole": NUMBER},
}
_TERM = {"name": TEXT, "start": NUMBER, "value": NUMBER, "s": WHOLE, "channel": TEXT}


class _Term(NamedTuple):
    coefficient: str | float  # the name of a parameter, or a number
    s: int  # the power of s − s0
    q2: int  # the power of Q²
    channel: int


def _form_of(where: str, entry: object) -> str:
    """The form decides which keys the table may have, so it is read with those of all forms allowed."""
    every_key = _COMMON_KEYS | _KEYS_OF_FORM["timelike"] | _KEYS_OF_FORM["photoproduction"]
    form = checked_table(where, entry, every_key, ("form",))["form"].lower()
    if form not in _KEYS_OF_FORM:
        raise ValueError(f"{where}: form = {form!r}: choose from {', '.join(_KEYS_OF_FORM)}; any other needs Python")
    return form


class SourceRecipe:
    """One source, as a function of the parameters and the amplitude."""

    def __init__(self, where: str, entry: object, channels: Sequence[str]) -> None:
        self._where = where
        form = _form_of(where, entry)
        self._is_timelike = form == "timelike"
        required = ["terms"] if self._is_timelike else ["terms", "particle"]
        self._table = checked_table(where, entry, _COMMON_KEYS | _KEYS_OF_FORM[form], required)
        self._letter = letter_of(where, self._table, "current")
        self._terms: list[_Term] = []
        self.start: dict[str, float] = {}
        for term in self._table["terms"]:
            self._add_term(term, channels)
        if not self._terms:
            raise ValueError(f"{where} has no terms: give some, such as {{ name = 'a', start = 1 }}")

    def _add_term(self, entry: object, channels: Sequence[str]) -> None:
        where = self._where
        term = checked_table(f"{where} terms", entry, _TERM if self._is_timelike else _TERM | {"q2": WHOLE})
        if ("name" in term) == ("value" in term):
            raise ValueError(f"{where}: give each term a name, to fit it, or a value")
        if "name" in term:  # Terms may share a parameter, and any of them may give its start.
            earlier_start = self.start.get(term["name"], 0.0)
            self.start[term["name"]] = number(term.get("start", earlier_start), "start")
        s = integer(f"{where}: s", term.get("s", 0), 0, MAX_POWER)
        q2 = integer(f"{where}: q2", term.get("q2", 0), 0, MAX_POWER)
        coefficient = term["name"] if "name" in term else number(term["value"], "value")
        self._terms.append(_Term(coefficient, s, q2, channel_number(where, term.get("channel"), channels)))

    def __call__(self, parameters: Mapping[str, Number], amplitude: Amplitude) -> PWaveSource:
        wave_channels = np.array([wave.channel for wave in p_waves(amplitude)])
        if any(term.channel not in wave_channels for term in self._terms):
            raise ValueError(f"{self._where} has a term in a channel without a P wave of total spin 0")

        def smooth(s: Number, Q2: Number = 0.0) -> jax.Array:
            """The smooth function of each P wave; shape (waves,)."""
            s0 = self._table.get("s0", 0)
            total = jnp.zeros(len(wave_channels))
            for term in self._terms:
                c = parameters[term.coefficient] if isinstance(term.coefficient, str) else term.coefficient
                total += c * (s - s0) ** term.s * Q2**term.q2 * (wave_channels == term.channel)
            mass = self._table.get("monopole")
            return total if mass is None else total / (1 + Q2 / positive("monopole", mass) ** 2)

        if self._is_timelike:
            keywords = {key: self._table[key] for key in _KEYS_OF_FORM["timelike"] if key in self._table}
            return Timelike(smooth, current=self._letter, **keywords)
        return Photoproduction(smooth, current=self._letter, particle=self._table["particle"])
