"""A whole analysis from a TOML file."""

import argparse
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxff._checks import known_version
from jaxff._cli.data import KEYS, ensemble_from
from jaxff._cli.waves import Waves, assignments, number
from jaxff._transitions.currents import Current, ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._transitions.form_factors import Dipole, Monopole
from jaxff._transitions.smooth import Polynomial, Smooth
from jaxff.fitting import Ensemble
from jaxff.io._text import read_text

FORMAT_VERSION = 1
_CURRENTS = {
    "scalar": (ScalarCurrent, ("f1", "f2")),
    "vector": (VectorCurrent, ("f1", "f2")),
    "tensor": (TensorCurrent, ("a1", "d1", "a2", "d2")),
}
_NUMBER, _TEXT = (int, float), (str,)
_TYPES: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("L", "m1", "m2", "e_min", "e_max", "tol", "svd_cut", "start", "s0", "format_version"), _NUMBER),
    **dict.fromkeys(("identical", "first_row_central", "box_frame", "conserved", "traceless"), (bool,)),
    **dict.fromkeys(("columns", "waves", "priors", "current", "output"), (dict,)),
    **dict.fromkeys(("fixed", "ensemble", "smooth", "powers"), (list,)),
}


class Settings(NamedTuple):
    ensembles: list[Ensemble]
    waves: Waves
    smooth: Any  # None, or a function from the parameters to a Smooth
    smooth_start: dict[str, float]
    priors: dict[str, Any]
    fixed: list[str]
    svd_cut: float
    output: dict[str, str]
    inputs: tuple[Path, ...] = ()


def _table(where: str, table: Any, keys: Iterable[str], required: Iterable[str] = ()) -> dict[str, Any]:
    """The table with its keys in our letter case. A key that we do not know is a mistake."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of name = value")
    known, checked = {key.lower(): key for key in keys}, {}
    for given, value in table.items():
        key = known.get(given.lower().replace("-", "_"))
        if key is None or key in checked:
            raise ValueError(
                f"{where} has the unknown or repeated key {given!r}: choose from {', '.join(known.values())}"
            )
        if type(value) not in _TYPES.get(key, _TEXT):
            raise ValueError(f"{where}: {given} = {value!r} must be of type {_TYPES.get(key, _TEXT)[-1].__name__}")
        checked[key] = value
    if missing := [key for key in required if key not in checked]:
        raise ValueError(f"{where} lacks {missing[0]}")
    return checked


def _current(where: str, table: dict[str, Any]) -> tuple[Any, list[str]]:
    """A function from one sample's columns to the current, and the columns that it reads."""
    kind = table["kind"].lower()
    if kind not in _CURRENTS:
        raise ValueError(f"{where}: kind = {kind!r}: choose from {', '.join(_CURRENTS)}")
    build, names = _CURRENTS[kind]
    _table(where, table, ("kind", "conserved", "s0", *names, *["traceless"] * (kind == "tensor")))
    factors, used = {}, []
    for name in set(names) & set(table):
        model, _, rest = table[name].partition(":")
        values: dict[str, Any] = assignments(rest, f"{where} {name}")
        if model.strip().lower() not in ("monopole", "dipole") or not {"mass"} <= set(values) <= {"mass", "charge"}:
            raise ValueError(f"{where}: {name} = {table[name]!r}: write monopole:mass=…[,charge=…] or dipole:…")
        used += [value for value in values.values() if value[:1].isalpha()]
        values = {
            key: value if value in used else number(value, f"{where} {name} {key}") for key, value in values.items()
        }
        factors[name] = (Monopole if model.strip().lower() == "monopole" else Dipole, values)

    def current(columns: Mapping[str, Any]) -> Current:
        if missing := [name for name in used if name not in columns]:
            raise ValueError(f"{where} takes {missing[0]!r} from the data, which have no such column")
        made = {
            name: model(**{k: columns.get(v, v) for k, v in values.items()})
            for name, (model, values) in factors.items()
        }
        return build(**dict.fromkeys(names) | made, **{key: table[key] for key in ("traceless",) if key in table})

    return current, used


def read_settings(path: Path, defaults: argparse.Namespace) -> Settings:
    """File names in it are relative to its folder."""
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    keys = ("format_version", "waves", "ensemble", "current", "smooth", "priors", "fixed", "svd_cut", "output")
    top = _table(str(path), document, keys, ("waves", "ensemble"))
    known_version(path, top.get("format_version", 1), FORMAT_VERSION)
    waves = Waves(f"{l}={text}" for l, text in top["waves"].items())

    current, smooth = None, None
    used: list[str] = []
    terms = [
        _table(f"{path} [[smooth]]", t, ("name", "structure", "powers", "start"), ("name", "structure"))
        for t in top.get("smooth", [])
    ]
    if terms or "current" in top:
        keys = ("kind", "conserved", "s0", "traceless", "f1", "f2", "a1", "d1", "a2", "d2")  # type: ignore[assignment]
        table = _table(f"{path} [current]", top.get("current", {}), keys, ("kind",))
        current, used = _current(f"{path} [current]", table)
        for term in terms:
            powers = term.setdefault("powers", [0, 0, 0])
            if (
                len(powers) != 3
                or not all(type(n) is int and 0 <= n <= 12 for n in powers)
                or term["name"] in ("", *waves.names)
            ):
                raise ValueError(f"{path} [[smooth]] {term['name']}: give a new name, and three powers from 0 to 12")

        def smooth(parameters: Mapping[str, Any]) -> Smooth:
            groups: dict[str, dict[Any, Any]] = {}
            for term in terms:
                group, powers = groups.setdefault(term["structure"], {}), tuple(term["powers"])
                group[powers] = group.get(powers, 0.0) + parameters[term["name"]]
            polynomials = {name: Polynomial(group, float(table.get("s0", 0))) for name, group in groups.items()}
            return Smooth(polynomials, conserved=table.get("conserved", False))

    ensembles, inputs = [], []
    for entry in top["ensemble"]:
        entry = _table(f"{path} [[ensemble]]", entry, (*KEYS, "name"), ("file",))
        options = argparse.Namespace(**vars(defaults) | entry | {"file": path.parent / entry["file"]})
        inputs.append(options.file)
        ensembles.append(ensemble_from(options, used=used, current=current, name=entry.get("name", options.file.stem)))
    output = _table(f"{path} [output]", top.get("output", {}), ("result", "plot", "report"))
    start = {term["name"]: number(term.get("start", 0.0), "start") for term in terms}
    files = {key: str(path.parent / name) for key, name in output.items()}
    return Settings(
        ensembles,
        waves,
        smooth,
        start,
        top.get("priors", {}),
        top.get("fixed", []),
        top.get("svd_cut", 0.0),
        files,
        tuple(inputs),
    )
