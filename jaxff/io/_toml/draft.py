"""An analysis file to start from, guessed from the data.

The draft has an [[ensemble]] for each channel or volume of the file. What the data cannot tell, such as L, stands in a
comment with the word "needed". Half-integer irreps bring a template with spin, which always has to be mended.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from jaxff._data.labels import Level, momenta_of, parse_label
from jaxff._data.shape import Shape
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.little_groups import irrep_names
from jaxff._geometry.momenta import WithTwist
from jaxff._geometry.subduction import occurrences
from jaxff._runtime.checks import positive
from jaxff.io._atomic import FilePath, replacing, writable
from jaxff.io._inspection import EUCLIDEAN, Inspection, inspect_channels
from jaxff.io._readers.contents import Options
from jaxff.io._toml.element_keys import combinations_of, convention_of
from jaxff.io._toml.ensemble import checked_entry, reader_options
from jaxff.io._toml.settings import FORMAT_VERSION
from jaxff.io._toml.shape_keys import shape_of
from jaxff.io._toml.tables import TomlTable, as_toml

_HIGHEST_WAVE = 6  # that [waves] takes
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


def _toml_text(value: object) -> str:
    """A value in TOML, whose strings, numbers and lists are JSON's, but for inf and nan."""
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_text, value)) + "]"
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_text(key)} = {_toml_text(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _levels(inspection: Inspection) -> list[Level]:
    labels = [parse_label(column.name) for column in inspection.columns if column.meaning.startswith("level ")]
    return [label for label in labels if isinstance(label, Level)]


def _undefined_twists(inspection: Inspection, shape: Shape) -> list[str]:
    """The twists that the columns name, and for which there are no angles."""
    is_heading = ("level ", "0 -> 2 ", "1 -> 2 ", "2 -> 2 ")
    labels = [parse_label(column.name) for column in inspection.columns if column.meaning.startswith(is_heading)]
    named = dict.fromkeys(d.twist for label in labels for d in momenta_of(label) if isinstance(d, WithTwist))
    defined = {name.casefold() for name, _ in shape.twists}
    return [name for name in named if name.casefold() not in defined]


def _has_its_irrep(level: Level, shape: Shape) -> bool:
    """Whether the sides and twists that are known so far give a level's frame the irrep of its heading."""
    try:
        return level.irrep in irrep_names(shape.frame(level.d), is_fermionic(level.irrep))
    except ValueError:  # Its twist is not defined.
        return False


def _waves_table(levels: list[Level], shape: Shape, identical: bool) -> str:
    """A [waves] table with the lowest wave that each irrep holds. Identical particles have only even waves."""
    possible = range(0, _HIGHEST_WAVE + 1, 2 if identical else 1)
    lowest = set()
    for level in (level for level in levels if _has_its_irrep(level, shape)):
        held = [l for l in possible if occurrences(shape.frame(level.d), level.irrep, l, (-1) ** l)]
        lowest.update(held[:1])
    # The A1 of a moving frame holds a P wave too, so beside one only the A1g at rest is evidence of an S wave.
    has_a1g_at_rest = any(level.irrep in ("A1g", "Ag") for level in levels)
    if 1 in lowest and not has_a1g_at_rest:
        lowest.discard(0)
    lines = ["[waves]  # a guess from the irreps; or effective-range, or k-matrix"]
    for l in sorted(lowest or {0}):
        model = "breit-wigner" if l == 1 else "scattering-length"
        lines.append(f'{l} = "{model}"')
    return "\n".join(lines) + "\n"


def _known_keys(table: TomlTable, folder: Path, has_spin: bool) -> TomlTable:
    """The keys of the ensemble that differ from their defaults, with paths that start from the draft's folder."""

    def relative(path: Path) -> str:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()

    files = list(map(relative, table["file"]))
    keys = {key: value for key, value in table.items() if value != Options._field_defaults.get(key)}
    keys["file"] = files if len(files) > 1 else files[0]
    if "correlation" in keys:
        keys["correlation"] = relative(keys["correlation"])
    if has_spin:
        for name in ("m1", "m2", "identical"):  # [particles] states those.
            keys.pop(name, None)
    return keys


def _ensemble_table(table: TomlTable, inspection: Inspection, folder: Path, has_spin: bool) -> str:
    """An [[ensemble]] with the keys that are known, and a comment for each that is missing."""
    keys = _known_keys(table, folder, has_spin)
    columns = [column.name for column in inspection.columns]
    lines = ["[[ensemble]]", *(f"{key} = {_toml_text(value)}" for key, value in keys.items())]
    if "convention" not in keys and any(EUCLIDEAN in column.meaning for column in inspection.columns):
        lines.append('convention = { current = "euclidean" }  # from the index 4; add the norm of your states')
    if inspection.resampling is None:
        lines.append('# resampling = "bootstrap"  # needed: or "jackknife", or bins = true')
    if not _levels(inspection):
        if columns[0] == "1":  # The file has no header.
            example = f"names = {_toml_text(['000/A1g/0'] + [''] * (len(columns) - 1))}"
        else:
            example = f"columns = {_toml_text({columns[0]: '000/A1g/0'})}"
        lines.append(f"# {example}  # needed: which level each column is")
    box_keys = ["L"] if has_spin else ["L", "m1", "m2"]
    for name in box_keys:
        if name not in keys and name not in columns:
            remark = "if it differs from m1" if name == "m2" else "needed, in the data's units"
            lines.append(f"# {name} =  # {remark}")
    shape = shape_of(table)
    if undefined := _undefined_twists(inspection, shape):
        angles = dict.fromkeys(undefined, {"theta1": [0, 0, 0], "theta2": [0, 0, 0]})
        also = ", beside those above" if "twists" in keys else ""
        lines.append(f"# twists = {_toml_text(angles)}  # needed: the angles in radians{also}")
    elif misfit := next((level for level in _levels(inspection) if not _has_its_irrep(level, shape)), None):
        lines.append(f"# eta = [1, 1, 2]  # needed: other sides or twists, as these give no irrep {misfit.tower}")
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
    for name in ("L", "m1", "m2"):
        if name in table:
            positive(name, table[name])
    shape = shape_of(table)  # These three refuse what a fit would refuse, before it is written down.
    convention_of(table)
    combinations_of(table)
    inspections = found or inspect_channels(table["file"], **reader_options(table))
    levels = [level for inspection in inspections.values() for level in _levels(inspection)]
    has_spin = any(is_fermionic(level.irrep) for level in levels)
    amplitude = _WITH_SPIN if has_spin else _waves_table(levels, shape, table.get("identical", False))
    ensembles = [
        _ensemble_table(table | {"channel": channel}, inspection, path.parent, has_spin)
        for channel, inspection in inspections.items()
    ]
    output = '[output]\nresult = "result.json"\nplot = "fit.png"\n'
    text = "\n".join([f"format_version = {FORMAT_VERSION}\n", amplitude, *ensembles, output])
    with replacing(path) as file:
        file.write(text.encode())
    return not has_spin and "# needed" not in text
