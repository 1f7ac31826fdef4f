"""The form factors of single particles, as a TOML file writes them."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxff._currents.dirac import Dirac
from jaxff._currents.particle_form_factors import Dipole, Monopole
from jaxff._runtime.types import Number
from jaxff.io._toml.tables import NUMBER, TEXT, checked_table
from jaxff.io._toml.waves import assignments, number

_MODELS: dict[str, type[Monopole] | type[Dipole]] = {"monopole": Monopole, "dipole": Dipole}
_DIRAC = dict.fromkeys(("f1", "f2", "g_a", "g_p"), TEXT + NUMBER)


class Shape(NamedTuple):
    model: type[Monopole] | type[Dipole]
    values: dict[str, float | str]  # numbers, or the names of columns

    @property
    def columns(self) -> list[str]:
        return [x for x in self.values.values() if isinstance(x, str)]

    def made(self, columns: Mapping[str, Number]) -> Monopole | Dipole:
        return self.model(**{key: columns[x] if isinstance(x, str) else x for key, x in self.values.items()})


class OfSpinHalf(NamedTuple):
    parts: dict[str, Shape | float]

    @property
    def columns(self) -> list[str]:
        return [name for part in self.parts.values() if isinstance(part, Shape) for name in part.columns]

    def made(self, columns: Mapping[str, Number]) -> Dirac:
        return Dirac(**{key: x.made(columns) if isinstance(x, Shape) else x for key, x in self.parts.items()})


def _shape(where: str, text: str) -> Shape:
    model, _, rest = text.partition(":")
    texts = assignments(rest, where)
    if model.strip().lower() not in _MODELS or not {"mass"} <= set(texts) <= {"mass", "charge"}:
        raise ValueError(f"{where} = {text!r}: write monopole:mass=…[,charge=…] or dipole:…")
    values = {key: x if x[:1].isalpha() else number(x, f"{where} {key}") for key, x in texts.items()}
    return Shape(_MODELS[model.strip().lower()], values)


def read_form_factor(where: str, entry: object) -> Shape | OfSpinHalf:
    """A text, or a table with the arguments of `Dirac`."""
    if isinstance(entry, str):
        return _shape(where, entry)
    given = checked_table(where, entry, _DIRAC).items()
    return OfSpinHalf(
        {key: (_shape(f"{where} {key}", x) if isinstance(x, str) else number(x, where)) for key, x in given}
    )
