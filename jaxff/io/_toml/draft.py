"""An analysis file to start from, guessed from the data."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from jaxff._data.labels import Level, parse_label
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.subduction import occurrences
from jaxff._runtime.checks import positive
from jaxff.io._atomic import FilePath, replacing, writable
from jaxff.io._inspection import Inspection, inspect_channels
from jaxff.io._readers.contents import Options
from jaxff.io._toml.ensemble import checked_entry, reader_options
from jaxff.io._toml.settings import FORMAT_VERSION
from jaxff.io._toml.tables import Table, as_toml

_WITH_SPIN = """[particles]  # mend these: a mass is a number or the name of a column
meson = { mass = "the meson's column", parity = -1 }
baryon = { mass = "the baryon's column", spin = 0.5, parity = 1 }

[channels]
pair = ["meson", "baryon"]

[parameters]
a = 1.0

[[block]]
waves = [{ l = 0 }]
form = "k"
terms = [{ matrix = "a" }]
"""


def _value(value: object) -> str:
    """In TOML, whose strings, numbers and lists are JSON's, but for inf and nan."""
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_value(key)} = {_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _levels(found: Inspection) -> list[Level]:
    labels = [parse_label(column.name) for column in found.columns if column.meaning.startswith("level ")]
    return [label for label in labels if isinstance(label, Level)]


def _waves(levels: list[Level], identical: bool) -> str:
    """The lowest wave that each irrep holds."""
    held = (
        [l for l in range(0, 7, 2 if identical else 1) if occurrences(level.d, level.irrep, l, (-1) ** l)]
        for level in levels
    )
    lowest = {ls[0] for ls in held if ls} or {0}
    if 1 in lowest and not any((level.d, level.irrep) == ((0, 0, 0), "A1g") for level in levels):
        lowest.discard(0)  # a P wave is in the A1 of moving frames too
    lines = [f'{l} = "{"breit-wigner" if l == 1 else "scattering-length"}"' for l in sorted(lowest)]
    return "\n".join(["[waves]  # a guess from the irreps; or effective-range, or k-matrix", *lines, ""])


def _ensemble(table: Table, found: Inspection, folder: Path, has_spin: bool) -> str:
    def relative(path: Path) -> str:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()

    files = list(map(relative, table["file"]))
    keys = {key: value for key, value in table.items() if value != Options._field_defaults.get(key)}
    keys["file"] = files if len(files) > 1 else files[0]
    if "correlation" in keys:
        keys["correlation"] = relative(keys["correlation"])
    for name in ("m1", "m2", "identical") if has_spin else ():  # [particles] states those
        keys.pop(name, None)

    lines = ["[[ensemble]]", *(f"{key} = {_value(value)}" for key, value in keys.items())]
    if found.resampling is None:
        lines.append('# resampling = "bootstrap"  # needed: or "jackknife", or bins = true')
    if not _levels(found):
        by_place = "names = [" + ", ".join(['"000/A1g/0"'] + ['""'] * (len(found.columns) - 1)) + "]"
        by_name = f"columns = {_value({found.columns[0].name: '000/A1g/0'})}"
        lines.append(f"# {by_place if found.columns[0].name == '1' else by_name}  # needed: which level each column is")
    for name in ("L",) if has_spin else ("L", "m1", "m2"):
        if name not in keys and name not in [column.name for column in found.columns]:
            remark = "if it differs from m1" if name == "m2" else "needed, in the data's units"
            lines.append(f"# {name} =  # {remark}")
    return "\n".join(lines) + "\n"


def draft_analysis(
    path: FilePath, ensemble: Mapping[str, object], *, found: Mapping[str | None, Inspection] | None = None
) -> bool:
    """Write an analysis to start from, as `jaxff inspect --toml` does, with waves that are guessed from the irreps.

    Args:
        path: Of a new TOML file.
        ensemble: The keys of an [[ensemble]], as far as they are known. Only `file` is needed.
        found: What `inspect_channels` gave for it, to spare a second reading.

    Returns:
        Whether it can be fitted as it is. If not, its comments mark what is to be filled in.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
        >>> jaxff.io.draft_analysis("analysis.toml", {"file": "levels.csv", "L": 6, "m1": 1})
        True
    """
    path = writable(path)
    if path.exists():
        raise ValueError(f"{path} exists, and a draft never replaces a file: choose a new name")
    table = checked_entry("the ensemble", as_toml(ensemble), Path())
    for name in (name for name in ("L", "m1", "m2") if name in table):
        positive(name, table[name])
    found = found or inspect_channels(table["file"], **reader_options(table))
    levels = [level for own in found.values() for level in _levels(own)]
    has_spin = any(is_fermionic(level.irrep) for level in levels)
    amplitude = _WITH_SPIN if has_spin else _waves(levels, table.get("identical", False))
    ensembles = [_ensemble(table | {"channel": name}, own, path.parent, has_spin) for name, own in found.items()]
    output = '[output]\nresult = "result.json"\nplot = "fit.png"\n'
    text = "\n".join([f"format_version = {FORMAT_VERSION}\n", amplitude, *ensembles, output])
    with replacing(path) as file:
        file.write(text.encode())
    return not has_spin and "# needed" not in text
