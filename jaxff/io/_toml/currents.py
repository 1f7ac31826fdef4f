"""The [current], [[smooth]] and [moments] tables of a TOML file: 2 + J → 2."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.smooth import Polynomial, Smooth
from jaxff._currents.one_body import Current, ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.particle_form_factors import Dipole, Monopole
from jaxff._form_factors.moments import Moments
from jaxff._runtime.types import Number
from jaxff._scattering.channels import Wave
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TABLE, TEXT, Table, checked_table
from jaxff.io._toml.waves import assignments, number

_CURRENTS = {
    "scalar": (ScalarCurrent, ("f1", "f2")),
    "vector": (VectorCurrent, ("f1", "f2")),
    "tensor": (TensorCurrent, ("a1", "d1", "a2", "d2")),
}
_FORM_FACTORS: dict[str, type[Monopole] | type[Dipole]] = {"monopole": Monopole, "dipole": Dipole}
_COMMON = {"kind": TEXT, "letter": TEXT, "conserved": FLAG, "s0": NUMBER, "channels": TABLE}
_TERM = {"name": TEXT, "structure": TEXT, "powers": LIST, "start": NUMBER, "current": TEXT, "channels": LIST}
_MOMENTS = {"current": TEXT, "l": NUMBER, "channel": TEXT, "pole": LIST + NUMBER, "signs": LIST, "start": TABLE}


def letter_of(where: str, table: Table, key: str) -> str:
    if not re.fullmatch("[A-Za-z]", letter := table.get(key, "J")):
        raise ValueError(f"{where}: {key} = {letter!r}: give the one letter that names the current in columns")
    return letter.upper()


def channel_number(where: str, name: object, channels: Sequence[str]) -> int:
    """`channels` is empty for [waves]. A name may be left out if there is only one."""
    if name is None and len(channels) <= 1:
        return 0
    if name not in channels:
        raise ValueError(f"{where}: {name!r} is no channel: choose from {', '.join(channels) or 'a [channels] table'}")
    return channels.index(name)


class _FormFactor(NamedTuple):
    model: type[Monopole] | type[Dipole]
    values: dict[str, float | str]  # numbers, or the names of columns


def _form_factor(where: str, text: str) -> _FormFactor:
    model, _, rest = text.partition(":")
    texts = assignments(rest, where)
    if model.strip().lower() not in _FORM_FACTORS or not {"mass"} <= set(texts) <= {"mass", "charge"}:
        raise ValueError(f"{where} = {text!r}: write monopole:mass=…[,charge=…] or dipole:…")
    values = {key: x if x[:1].isalpha() else number(x, f"{where} {key}") for key, x in texts.items()}
    return _FormFactor(_FORM_FACTORS[model.strip().lower()], values)


class _Term(NamedTuple):
    name: str
    structure: str
    powers: tuple[int, int, int]
    entries: np.ndarray  # (channels, channels): 1 where it stands


def _term(where: str, table: Table, channels: Sequence[str]) -> _Term:
    powers = table.get("powers", [0, 0, 0])
    entries = np.zeros((max(len(channels), 1),) * 2)
    if len(powers) != 3 or not all(type(n) is int and 0 <= n <= 12 for n in powers):
        raise ValueError(f"{where} {table['name']}: give three powers from 0 to 12")
    pairs = table.get("channels", [None, None])
    for pair in pairs if pairs and isinstance(pairs[0], list) else [pairs]:
        if not isinstance(pair, list) or len(pair) != 2 or (None in pair and len(channels) > 1):
            raise ValueError(f"{where} {table['name']}: give channels = [final, initial], or a list of such pairs")
        entries[tuple(channel_number(where, name, channels) for name in pair)] = 1
    return _Term(table["name"], table["structure"], tuple(powers), entries)


class TwoToTwo:
    """One current, with its smooth part as a function of the parameters."""

    def __init__(self, where: str, entry: object, channels: Sequence[str]) -> None:
        self._where = f"{where} [current]"
        self._channels = channels
        every = {name: TEXT for _, names in _CURRENTS.values() for name in names}
        kind = checked_table(self._where, entry, _COMMON | every | {"traceless": FLAG}, ("kind",))["kind"].lower()
        if kind not in _CURRENTS:
            raise ValueError(f"{self._where}: kind = {kind!r}: choose from {', '.join(_CURRENTS)}")
        self._build, self._names = _CURRENTS[kind]
        own = dict.fromkeys(self._names, TEXT)
        self._table = checked_table(
            self._where, entry, _COMMON | own | ({"traceless": FLAG} if kind == "tensor" else {})
        )
        self.letter = letter_of(self._where, self._table, "letter")
        self.is_conserved = self._table.get("conserved", False)

        given = self._table.get("channels", {None: {key: self._table[key] for key in own if key in self._table}})
        if (None in given and len(channels) > 1) or (None not in given and own.keys() & self._table.keys()):
            raise ValueError(
                f"{self._where}: give each channel its form factors, as channels.NAME = {{ f1 = … }}, alone"
            )
        self._factors: list[dict[str, _FormFactor]] = [{} for _ in range(max(len(channels), 1))]
        for name, table in given.items():
            texts = checked_table(f"{self._where} {name or ''}", table, own)
            found = {key: _form_factor(f"{self._where} {key}", text) for key, text in texts.items()}
            self._factors[channel_number(self._where, name, channels)] = found
        values = (x for factors in self._factors for factor in factors.values() for x in factor.values.values())
        self.columns = [x for x in values if isinstance(x, str)]
        self.start: dict[str, float] = {}
        self._terms: list[_Term] = []
        self._moments: Moments | None = None

    def add_term(self, where: str, table: Table) -> None:
        self._terms.append(_term(where, table, self._channels))
        self.start[table["name"]] = number(table.get("start", self.start.get(table["name"], 0.0)), "start")

    def _parameter(self, moment: str) -> str:
        return moment if self.letter == "J" else f"{moment}_{self.letter}"

    def add_moments(self, where: str, table: Table) -> None:
        parts = [number(x, f"{where} pole") for x in np.ravel(np.array(table["pole"], object))]
        if self._moments or len(parts) not in (1, 2):
            raise ValueError(f"{where}: give one for each current, with pole = E, or [Re E, Im E], near the true one")
        if self._build is not ScalarCurrent and not self.is_conserved:
            raise ValueError(f"{where} needs conserved = true in its [current]")
        wave = Wave(table["l"], channel=channel_number(where, table.get("channel"), self._channels))
        guess = complex(*parts) if any(parts[1:]) else parts[0]
        self._moments = Moments(table["start"], wave, guess, signs=table.get("signs"))
        self.start |= {self._parameter(name): number(x, f"{where} {name}") for name, x in table["start"].items()}

    def current(self, columns: Mapping[str, Number]) -> list[Current | None]:
        """From one sample's columns."""
        if missing := [name for name in self.columns if name not in columns]:
            raise ValueError(f"{self._where} takes {missing[0]!r} from the data, which have no such column")

        def made(factor: _FormFactor) -> Monopole | Dipole:
            return factor.model(**{key: columns[x] if isinstance(x, str) else x for key, x in factor.values.items()})

        flags = {key: self._table[key] for key in ("traceless",) if key in self._table}
        return [
            self._build(**{name: made(own[name]) if name in own else None for name in self._names}, **flags)
            for own in self._factors
        ]

    def smooth(self, parameters: Mapping[str, Number]) -> Smooth | Moments:
        groups: dict[str, dict] = {}
        for term in self._terms:
            group = groups.setdefault(term.structure, {})
            group[term.powers] = group.get(term.powers, 0.0) + jnp.multiply(parameters[term.name], term.entries)
        polynomials = {name: Polynomial(group, float(self._table.get("s0", 0))) for name, group in groups.items()}
        smooth = Smooth(polynomials, conserved=self.is_conserved)
        if (moments := self._moments) is None:
            return smooth
        values = {name: parameters[self._parameter(name)] for name in moments.values}
        return Moments(values, moments.l, moments.guess, signs=moments.signs, rest=smooth)


def _listed(entries: object) -> list[object]:
    return entries if isinstance(entries, list) else [entries]


def read_currents(where: str, top: Table, channels: Sequence[str]) -> dict[str, TwoToTwo]:
    """By letter."""
    found = [TwoToTwo(where, entry, channels) for entry in _listed(top.get("current", []))]
    currents = {own.letter: own for own in found}
    if len(currents) < len(found):
        raise ValueError(f"{where}: give each [[current]] a letter of its own")

    def owner(place: str, table: Table) -> TwoToTwo:
        letter = found[0].letter if len(found) == 1 and "current" not in table else letter_of(place, table, "current")
        if letter not in currents:
            raise ValueError(f"{place} needs a [current] with its kind and form factors, of the letter {letter}")
        return currents[letter]

    for entry in top.get("smooth", []):
        table = checked_table(place := f"{where} [[smooth]]", entry, _TERM, ("name", "structure"))
        owner(place, table).add_term(place, table)
    for entry in _listed(top.get("moments", [])):
        table = checked_table(place := f"{where} [moments]", entry, _MOMENTS, ("l", "pole", "start"))
        owner(place, table).add_moments(place, table)
    return currents
