"""`jaxff elements`: the 2 → 2 elements that symmetry neither forbids nor relates to another."""

import argparse
from functools import partial

import jaxff
from jaxff import fitting, io
from jaxff._cli.options import BOX, Commands, add_spectrum_box, add_waves, box_from, twists_from, waves_table
from jaxff._cli.shape import SHAPE, with_twist_named

_EXAMPLES = """examples:
  jaxff elements --L 6 --m1 1 --wave 1=breit-wigner:mass=2.8,coupling=6 --d 000 --d 001 --below 3.3
  jaxff elements analysis.toml --d 000 --d 001 --below 2.1 --all-orientations"""
# Only a current's kind matters, so these need no form factors.
_CURRENTS = {
    "scalar": jaxff.ScalarCurrent(None),
    "vector": jaxff.VectorCurrent(None),
    "tensor": jaxff.TensorCurrent(None),
    "traceless": jaxff.TensorCurrent(None, traceless=True),
}


def register(commands: Commands) -> None:
    summary = "list the independent 2 -> 2 matrix elements of some frames"
    parser = commands.add_parser("elements", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=partial(run, parser))
    add = parser.add_argument
    add("file", nargs="?", help="a .toml file, in place of the flags of the box, the waves and the current")
    add("--ensemble", type=int, metavar="N", help="the file's ensemble whose box is taken (default 0)")
    add_spectrum_box(parser)
    add_waves(parser)
    add("--current", type=str.lower, choices=tuple(_CURRENTS), help="its kind (default vector)")
    add("--d", action="append", help="total momentum, as 001, PSQ1 or 001~a; may be repeated (default 000)")
    add("--d-i", action="append", help="that of the initial state, if it differs; may be repeated")
    add("--below", type=float, metavar="E", help="highest c.m. energy of a state (default --e-max)")
    add("--all-orientations", action="store_true", help="take every relative orientation of the two momenta")
    add("--conserved", action="store_true", help="leave out what current conservation forbids or relates too")
    add("--json", action="store_true", help="print JSON")


def run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    twists = twists_from(options)
    if options.file:
        for key in (*BOX, *SHAPE, "wave", "current"):
            if getattr(options, key) != parser.get_default(key):
                raise ValueError(f"--{key.replace('_', '-')} does not go with a TOML file: set it in {options.file}")
        listed = partial(io.list_elements, options.file, ensemble=options.ensemble or 0)
    elif options.ensemble is not None:
        raise ValueError("--ensemble chooses among those of a TOML file: give the file")
    else:
        model = box_from(options), io.parse_waves(waves_table(options)), _CURRENTS[options.current or "vector"]
        listed = partial(fitting.independent_elements, *model, twists=twists)
    headings = listed(
        [with_twist_named(d, twists) for d in options.d or ["000"]],
        options.below,
        initial=options.d_i and [with_twist_named(d, twists) for d in options.d_i],
        all_orientations=options.all_orientations,
        conserved=options.conserved,
    )
    document = {"format": "jaxff elements", "format_version": 1, "elements": headings}
    print(io.to_json(document) if options.json else "\n".join(headings))
