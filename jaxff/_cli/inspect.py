"""`jaxff inspect`: what a file holds, and an analysis to start from."""

import argparse

from jaxff import io
from jaxff._cli.conventions import add_elements, element_keys
from jaxff._cli.options import Commands, note
from jaxff._cli.reading import add_reading, reading
from jaxff._cli.shape import add_shape, shape_keys

_EXAMPLES = """examples:
  jaxff inspect levels.hdf5
  jaxff inspect A40 --resampling bootstrap --L 32 --m1 0.1415 --toml analysis.toml"""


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
    add_shape(parser.add_argument_group("an elongated or twisted box, for that analysis"))
    add_elements(parser)


def run(options: argparse.Namespace) -> None:
    path = options.toml and io.writable(options.toml)
    if path and (path.exists() or path.suffix.lower() != ".toml"):
        raise ValueError(f"--toml = {options.toml!r}: give the name of a new file that ends in .toml")
    inspections = io.inspect_channels(options.file, **reading(options))
    if options.json:
        entries = []
        for channel, inspection in inspections.items():
            columns = [column._asdict() for column in inspection.columns]
            entries.append(inspection._asdict() | {"channel": channel, "columns": columns})
        print(io.to_json({"format": "jaxff inspection", "format_version": 1, "contents": entries}))
    else:
        print(*inspections.values(), sep="\n\n")
    if path:
        box = {"identical": options.identical or None, "L": options.L, "m1": options.m1, "m2": options.m2}
        ensemble = {"file": options.file, **reading(options), **box, **shape_keys(options), **element_keys(options)}
        is_complete = io.draft_analysis(path, ensemble, found=inspections)
        step = "check its waves" if is_complete else "fill in what it marks"
        note(f"wrote {path}; next: {step}, and run jaxff fit {path}")
