"""The [current] and [[smooth]] tables of a TOML file."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxff._amplitudes.currents import Current, ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._amplitudes.particle_form_factors import Dipole, Monopole
from jaxff._amplitudes.smooth import Polynomial, Smooth
from jaxff._cli.tables import FLAG, LIST, NUMBER, TEXT, Table, checked_table
from jaxff._cli.waves import assignments, number
from jaxff._types import Number

_CURRENTS = {
    "scalar": (ScalarCurrent, ("f1", "f2")),
    "vector": (VectorCurrent, ("f1", "f2")),
    "tensor": (TensorCurrent, ("a1", "d1", "a2", "d2")),
}
_FORM_FACTORS = {"monopole": Monopole, "dipole": Dipole}
_COMMON = {"kind": TEXT, "conserved": FLAG, "s0": NUMBER}
_TERM = {"name": TEXT, "structure": TEXT, "powers": LIST, "start": NUMBER}


class Transition(NamedTuple):
    """What a fit of matrix elements adds to one of energies."""

    current: Callable[[Mapping[str, Number]], Current]  # from one sample's columns
    columns: list[str]  # those that it reads
    smooth: Callable[[Mapping[str, Number]], Smooth]  # from the parameters
    start: dict[str, float]


def _current(where: str, table: Table) -> tuple[Callable[[Mapping[str, Number]], Current], list[str]]:
    kind = table["kind"].lower()
    if kind not in _CURRENTS:
        raise ValueError(f"{where}: kind = {kind!r}: choose from {', '.join(_CURRENTS)}")
    build, names = _CURRENTS[kind]
    checked_table(
        where, table, _COMMON | dict.fromkeys(names, TEXT) | ({"traceless": FLAG} if kind == "tensor" else {})
    )
    factors, used = {}, []
    for name in set(names) & set(table):
        model, _, rest = table[name].partition(":")
        texts = assignments(rest, f"{where} {name}")
        if model.strip().lower() not in _FORM_FACTORS or not {"mass"} <= set(texts) <= {"mass", "charge"}:
            raise ValueError(f"{where}: {name} = {table[name]!r}: write monopole:mass=…[,charge=…] or dipole:…")
        used += [text for text in texts.values() if text[:1].isalpha()]
        values = {key: text if text in used else number(text, f"{where} {name} {key}") for key, text in texts.items()}
        factors[name] = (_FORM_FACTORS[model.strip().lower()], values)

    def current(columns: Mapping[str, Number]) -> Current:
        if missing := [name for name in used if name not in columns]:
            raise ValueError(f"{where} takes {missing[0]!r} from the data, which have no such column")
        made = {
            name: model(**{key: columns[x] if isinstance(x, str) else x for key, x in values.items()})
            for name, (model, values) in factors.items()
        }
        return build(**dict.fromkeys(names) | made, **{key: table[key] for key in ("traceless",) if key in table})

    return current, used


def read_transition(where: str, entry: object, entries: Sequence[object], taken: Sequence[str]) -> Transition:
    """`taken` are the names of the amplitude's parameters."""
    form_factors = {name: TEXT for _, names in _CURRENTS.values() for name in names}
    table = checked_table(f"{where} [current]", entry, _COMMON | {"traceless": FLAG} | form_factors, ("kind",))
    terms = [checked_table(f"{where} [[smooth]]", term, _TERM, ("name", "structure")) for term in entries]
    for term in terms:
        powers = term.setdefault("powers", [0, 0, 0])
        if len(powers) != 3 or not all(type(n) is int and 0 <= n <= 12 for n in powers) or term["name"] in ("", *taken):
            raise ValueError(f"{where} [[smooth]] {term['name']}: give a new name, and three powers from 0 to 12")

    def smooth(parameters: Mapping[str, Number]) -> Smooth:
        groups: dict[str, dict[tuple[int, int, int], Number]] = {}
        for term in terms:
            group, powers = groups.setdefault(term["structure"], {}), tuple(term["powers"])
            group[powers] = group.get(powers, 0.0) + parameters[term["name"]]
        polynomials = {name: Polynomial(group, float(table.get("s0", 0))) for name, group in groups.items()}
        return Smooth(polynomials, conserved=table.get("conserved", False))

    start = {term["name"]: number(term.get("start", 0.0), "start") for term in terms}
    return Transition(*_current(f"{where} [current]", table), smooth, start)
