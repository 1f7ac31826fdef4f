"""The form factors of single particles, as a TOML file writes them.

    f1 = "monopole:mass=2.8"                                            a spinless particle
    f1 = "dipole:mass=m_V,charge=2"                                     A name stands for a column of the data.
    f1 = { f1 = "dipole:mass=0.9", f2 = 1.79, g_a = …, g_p = … }        spin ½, with the arguments of `Dirac`

A column has another value in each sample, so a form factor is kept as a recipe, and `made` from a sample's columns.
"""

from collections.abc import Mapping
from typing import NamedTuple

from jaxff._currents.dirac import Dirac
from jaxff._currents.particle_form_factors import Dipole, Monopole
from jaxff._runtime.types import Number
from jaxff.io._toml.tables import NUMBER, TEXT, assignments, checked_table, number

_MODELS: dict[str, type[Monopole] | type[Dipole]] = {"monopole": Monopole, "dipole": Dipole}
_DIRAC = dict.fromkeys(("f1", "f2", "g_a", "g_p"), TEXT + NUMBER)


class Shape(NamedTuple):
    """The recipe of one function of Q²."""

    model: type[Monopole] | type[Dipole]
    values: dict[str, float | str]  # the model's arguments: numbers, or the names of columns

    @property
    def columns(self) -> list[str]:
        return [value for value in self.values.values() if isinstance(value, str)]

    def made(self, columns: Mapping[str, Number]) -> Monopole | Dipole:
        arguments = {key: columns[value] if isinstance(value, str) else value for key, value in self.values.items()}
        return self.model(**arguments)


class OfSpinHalf(NamedTuple):
    """The recipe of the form factors of a particle of spin ½."""

    parts: dict[str, Shape | float]  # the arguments of `Dirac`

    @property
    def columns(self) -> list[str]:
        return [name for part in self.parts.values() if isinstance(part, Shape) for name in part.columns]

    def made(self, columns: Mapping[str, Number]) -> Dirac:
        arguments = {key: part.made(columns) if isinstance(part, Shape) else part for key, part in self.parts.items()}
        return Dirac(**arguments)


FormFactorRecipe = Shape | OfSpinHalf


def _shape(where: str, text: str) -> Shape:
    written_model, _, written_arguments = text.partition(":")
    model = written_model.strip().lower()
    arguments = assignments(written_arguments, where)
    if model not in _MODELS or set(arguments) not in ({"mass"}, {"mass", "charge"}):
        raise ValueError(f"{where} = {text!r}: write monopole:mass=…[,charge=…] or dipole:…")
    values: dict[str, float | str] = {}
    for key, value in arguments.items():
        is_column = value[:1].isalpha()
        values[key] = value if is_column else number(value, f"{where} {key}")
    return Shape(_MODELS[model], values)


def read_form_factor(where: str, entry: object) -> FormFactorRecipe:
    """The recipe from a text, or from a table with the arguments of `Dirac`."""
    if isinstance(entry, str):
        return _shape(where, entry)
    arguments: dict[str, Shape | float] = {}
    for key, value in checked_table(where, entry, _DIRAC).items():
        arguments[key] = _shape(f"{where} {key}", value) if isinstance(value, str) else number(value, where)
    return OfSpinHalf(arguments)
