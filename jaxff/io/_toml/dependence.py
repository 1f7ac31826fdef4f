"""The [[dependence]] tables of a TOML file: how a parameter p varies from one ensemble to another.

    [[dependence]]
    of = "mass"                         p; or "1/mass", to add the term to 1/p
    name = "mass_slope"                 the coefficient c, which is a new parameter
    powers = { m_pi = 2, a = 1 }        n for each x, which is a constant or a column of the ensemble
    around = { m_pi = 0.14 }            x₀, by default 0

Each table adds δ = c Π (x − x₀)^n to p or to 1/p.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from jaxff._runtime.checks import integer
from jaxff._runtime.types import Number
from jaxff.io._toml.tables import MAX_POWER, NUMBER, TABLE, TEXT, checked_table, number

Values = Mapping[str, Number]
Made = TypeVar("Made")
_KEYS = {"of": TEXT, "name": TEXT, "powers": TABLE, "around": TABLE, "start": NUMBER}


class _Term(NamedTuple):
    """One [[dependence]] table."""

    of: str
    is_inverse: bool
    name: str
    powers: dict[str, int]
    around: dict[str, float]


def _term_and_start(where: str, entry: Mapping[str, object], names: Sequence[str]) -> tuple[_Term, float]:
    """A term, and the value from which its coefficient starts."""
    table = checked_table(where, entry, _KEYS, ("of", "name", "powers"))
    is_inverse = table["of"] not in names and table["of"].startswith("1/")
    of = table["of"].removeprefix("1/") if is_inverse else table["of"]
    if of not in names:
        raise ValueError(
            f"{where}: of = {table['of']!r}: choose a parameter, or 1/ before one, from {', '.join(names)}"
        )
    if table["name"] in ("", *names):
        raise ValueError(f"{where}: name = {table['name']!r} is taken: give the term's coefficient a new one")
    powers = {
        name: integer(f"{where}: the power of {name}", power, -MAX_POWER, MAX_POWER)
        for name, power in table["powers"].items()
    }
    around = {name: number(origin, f"{where} around {name}") for name, origin in table.get("around", {}).items()}
    if not powers or not set(around) <= set(powers):
        raise ValueError(f"{where}: give powers, such as {{ a = 2 }}, with an entry for each name in around")
    start = number(table.get("start", 0.0), f"{where} start")
    return _Term(of, is_inverse, table["name"], powers, around), start


class Dependence:
    """All terms of an analysis. `names` are those of the parameters that may have terms."""

    def __init__(self, where: str, entries: Sequence[Mapping[str, object]], names: Sequence[str]) -> None:
        self.terms: list[_Term] = []
        self.start: dict[str, float] = {}
        for n, entry in enumerate(entries, 1):
            term, start = _term_and_start(f"{where} [[dependence]] {n}", entry, names)
            self.terms.append(term)
            self.start[term.name] = start
        self.columns = [name for term in self.terms for name in term.powers]
        # With terms of both p and 1/p, the result would depend on the order of the tables.
        for term in self.terms:
            if any(other.of == term.of and other.is_inverse != term.is_inverse for other in self.terms):
                raise ValueError(f"{where} has terms of both {term.of} and 1/{term.of}: choose one of the two")

    def _at(self, parameters: Values, row: Values) -> Values:
        """The parameters of one ensemble, whose constants and columns are in `row`."""
        values = dict(parameters)
        for term in self.terms:
            factors = ((row[name] - term.around.get(name, 0.0)) ** power for name, power in term.powers.items())
            change = math.prod(factors, start=parameters[term.name])
            old = values[term.of]
            # 1/(1/p + δ) is written as p/(1 + δ p), which is finite at p = 0.
            values[term.of] = old / (1 + change * old) if term.is_inverse else old + change
        return values

    def __call__(self, function: Callable[[Values], Made]) -> Callable[..., Made]:
        """A function of the parameters, as one of the parameters and an ensemble's row; unchanged without terms."""
        if not self.terms:
            return function
        return lambda parameters, row: function(self._at(parameters, row))
