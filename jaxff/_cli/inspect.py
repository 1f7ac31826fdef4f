"""`jaxff inspect`: what a file holds, and an analysis to start from."""

import argparse
import json
import os
from collections.abc import Mapping
from pathlib import Path

from jaxff._cli.options import Commands, note
from jaxff._cli.reading import add_reading, reading
from jaxff._data.labels import Level, parse_label
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.subduction import occurrences
from jaxff.io import Inspection, inspect
from jaxff.io._atomic import replacing, writable
from jaxff.io._contents import Options, SeveralGroups
from jaxff.io._results import to_json
from jaxff.io._toml.settings import FORMAT_VERSION

_EXAMPLES = """examples:
  jaxff inspect levels.hdf5
  jaxff inspect A40 --resampling bootstrap --L 32 --m1 0.1415 --toml analysis.toml"""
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


def register(commands: Commands) -> None:
    summary = "say what a file of data holds, and write an analysis to start from"
    parser = commands.add_parser("inspect", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_reading(parser, "a file, a folder or several files")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--toml", metavar="FILE", help="write a starting analysis to this new file")
    for name, what in (("L", "side of the box"), ("m1", "mass of particle 1"), ("m2", "mass of particle 2")):
        parser.add_argument(f"--{name}", type=float, help=f"{what}, for that analysis")
    parser.add_argument("--identical", action="store_true", help="the two particles are identical, for that analysis")


def _inspections(options: argparse.Namespace) -> dict[str | None, Inspection]:
    """By channel. If none is chosen from a file of several, each."""
    try:
        return {options.channel: inspect(options.file, **reading(options))}
    except SeveralGroups as several:
        if options.channel is not None:
            raise
        found = {name: inspect(options.file, **reading(options) | {"channel": name}) for name in several.groups}
        return {name: own._replace(name=f"{own.name}, channel {name}") for name, own in found.items()}


def _value(value: object) -> str:
    """In TOML, whose strings, numbers and lists are JSON's."""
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


def _ensemble(options: argparse.Namespace, channel: str | None, found: Inspection, folder: Path, has_spin: bool) -> str:
    def relative(name: str) -> str:
        return Path(os.path.relpath(Path(name).expanduser().resolve(), folder.resolve())).as_posix()

    files, given = list(map(relative, options.file)), reading(options) | {"channel": channel}
    keys: dict[str, object] = {"file": files if len(files) > 1 else files[0]}
    keys |= {key: value for key, value in given.items() if value != Options._field_defaults[key]}
    keys |= {"correlation": relative(options.correlation)} if options.correlation else {}
    lines = ["[[ensemble]]", *(f"{key} = {_value(value)}" for key, value in keys.items())]
    if found.resampling is None:
        lines.append('# resampling = "bootstrap"  # needed: or "jackknife", or bins = true')
    if not _levels(found):
        key = "names = [" + ", ".join(['"000/A1g/0"'] + ['""'] * (len(found.columns) - 1)) + "]"
        own = f"columns = {_value({found.columns[0].name: '000/A1g/0'})}"
        lines.append(f"# {key if found.columns[0].name == '1' else own}  # needed: which level each column is")
    if options.identical and not has_spin:
        lines.append("identical = true")
    for name in ("L",) if has_spin else ("L", "m1", "m2"):
        if getattr(options, name) is not None:
            lines.append(f"{name} = {getattr(options, name)!r}")
        elif name not in [column.name for column in found.columns]:
            lines.append(
                f"# {name} =  # " + ("if it differs from m1" if name == "m2" else "needed, in the data's units")
            )
    return "\n".join(lines) + "\n"


def _starting_analysis(options: argparse.Namespace, found: dict[str | None, Inspection], folder: Path) -> str:
    levels = [level for own in found.values() for level in _levels(own)]
    has_spin = any(is_fermionic(level.irrep) for level in levels)
    ensembles = [_ensemble(options, channel, own, folder, has_spin) for channel, own in found.items()]
    output = '[output]\nresult = "result.json"\nplot = "fit.png"\n'
    amplitude = _WITH_SPIN if has_spin else _waves(levels, options.identical)
    return "\n".join([f"format_version = {FORMAT_VERSION}\n", amplitude, *ensembles, output])


def run(options: argparse.Namespace) -> None:
    path = options.toml and writable(options.toml)
    if path and (path.exists() or path.suffix.lower() != ".toml"):
        raise ValueError(f"--toml = {options.toml!r}: give the name of a new file that ends in .toml")
    found = _inspections(options)
    if options.json:
        entries = [
            own._asdict() | {"channel": channel, "columns": [column._asdict() for column in own.columns]}
            for channel, own in found.items()
        ]
        print(to_json({"format": "jaxff inspection", "format_version": 1, "contents": entries}))
    else:
        print(*found.values(), sep="\n\n")
    if path:
        text = _starting_analysis(options, found, path.parent)
        with replacing(path) as file:
            file.write(text.encode())
        step = "fill in what it marks" if "needed" in text or _WITH_SPIN in text else "check its waves"
        note(f"wrote {path}; next: {step}, and run jaxff fit {path}")
