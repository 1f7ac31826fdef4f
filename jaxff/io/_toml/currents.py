"""The [current], [[smooth]] and [moments] tables of a TOML file, which describe 2 + J → 2.

[current]                           the one-body part, which is not fitted; [[current]] for several
kind = "vector"
letter = "J"                        by which columns such as 001/A1/0<J0>000/A1g/0 name it
f1 = "monopole:mass=2.8"            or channels.NAME = { f1 = … }, for each of several channels
transitions = [{ vertex = …, final = ["pn", 2], initial = ["pp", 1] }]       where the struck particle changes

[[smooth]]                          one term of the smooth two-body part A
name = "slope"                      its coefficient, which is a parameter
structure = "PP:T"                  a named structure; or a multipole such as "M1", with `waves`
powers = [0, 0, 1]                  of (s_f + s_i)/2 − s0, s_f − s_i and Q²

[moments]                           moments of a pole as parameters; each sets one coefficient of A
l = 1
pole = [2.7, -0.03]
start = { magnetic = 2 }
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.named.smooth import Polynomial, Smooth
from jaxff._currents.one_body import Current, ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import CurrentsLike, TransitionCurrent
from jaxff._form_factors.moments import Moments
from jaxff._runtime.types import Number
from jaxff.io._toml.form_factors import FormFactorRecipe, read_form_factor
from jaxff.io._toml.particles import WAVE, Content, channel_names, channel_number, wave_from
from jaxff.io._toml.tables import FLAG, LIST, MAX_POWER, NUMBER, TABLE, TEXT, Schema, TomlTable, checked_table, number

# Each kind's class, and the names of its form factors
_CURRENTS = {
    "scalar": (ScalarCurrent, ("f1", "f2")),
    "vector": (VectorCurrent, ("f1", "f2")),
    "tensor": (TensorCurrent, ("a1", "d1", "a2", "d2")),
}
_COMMON = {"kind": TEXT, "letter": TEXT, "conserved": FLAG, "s0": NUMBER, "channels": TABLE, "transitions": LIST}
_FORM_FACTOR = TEXT + TABLE
_TRANSITION = {"vertex": _FORM_FACTOR, "final": LIST, "initial": LIST}
_TERM: Schema = {
    "name": TEXT,
    "structure": TEXT,
    "start": NUMBER,
    "current": TEXT,
    **dict.fromkeys(("powers", "channels", "waves"), LIST),
}
_MOMENTS = {"current": TEXT, "pole": LIST + NUMBER, "signs": LIST, "start": TABLE} | WAVE

Struck = tuple[int, int]  # the index of a channel, and 1 or 2 for its particle that the current strikes


def letter_of(where: str, table: TomlTable, key: str) -> str:
    """The letter of a current, which the table gives under this key. It is J by default."""
    letter = table.get(key, "J")
    if not re.fullmatch("[A-Za-z]", letter):
        raise ValueError(f"{where}: {key} = {letter!r}: give the one letter that names the current in columns")
    return letter.upper()


# Transitions between channels


class _Transition(NamedTuple):
    vertex: FormFactorRecipe
    final: Struck
    initial: Struck


def _check_spectator(where: str, final: Struck, initial: Struck, content: Content) -> None:
    """Refuse a transition in which the spectator changes. Equal masses hide that, but the particles' names show it."""
    pairs = list(content.pairs.values())
    final_pair = pairs[final[0]]
    initial_pair = pairs[initial[0]]
    after = final_pair.second if final[1] == 1 else final_pair.first
    before = initial_pair.second if initial[1] == 1 else initial_pair.first
    # Two distinguishable particles of one name are members of a multiplet, and the name does not say which.
    is_multiplet = any(pair.first == pair.second and not pair.identical for pair in (final_pair, initial_pair))
    if after != before and not is_multiplet:
        raise ValueError(
            f"{where}: the spectator changes from {before} to {after}, but it must be one particle in both channels. "
            "In final and initial, the number is that of the particle that is struck"
        )


def _transition(where: str, entry: object, content: Content | None) -> _Transition:
    table = checked_table(where, entry, _TRANSITION, ("vertex", "final", "initial"))

    def struck(key: str) -> Struck:
        if len(table[key]) != 2 or table[key][1] not in (1, 2):
            raise ValueError(f"{where}: {key} = {table[key]!r}: give [channel, 1 or 2] for the struck particle")
        channel, particle = table[key]
        return channel_number(where, channel, channel_names(content)), particle

    final = struck("final")
    initial = struck("initial")
    if content:
        _check_spectator(where, final, initial, content)
    return _Transition(read_form_factor(f"{where} vertex", table["vertex"]), final, initial)


# The terms of the smooth part


class _Term(NamedTuple):
    """One [[smooth]] table."""

    name: str
    structure: str | Multipole
    powers: tuple[int, int, int]
    entries: np.ndarray  # (final channel, initial channel): 1 where the term stands. A multipole has a single 1.


def _multipole(where: str, table: TomlTable, content: Content | None) -> Multipole:
    match = re.fullmatch(r"\s*([A-Za-z])([0-9]{1,2})\s*", table["structure"])
    if not match or "channels" in table or len(table.get("waves", ())) not in (1, 2):
        raise ValueError(
            f'{where}: a multipole, such as "M1", needs waves = [final, initial] or one wave, and no channels'
        )
    waves = [wave_from(f"{where} waves", entry, content) for entry in table["waves"]]
    return Multipole(match[1], int(match[2]), waves[0], waves[-1])


def _channel_entries(where: str, table: TomlTable, channels: list[str]) -> np.ndarray:
    """`_Term.entries` of a named structure, from one pair of channels or a list of pairs."""
    size = max(len(channels), 1)
    entries = np.zeros((size, size))
    written = table.get("channels", [None, None])
    is_list_of_pairs = written and isinstance(written[0], list)
    for pair in written if is_list_of_pairs else [written]:
        if not isinstance(pair, list) or len(pair) != 2 or (None in pair and len(channels) > 1):
            raise ValueError(f"{where}: give channels = [final, initial], or a list of such pairs")
        final, initial = (channel_number(where, name, channels) for name in pair)
        entries[final, initial] = 1
    return entries


def _term(where: str, table: TomlTable, content: Content | None) -> _Term:
    where = f"{where} {table['name']}"
    powers = table.get("powers", [0, 0, 0])
    if len(powers) != 3 or not all(type(n) is int and 0 <= n <= MAX_POWER for n in powers):
        raise ValueError(f"{where}: give three powers from 0 to {MAX_POWER}")
    is_multipole = "waves" in table or table["structure"][1:].strip().isdigit()
    if is_multipole:
        return _Term(table["name"], _multipole(where, table, content), tuple(powers), np.ones(()))
    entries = _channel_entries(where, table, channel_names(content))
    return _Term(table["name"], table["structure"], tuple(powers), entries)


# A whole current


def _kind_of_current(where: str, entry: object) -> str:
    """The kind decides which keys the table may have, so it is read with those of all kinds allowed."""
    form_factor_keys = {name: _FORM_FACTOR for _, names in _CURRENTS.values() for name in names}
    kind = checked_table(where, entry, _COMMON | form_factor_keys | {"traceless": FLAG}, ("kind",))["kind"].lower()
    if kind not in _CURRENTS:
        raise ValueError(f"{where}: kind = {kind!r}: choose from {', '.join(_CURRENTS)}")
    return kind


def _form_factors_by_channel(
    where: str, table: TomlTable, schema: Schema, channels: list[str]
) -> list[dict[str, FormFactorRecipe]]:
    """The form factors of each channel, by the names in `schema`. A channel that the table omits has none."""
    at_top = {key: table[key] for key in schema if key in table}
    if "channels" in table:
        by_name = table["channels"]
    elif at_top or not table.get("transitions"):
        by_name = {None: at_top}  # None stands for the only channel.
    else:
        by_name = {}  # The current has transitions alone.
    is_ambiguous = None in by_name and len(channels) > 1
    is_mixed = "channels" in table and at_top
    if is_ambiguous or is_mixed:
        raise ValueError(f"{where}: give each channel its form factors, as channels.NAME = {{ f1 = … }}, alone")

    by_channel: list[dict[str, FormFactorRecipe]] = [{} for _ in range(max(len(channels), 1))]
    for name, entry in by_name.items():
        written = checked_table(f"{where} {name or ''}", entry, schema)
        recipes = {key: read_form_factor(f"{where} {key}", text) for key, text in written.items()}
        by_channel[channel_number(where, name, channels)] = recipes
    return by_channel


class TwoToTwo:
    """One current. Its one-body part is a function of a sample's columns, and its smooth part one of the parameters.

    Attributes:
        columns: The columns of the data that its form factors read.
        start: The starting value of each of its parameters.
    """

    def __init__(self, where: str, entry: object, content: Content | None) -> None:
        self._where = where = f"{where} [current]"
        self._content = content
        kind = _kind_of_current(where, entry)
        self._build, self._names = _CURRENTS[kind]
        form_factor_keys = dict.fromkeys(self._names, _FORM_FACTOR)
        flag_keys = {"traceless": FLAG} if kind == "tensor" else {}
        self._table = checked_table(where, entry, _COMMON | form_factor_keys | flag_keys)
        self.letter = letter_of(where, self._table, "letter")
        self.is_conserved = self._table.get("conserved", False)

        transitions = self._table.get("transitions", [])
        self._transitions = [_transition(f"{where} transitions", transition, content) for transition in transitions]
        self._factors = _form_factors_by_channel(where, self._table, form_factor_keys, channel_names(content))
        recipes = [recipe for of_channel in self._factors for recipe in of_channel.values()]
        recipes += [transition.vertex for transition in self._transitions]
        self.columns = [name for recipe in recipes for name in recipe.columns]

        self.start: dict[str, float] = {}
        self._terms: list[_Term] = []
        self._moments: Moments | None = None

    def add_term(self, where: str, table: TomlTable) -> None:
        """Add a [[smooth]] table. Terms may share a parameter, and any of them may give its start."""
        self._terms.append(_term(where, table, self._content))
        if len({type(term.structure) for term in self._terms}) > 1:
            raise ValueError(f"{where}: the terms of one current are all multipoles, or none is")
        earlier_start = self.start.get(table["name"], 0.0)
        self.start[table["name"]] = number(table.get("start", earlier_start), "start")

    def _parameter(self, moment: str) -> str:
        """The name of a moment in the fit. The letter keeps those of several currents apart."""
        return moment if self.letter == "J" else f"{moment}_{self.letter}"

    def add_moments(self, where: str, table: TomlTable) -> None:
        """Add the [moments] table."""
        energy = [number(part, f"{where} pole") for part in np.ravel(np.array(table["pole"], object))]  # Re and Im
        if self._moments or len(energy) not in (1, 2):
            raise ValueError(f"{where}: give one for each current, with pole = E, or [Re E, Im E], near the true one")
        is_axial = set(table["start"]) in ({"axial"}, {"G_A"})
        if self._build is not ScalarCurrent and not self.is_conserved and not is_axial:
            raise ValueError(f"{where} needs conserved = true in its [current]")
        wave = wave_from(where, {key: table[key] for key in WAVE if key in table}, self._content)
        guess = complex(*energy) if any(energy[1:]) else energy[0]
        self._moments = Moments(table["start"], wave, guess, signs=table.get("signs"))
        for moment, start in table["start"].items():
            self.start[self._parameter(moment)] = number(start, f"{where} {moment}")

    def current(self, columns: Mapping[str, Number]) -> CurrentsLike:
        """The one-body current, with the form factors that one sample's columns give."""
        if missing := [name for name in self.columns if name not in columns]:
            raise ValueError(f"{self._where} takes {missing[0]!r} from the data, which have no such column")
        flags = {key: self._table[key] for key in ("traceless",) if key in self._table}

        def built(recipes: Mapping[str, FormFactorRecipe]) -> Current:
            form_factors = {name: recipes[name].made(columns) if name in recipes else None for name in self._names}
            return self._build(**form_factors, **flags)

        # Beside transitions, a channel without form factors has no current of its own.
        total: CurrentsLike = [
            built(recipes) if recipes or not self._transitions else None for recipes in self._factors
        ]
        for vertex, final, initial in self._transitions:
            # A vertex takes the place of the first form factor, whichever particle is struck.
            total = TransitionCurrent(built({self._names[0]: vertex}), final=final, initial=initial) + total
        return total

    def _polynomials(self, parameters: Mapping[str, Number]) -> dict[str | Multipole, Polynomial]:
        """The polynomial that multiplies each structure. Terms with the same structure and powers are added."""
        coefficients: dict[str | Multipole, dict] = {}
        for term in self._terms:
            by_powers = coefficients.setdefault(term.structure, {})
            by_powers[term.powers] = by_powers.get(term.powers, 0.0) + jnp.multiply(parameters[term.name], term.entries)
        s0 = float(self._table.get("s0", 0))
        return {structure: Polynomial(by_powers, s0) for structure, by_powers in coefficients.items()}

    def smooth(self, parameters: Mapping[str, Number]) -> Smooth | Multipoles | Moments:
        """The smooth part A at these values of the parameters."""
        polynomials = self._polynomials(parameters)
        named = {key: polynomial for key, polynomial in polynomials.items() if isinstance(key, str)}
        multipoles = {key: polynomial for key, polynomial in polynomials.items() if isinstance(key, Multipole)}
        conserved = self.is_conserved
        smooth = Multipoles(multipoles, conserved=conserved) if multipoles else Smooth(named, conserved=conserved)
        moments = self._moments
        if moments is None:
            return smooth
        values = {moment: parameters[self._parameter(moment)] for moment in moments.values}
        return Moments(values, moments.l, moments.guess, signs=moments.signs, rest=smooth)


def _listed(entries: object) -> list[object]:
    """The tables of a [[name]], or the one table of a [name]."""
    return entries if isinstance(entries, list) else [entries]


def read_currents(where: str, document: TomlTable, content: Content | None) -> dict[str, TwoToTwo]:
    """The currents of a file by their letters, each with its terms and its moments."""
    listed = [TwoToTwo(where, entry, content) for entry in _listed(document.get("current", []))]
    currents = {current.letter: current for current in listed}
    if len(currents) < len(listed):
        raise ValueError(f"{where}: give each [[current]] a letter of its own")

    def current_of(place: str, table: TomlTable) -> TwoToTwo:
        """The current that a table belongs to. If there is only one, the table need not name it."""
        if len(listed) == 1 and "current" not in table:
            return listed[0]
        letter = letter_of(place, table, "current")
        if letter not in currents:
            raise ValueError(f"{place} needs a [current] with its kind and form factors, of the letter {letter}")
        return currents[letter]

    place = f"{where} [[smooth]]"
    for entry in document.get("smooth", []):
        table = checked_table(place, entry, _TERM, ("name", "structure"))
        current_of(place, table).add_term(place, table)
    place = f"{where} [moments]"
    for entry in _listed(document.get("moments", [])):
        table = checked_table(place, entry, _MOMENTS, ("l", "pole", "start"))
        current_of(place, table).add_moments(place, table)
    return currents
