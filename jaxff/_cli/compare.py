"""`jaxff compare`: several models of the same data, their weights, and averages over them."""

import argparse
from pathlib import Path

import jaxff
from jaxff import fitting, io
from jaxff._cli.device import name_device, warn_of_unused_cuda
from jaxff._cli.fitting import add_fitting, output_paths, with_fitting
from jaxff._cli.options import Commands, add_devices, blank_figure, is_leader, note


def register(commands: Commands) -> None:
    summary = "fit several analyses of the same data, and average over them"
    example = "example:\n  jaxff compare breit-wigner.toml k-matrix.toml --plot compare.png"
    parser = commands.add_parser("compare", help=summary, description=summary, epilog=example)
    parser.set_defaults(run=run)
    parser.add_argument("file", nargs="+", help="two or more TOML files; their [output] tables are not used")
    add_fitting(parser)
    parser.add_argument("--seed", type=int, help="of a search (default 0)")
    parser.add_argument("--out", metavar="FILE", help="save the JSON")
    parser.add_argument("--report", metavar="FILE", help="save the tables as text, or as .tex, .csv or .html")
    parser.add_argument("--plot", metavar="FILE", help="draw the weights, and the averaged amplitudes and form factors")
    add_devices(parser)


def _names(files: list[str]) -> list[str]:
    """The names of the models: the stems of their files if those differ, and else the files' whole names."""
    distinct = {Path(name).expanduser().resolve() for name in files}
    if len(files) < 2 or len(distinct) < len(files):
        raise ValueError("give two or more different TOML files")
    stems = [Path(name).stem for name in files]
    return stems if len(set(stems)) == len(stems) else files


def run(options: argparse.Namespace) -> None:
    names = _names(options.file)
    analyses = [with_fitting(io.read_settings(name), options) for name in options.file]
    files = {key: getattr(options, key) for key in ("out", "report", "plot") if getattr(options, key)}
    paths = output_paths(files, options.file, analyses)
    warn_of_unused_cuda()
    name_device()
    reports = io.fit_each(dict(zip(names, analyses, strict=True)), devices=options.devices)
    comparison = fitting.compare(reports)
    if not is_leader():
        return
    print(io.to_json(comparison) if options.json else comparison)
    if "out" in paths:
        io.save_comparison(paths["out"], comparison)
    if "report" in paths:
        io.save_report(paths["report"], comparison)
    if "plot" in paths:
        jaxff.plot.save(jaxff.plot.comparison(comparison, figure=blank_figure()), paths["plot"])
    if paths:
        note("wrote " + ", ".join(map(str, paths.values())))
