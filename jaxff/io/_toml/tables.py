"""The tables of a TOML file, checked against what they may hold."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

Table = dict[str, Any]  # as tomllib gives it; `checked_table` has looked at the type of each value
Schema = Mapping[str, tuple[type, ...]]
NUMBER = int, float
WHOLE = (int,)
TEXT = (str,)
FLAG = (bool,)
LIST = (list,)
TABLE = (dict,)
_NOUNS = {
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def checked_value(what: str, value: object, kinds: tuple[type, ...]) -> object:
    """`what` says where it stands. A whole number may be written as 8.0."""
    if int in kinds and float not in kinds and isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) in kinds:
        return value
    wanted = " or ".join(_NOUNS[kind] for kind in kinds if kind is not int or float not in kinds)
    is_quoted = isinstance(value, str) and re.fullmatch(r"true|false|[-+.0-9e]*[0-9]", value, re.IGNORECASE)
    raise ValueError(f"{what} = {value!r} must be {wanted}" + (", without quotes" if is_quoted else ""))


def check_entries(where: str, table: Table, schema: Schema) -> None:
    """`schema` has the types of what the table's lists and tables hold."""
    for key, kinds in schema.items():
        within = table.get(key)
        if isinstance(within, dict):
            for name, value in within.items():
                checked_value(f"{where}: {key}.{name}", value, kinds)
        elif isinstance(within, list):
            for n, value in enumerate(within, 1):
                checked_value(f"{where}: entry {n} of {key}", value, kinds)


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
        checked[key] = checked_value(f"{where}: {given}", value, schema[key])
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
