"""The [[dependence]] tables of a TOML file: parameters as sums of powers of an ensemble's constants and columns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from jaxff._runtime.checks import integer
from jaxff._runtime.types import Number
from jaxff.io._toml.tables import NUMBER, TABLE, TEXT, checked_table
from jaxff.io._toml.waves import number

Values = Mapping[str, Number]
Made = TypeVar("Made")
_KEYS = {"of": TEXT, "name": TEXT, "powers": TABLE, "around": TABLE, "start": NUMBER}


class _Term(NamedTuple):
    """It adds name · Π (constant − around)^power to a parameter, or to its inverse."""

    of: str
    is_inverse: bool
    name: str
    powers: dict[str, int]
    around: dict[str, float]


def _term(where: str, table: Mapping[str, object], names: Sequence[str]) -> tuple[_Term, float]:
    """With its start."""
    own = checked_table(where, table, _KEYS, ("of", "name", "powers"))
    is_inverse = own["of"] not in names and own["of"].startswith("1/")
    of = own["of"].removeprefix("1/") if is_inverse else own["of"]
    if of not in names:
        raise ValueError(f"{where}: of = {own['of']!r}: choose a parameter, or 1/ before one, from {', '.join(names)}")
    if own["name"] in ("", *names):
        raise ValueError(f"{where}: name = {own['name']!r} is taken: give the term's coefficient a new one")
    powers = {name: integer(f"{where}: the power of {name}", n, -12, 12) for name, n in own["powers"].items()}
    around = {name: number(x, f"{where} around {name}") for name, x in own.get("around", {}).items()}
    if not powers or not set(around) <= set(powers):
        raise ValueError(f"{where}: give powers, such as {{ a = 2 }}, with an entry for each name in around")
    return _Term(of, is_inverse, own["name"], powers, around), number(own.get("start", 0.0), f"{where} start")


class Dependence:
    """`names` are those of the other parameters."""

    def __init__(self, where: str, entries: Sequence[Mapping[str, object]], names: Sequence[str]) -> None:
        found = [_term(f"{where} [[dependence]] {n + 1}", entry, names) for n, entry in enumerate(entries)]
        self.terms = [term for term, _ in found]
        self.start = {term.name: start for term, start in found}
        self.columns = [name for term in self.terms for name in term.powers]
        for term in self.terms:
            if any(other.of == term.of and other.is_inverse != term.is_inverse for other in self.terms):
                raise ValueError(f"{where} has terms of both {term.of} and 1/{term.of}: choose one of the two")

    def _at(self, parameters: Values, row: Values) -> Values:
        values = dict(parameters)
        for term in self.terms:
            factors = ((row[name] - term.around.get(name, 0.0)) ** power for name, power in term.powers.items())
            change = math.prod(factors, start=parameters[term.name])
            old = values[term.of]
            values[term.of] = old / (1 + change * old) if term.is_inverse else old + change
        return values

    def __call__(self, function: Callable[[Values], Made]) -> Callable[..., Made]:
        """The same function, of the parameters and a row if there is any term."""
        return (lambda parameters, row: function(self._at(parameters, row))) if self.terms else function
