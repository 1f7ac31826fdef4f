"""`jaxff forecast`: the errors that an analysis would give, and the data that they rest on."""

import argparse
import dataclasses

import jaxff
from jaxff import fitting, io
from jaxff._cli.fitting import output_paths
from jaxff._cli.options import Commands, blank_figure, note
from jaxff._cli.reading import pairs

_EXAMPLES = """examples:
  jaxff forecast analysis.toml --plot forecast.png
  jaxff forecast analysis.toml --start mass=2.8 --start coupling=6 --without 011 --scale L=6:0.5 --json"""


def register(commands: Commands) -> None:
    summary = "give the errors that a fit would reach, and what leaving out data would cost"
    parser = commands.add_parser("forecast", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("file", help="a .toml file, as for jaxff fit")
    add("--start", action="append", metavar="NAME=VALUE", help="the value that you expect; may be repeated")
    add("--for", dest="target", metavar="NAME", help="the quantity or parameter to rank for (default: the first)")
    add(
        "--only", action="append", default=[], metavar="GROUP", help="leave out the others of its sort; may be repeated"
    )
    add("--without", action="append", default=[], metavar="GROUP", help="leave out a datum or a group; may be repeated")
    add("--scale", action="append", default=[], metavar="[GROUP:]FACTOR", help="multiply errors; may be repeated")
    add("--svd-cut", type=float, help="least eigenvalue of the correlation matrix, over the largest")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", metavar="FILE", help="draw the error with each group left out")


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} has {text!r} in the place of a number (see jaxff forecast --help)") from None


def run(options: argparse.Namespace) -> None:
    given = pairs(options.start, "--start", "NAME=VALUE") or {}
    start = {name.strip(): _number("--start", text) for name, text in given.items()}
    scales = [
        (group, _number("--scale", text)) for group, _, text in (entry.rpartition(":") for entry in options.scale)
    ]
    settings = io.read_settings(options.file)
    if options.svd_cut is not None:
        settings = dataclasses.replace(settings, svd_cut=options.svd_cut)
    paths = output_paths({"plot": options.plot} if options.plot else {}, [options.file], [settings])

    planned = fitting.forecast(settings.analysis(), at=start).only(options.only).without(options.without)
    for group, factor in scales:
        planned = planned.scaled({group: factor} if group else factor)
    if options.target:
        planned = planned.ranked_for(options.target)
    print(io.to_json(planned) if options.json else planned)
    if paths:
        figure, (ax,) = jaxff.plot.panels(1, figure=blank_figure())
        jaxff.plot.forecast(planned, ax=ax)
        figure.set_size_inches(6.4, max(3.0, 1.2 + 0.25 * len(ax.get_yticks())))
        jaxff.plot.save(figure, paths["plot"])
        note(f"wrote {paths['plot']}")
