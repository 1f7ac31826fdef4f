"""The tables of a TOML file, checked against what they may hold."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

Table = dict[str, Any]  # as tomllib gives it; `checked_table` has looked at the type of each value
Schema = Mapping[str, tuple[type, ...]]
NUMBER = int, float
TEXT = (str,)
FLAG = (bool,)
LIST = (list,)
TABLE = (dict,)


def checked_table(where: str, table: object, schema: Schema, required: Iterable[str] = ()) -> Table:
    """The table with its keys in our letter case. A key that we do not know is a mistake."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of name = value")
    known = {key.lower(): key for key in schema}
    checked = {}
    for given, value in table.items():
        key = known.get(given.lower().replace("-", "_"))
        if key is None or key in checked:
            raise ValueError(f"{where} has the unknown or repeated key {given!r}: choose from {', '.join(schema)}")
        if type(value) not in schema[key]:
            kinds = " or ".join(kind.__name__ for kind in schema[key] if kind is not int or float not in schema[key])
            raise ValueError(f"{where}: {given} = {value!r} must be of type {kinds}")
        checked[key] = value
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
    return value.tolist() if hasattr(value, "tolist") else value


def located(where: str, name: object, folder: Path) -> Path:
    if not isinstance(name, str):
        raise ValueError(f"{where}: {name!r} is not the name of a file")
    return folder / Path(name).expanduser()
