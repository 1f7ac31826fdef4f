"""The [current], [[smooth]] and [moments] tables of a TOML file: 2 + J → 2."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.named.smooth import Polynomial, Smooth
from jaxff._currents.one_body import Current, ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import CurrentsLike, TransitionCurrent
from jaxff._form_factors.moments import Moments
from jaxff._runtime.types import Number
from jaxff.io._toml.form_factors import OfSpinHalf, Shape, read_form_factor
from jaxff.io._toml.particles import WAVE, Content, wave_from
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TABLE, TEXT, Schema, Table, checked_table
from jaxff.io._toml.waves import number

_CURRENTS = {
    "scalar": (ScalarCurrent, ("f1", "f2")),
    "vector": (VectorCurrent, ("f1", "f2")),
    "tensor": (TensorCurrent, ("a1", "d1", "a2", "d2")),
}
_COMMON = {"kind": TEXT, "letter": TEXT, "conserved": FLAG, "s0": NUMBER, "channels": TABLE, "transitions": LIST}
_TRANSITION = {"vertex": TEXT + TABLE, "final": LIST, "initial": LIST}
_TERM: Schema = {
    "name": TEXT,
    "structure": TEXT,
    "start": NUMBER,
    "current": TEXT,
    **dict.fromkeys(("powers", "channels", "waves"), LIST),
}
_MOMENTS = {"current": TEXT, "pole": LIST + NUMBER, "signs": LIST, "start": TABLE} | WAVE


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


class _Transition(NamedTuple):
    vertex: Shape | OfSpinHalf
    final: tuple[int, int]
    initial: tuple[int, int]


def _check_spectator(where: str, final: tuple[int, int], initial: tuple[int, int], content: Content) -> None:
    """Equal masses hide a change of the spectator, but the particles' names show it."""
    pairs = [list(content.pairs.values())[channel] for channel, _ in (final, initial)]
    after, before = pairs[0][2 - final[1]], pairs[1][2 - initial[1]]  # the names of those that are not struck
    # Two distinguishable particles of one name are members of a multiplet, and the name does not say which.
    is_multiplet = any(pair.first == pair.second and not pair.identical for pair in pairs)
    if after != before and not is_multiplet:
        raise ValueError(
            f"{where}: the spectator changes from {before} to {after}, but it must be one particle in both channels. "
            "In final and initial, the number is that of the particle that is struck"
        )


def _transition(where: str, entry: object, content: Content | None) -> _Transition:
    channels = list(content.pairs) if content else []
    table = checked_table(where, entry, _TRANSITION, _TRANSITION)

    def place(key: str) -> tuple[int, int]:
        if len(table[key]) != 2 or table[key][1] not in (1, 2):
            raise ValueError(f"{where}: {key} = {table[key]!r}: give [channel, 1 or 2] for the struck particle")
        return channel_number(where, table[key][0], channels), table[key][1]

    final, initial = place("final"), place("initial")
    if content:
        _check_spectator(where, final, initial, content)
    return _Transition(read_form_factor(f"{where} vertex", table["vertex"]), final, initial)


class _Term(NamedTuple):
    name: str
    structure: str | Multipole
    powers: tuple[int, int, int]
    entries: np.ndarray  # (channels, channels): 1 where it stands. A multipole has one number.


def _multipole(where: str, table: Table, content: Content | None) -> Multipole:
    match = re.fullmatch(r"\s*([A-Za-z])([0-9]{1,2})\s*", table["structure"])
    if not match or "channels" in table or len(table.get("waves", ())) not in (1, 2):
        raise ValueError(
            f'{where}: a multipole, such as "M1", needs waves = [final, initial] or one wave, and no channels'
        )
    waves = [wave_from(f"{where} waves", entry, content) for entry in table["waves"]]
    return Multipole(match[1], int(match[2]), waves[0], waves[-1])


def _term(where: str, table: Table, content: Content | None) -> _Term:
    channels = list(content.pairs) if content else []
    where = f"{where} {table['name']}"
    powers = table.get("powers", [0, 0, 0])
    if len(powers) != 3 or not all(type(n) is int and 0 <= n <= 12 for n in powers):
        raise ValueError(f"{where}: give three powers from 0 to 12")
    if "waves" in table or table["structure"][1:].strip().isdigit():
        return _Term(table["name"], _multipole(where, table, content), tuple(powers), np.ones(()))
    entries = np.zeros((max(len(channels), 1),) * 2)
    pairs = table.get("channels", [None, None])
    for pair in pairs if pairs and isinstance(pairs[0], list) else [pairs]:
        if not isinstance(pair, list) or len(pair) != 2 or (None in pair and len(channels) > 1):
            raise ValueError(f"{where}: give channels = [final, initial], or a list of such pairs")
        entries[tuple(channel_number(where, name, channels) for name in pair)] = 1
    return _Term(table["name"], table["structure"], tuple(powers), entries)


class TwoToTwo:
    """One current, with its smooth part as a function of the parameters."""

    def __init__(self, where: str, entry: object, content: Content | None) -> None:
        self._where = f"{where} [current]"
        self._content = content
        channels = list(content.pairs) if content else []
        every = {name: TEXT + TABLE for _, names in _CURRENTS.values() for name in names}
        kind = checked_table(self._where, entry, _COMMON | every | {"traceless": FLAG}, ("kind",))["kind"].lower()
        if kind not in _CURRENTS:
            raise ValueError(f"{self._where}: kind = {kind!r}: choose from {', '.join(_CURRENTS)}")
        self._build, self._names = _CURRENTS[kind]
        own = dict.fromkeys(self._names, TEXT + TABLE)
        self._table = checked_table(
            self._where, entry, _COMMON | own | ({"traceless": FLAG} if kind == "tensor" else {})
        )
        self.letter = letter_of(self._where, self._table, "letter")
        self.is_conserved = self._table.get("conserved", False)

        entries = self._table.get("transitions", [])
        self._transitions = [_transition(f"{self._where} transitions", entry, content) for entry in entries]

        plain = {key: self._table[key] for key in own if key in self._table}
        given = self._table.get("channels", {None: plain} if plain or not entries else {})
        if (None in given and len(channels) > 1) or (None not in given and own.keys() & self._table.keys()):
            raise ValueError(
                f"{self._where}: give each channel its form factors, as channels.NAME = {{ f1 = … }}, alone"
            )
        self._factors: list[dict[str, Shape | OfSpinHalf]] = [{} for _ in range(max(len(channels), 1))]
        for name, table in given.items():
            texts = checked_table(f"{self._where} {name or ''}", table, own)
            found = {key: read_form_factor(f"{self._where} {key}", text) for key, text in texts.items()}
            self._factors[channel_number(self._where, name, channels)] = found
        factors = [*(x for own in self._factors for x in own.values()), *(x.vertex for x in self._transitions)]
        self.columns = [name for factor in factors for name in factor.columns]
        self.start: dict[str, float] = {}
        self._terms: list[_Term] = []
        self._moments: Moments | None = None

    def add_term(self, where: str, table: Table) -> None:
        self._terms.append(_term(where, table, self._content))
        if len({type(term.structure) for term in self._terms}) > 1:
            raise ValueError(f"{where}: the terms of one current are all multipoles, or none is")
        self.start[table["name"]] = number(table.get("start", self.start.get(table["name"], 0.0)), "start")

    def _parameter(self, moment: str) -> str:
        return moment if self.letter == "J" else f"{moment}_{self.letter}"

    def add_moments(self, where: str, table: Table) -> None:
        parts = [number(x, f"{where} pole") for x in np.ravel(np.array(table["pole"], object))]
        if self._moments or len(parts) not in (1, 2):
            raise ValueError(f"{where}: give one for each current, with pole = E, or [Re E, Im E], near the true one")
        is_axial = set(table["start"]) in ({"axial"}, {"G_A"})
        if self._build is not ScalarCurrent and not self.is_conserved and not is_axial:
            raise ValueError(f"{where} needs conserved = true in its [current]")
        wave = wave_from(where, {key: table[key] for key in WAVE if key in table}, self._content)
        guess = complex(*parts) if any(parts[1:]) else parts[0]
        self._moments = Moments(table["start"], wave, guess, signs=table.get("signs"))
        self.start |= {self._parameter(name): number(x, f"{where} {name}") for name, x in table["start"].items()}

    def current(self, columns: Mapping[str, Number]) -> CurrentsLike:
        """From one sample's columns."""
        if missing := [name for name in self.columns if name not in columns]:
            raise ValueError(f"{self._where} takes {missing[0]!r} from the data, which have no such column")

        flags = {key: self._table[key] for key in ("traceless",) if key in self._table}

        def built(own: Mapping[str, Shape | OfSpinHalf]) -> Current:
            return self._build(
                **{name: own[name].made(columns) if name in own else None for name in self._names}, **flags
            )

        total: CurrentsLike = [built(own) if own or not self._transitions else None for own in self._factors]
        for vertex, final, initial in self._transitions:
            total = TransitionCurrent(built({self._names[0]: vertex}), final=final, initial=initial) + total
        return total

    def smooth(self, parameters: Mapping[str, Number]) -> Smooth | Multipoles | Moments:
        groups: dict[str | Multipole, dict] = {}
        for term in self._terms:
            group = groups.setdefault(term.structure, {})
            group[term.powers] = group.get(term.powers, 0.0) + jnp.multiply(parameters[term.name], term.entries)
        polynomials = {name: Polynomial(group, float(self._table.get("s0", 0))) for name, group in groups.items()}
        named = {name: x for name, x in polynomials.items() if isinstance(name, str)}
        multipoles = {name: x for name, x in polynomials.items() if isinstance(name, Multipole)}
        conserved = self.is_conserved
        smooth = Multipoles(multipoles, conserved=conserved) if multipoles else Smooth(named, conserved=conserved)
        if (moments := self._moments) is None:
            return smooth
        values = {name: parameters[self._parameter(name)] for name in moments.values}
        return Moments(values, moments.l, moments.guess, signs=moments.signs, rest=smooth)


def _listed(entries: object) -> list[object]:
    return entries if isinstance(entries, list) else [entries]


def read_currents(where: str, top: Table, content: Content | None) -> dict[str, TwoToTwo]:
    """By letter."""
    found = [TwoToTwo(where, entry, content) for entry in _listed(top.get("current", []))]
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
