"""The [[source]] tables of a TOML file: 0 → 2 and 1 → 2."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._production.sources import Photoproduction, PWaveSource, Timelike, p_waves
from jaxff._runtime.checks import integer, positive
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff.io._toml.currents import channel_number, letter_of
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TEXT, WHOLE, checked_table
from jaxff.io._toml.waves import number

_COMMON: dict[str, tuple[type, ...]] = {"form": TEXT, "current": TEXT, "s0": NUMBER, "terms": LIST}
_OWN: dict[str, dict[str, tuple[type, ...]]] = {
    "timelike": {"omnes": NUMBER, "gounaris_sakurai": FLAG},
    "photoproduction": {"particle": TEXT, "monopole": NUMBER},
}
_TERM = {"name": TEXT, "start": NUMBER, "value": NUMBER, "s": WHOLE, "channel": TEXT}


class _Term(NamedTuple):
    coefficient: str | float  # the name of a parameter, or a number
    s: int
    q2: int
    channel: int


class SourceRecipe:
    """A source whose smooth function is a polynomial in s − s0 and Q², over 1 + Q²/monopole²."""

    def __init__(self, where: str, entry: object, channels: Sequence[str]) -> None:
        self._where = where
        form = checked_table(where, entry, _COMMON | _OWN["timelike"] | _OWN["photoproduction"], ("form",))[
            "form"
        ].lower()
        if form not in _OWN:
            raise ValueError(f"{where}: form = {form!r}: choose from {', '.join(_OWN)}; any other needs Python")
        self._is_timelike = form == "timelike"
        self._table = checked_table(
            where, entry, _COMMON | _OWN[form], ("terms",) + ("particle",) * (not self._is_timelike)
        )
        self._letter = letter_of(where, self._table, "current")
        self._terms = []
        self.start: dict[str, float] = {}
        for term in self._table["terms"]:
            term = checked_table(f"{where} terms", term, _TERM | ({} if self._is_timelike else {"q2": WHOLE}))
            if ("name" in term) == ("value" in term):
                raise ValueError(f"{where}: give each term a name, to fit it, or a value")
            if "name" in term:
                self.start[term["name"]] = number(term.get("start", self.start.get(term["name"], 0.0)), "start")
            s, q2 = (integer(f"{where}: {key}", term.get(key, 0), 0, 12) for key in ("s", "q2"))
            coefficient = term["name"] if "name" in term else number(term["value"], "value")
            self._terms.append(_Term(coefficient, s, q2, channel_number(where, term.get("channel"), channels)))
        if not self._terms:
            raise ValueError(f"{where} has no terms: give some, such as {{ name = 'a', start = 1 }}")

    def __call__(self, parameters: Mapping[str, Number], amplitude: Amplitude) -> PWaveSource:
        own = np.array([wave.channel for wave in p_waves(amplitude)])
        if any(term.channel not in own for term in self._terms):
            raise ValueError(f"{self._where} has a term in a channel without a P wave of total spin 0")

        def smooth(s: Number, Q2: Number = 0.0) -> jax.Array:
            total = jnp.zeros(len(own))
            for term in self._terms:
                c = parameters[term.coefficient] if isinstance(term.coefficient, str) else term.coefficient
                total += c * (s - self._table.get("s0", 0)) ** term.s * Q2**term.q2 * (own == term.channel)
            mass = self._table.get("monopole")
            return total if mass is None else total / (1 + Q2 / positive("monopole", mass) ** 2)

        if self._is_timelike:
            form = {key: self._table[key] for key in _OWN["timelike"] if key in self._table}
            return Timelike(smooth, current=self._letter, **form)
        return Photoproduction(smooth, current=self._letter, particle=self._table["particle"])
