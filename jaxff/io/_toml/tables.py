"""The tables of a TOML file, checked against what they may hold.

A schema gives the types that each key may have, as in {"L": NUMBER, "file": TEXT + LIST}. A key that it lacks is
refused, since a mistyped key would otherwise leave its setting at the default in silence.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

TomlTable = dict[str, Any]  # as tomllib gives it; `checked_table` has looked at the type of each value
Schema = Mapping[str, tuple[type, ...]]
NUMBER = int, float
WHOLE = (int,)
TEXT = (str,)
FLAG = (bool,)
LIST = (list,)
TABLE = (dict,)
MAX_POWER = 12  # of any variable in a term of a model
_NOUNS = {
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def checked_value(what: str, value: object, kinds: tuple[type, ...]) -> object:
    """The value, if it has one of these types. A whole number may be written as 8.0. `what` names it in a message."""
    if int in kinds and float not in kinds and isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) in kinds:  # Unlike isinstance, this does not take true for a number.
        return value
    nouns = [_NOUNS[kind] for kind in kinds if not (kind is int and float in kinds)]
    is_quoted = isinstance(value, str) and re.fullmatch(r"true|false|[-+.0-9e]*[0-9]", value, re.IGNORECASE)
    raise ValueError(f"{what} = {value!r} must be {' or '.join(nouns)}" + (", without quotes" if is_quoted else ""))


def number(text: str | float, what: str) -> float:
    """A finite number, from a number or its text. TOML allows inf and nan, and Python takes true for 1."""
    try:
        value = float(text)
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value) or isinstance(text, bool):
        raise ValueError(f"{what} = {text!r} is not a finite number")
    return value


def assignments(text: str, what: str) -> dict[str, str]:
    """The text "Mass=3, coupling=6" as {"mass": "3", "coupling": "6"}."""
    pairs = [piece.split("=") for piece in text.split(",") if piece.strip()]
    names = {pair[0].strip().lower() for pair in pairs}
    if any(len(pair) != 2 for pair in pairs) or len(names) < len(pairs):
        raise ValueError(f"{what}: write {text!r} as name=value,name=value, each name once")
    return {name.strip().lower(): value.strip() for name, value in pairs}


def check_entries(where: str, table: TomlTable, schema: Schema) -> None:
    """Check one level deeper: `schema` has the types of the entries within the table's lists and tables."""
    for key, kinds in schema.items():
        entries = table.get(key)
        if isinstance(entries, dict):
            for name, value in entries.items():
                checked_value(f"{where}: {key}.{name}", value, kinds)
        elif isinstance(entries, list):
            for n, value in enumerate(entries, 1):
                checked_value(f"{where}: entry {n} of {key}", value, kinds)


def checked_table(where: str, table: object, schema: Schema, required: Iterable[str] = ()) -> TomlTable:
    """The table with its keys spelled as in the schema. The file may use any letter case, and - for _."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of name = value")
    spellings = {key.lower(): key for key in schema}
    checked = {}
    for written, value in table.items():
        key = spellings.get(written.lower().replace("-", "_"))
        if key is None or key in checked:
            raise ValueError(f"{where} has the unknown or repeated key {written!r}: choose from {', '.join(schema)}")
        checked[key] = checked_value(f"{where}: {written}", value, schema[key])
    if missing := [key for key in required if key not in checked]:
        raise ValueError(f"{where} lacks {missing[0]}")
    return checked


def as_toml(value: object) -> object:
    """From what people write in Python to the types that tomllib gives. An entry that is None is left out."""
    if isinstance(value, Mapping):
        return {str(key): as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(as_toml, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, complex):
        return [float(value.real), float(value.imag)]
    return as_toml(value.tolist()) if hasattr(value, "tolist") else value


def located(where: str, name: object, folder: Path) -> Path:
    """The path of a file that the analysis names. A relative name starts from the analysis's own folder."""
    if not isinstance(name, str):
        raise ValueError(f"{where}: {name!r} is not the name of a file")
    return folder / Path(name).expanduser()
