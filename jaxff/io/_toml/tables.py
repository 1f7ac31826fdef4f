"""The tables of a TOML file, checked against what they may hold."""

from collections.abc import Iterable, Mapping
from typing import Any

Table = dict[str, Any]  # as tomllib gives it; `checked_table` has looked at the type of each value
Schema = Mapping[str, tuple[type, ...]]
NUMBER, TEXT, FLAG, LIST, TABLE = (int, float), (str,), (bool,), (list,), (dict,)


def checked_table(where: str, table: object, schema: Schema, required: Iterable[str] = ()) -> Table:
    """The table with its keys in our letter case. A key that we do not know is a mistake."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of name = value")
    known, checked = {key.lower(): key for key in schema}, {}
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
