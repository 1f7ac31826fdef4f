"""`jaxff fit`: a correlated fit of one file of levels, or the analysis that a TOML file describes."""

import argparse
import dataclasses
from functools import partial
from pathlib import Path

import jaxff
from jaxff import io
from jaxff._cli.data import ENSEMBLE, add_data, ensemble_table
from jaxff._cli.device import name_device, warn_of_unused_cuda
from jaxff._cli.fitting import add_fitting, output_paths, with_fitting
from jaxff._cli.options import (
    Commands,
    add_devices,
    add_waves,
    blank_figure,
    is_leader,
    note,
    waves_table,
)
from jaxff._cli.reading import pairs

_EXAMPLES = """examples:
  jaxff fit levels.csv --L 32 --m1 0.1415 --wave 1=breit-wigner --resampling bootstrap --json
  jaxff synthetic --out demo && jaxff fit demo/analysis.toml"""


def register(commands: Commands) -> None:
    summary = "fit an amplitude to levels, and W_df to matrix elements"
    parser = commands.add_parser("fit", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=partial(run, parser))
    add_data(parser, "a file, a folder or several files of levels; or a .toml file")
    add_waves(parser)
    add = parser.add_argument
    add("--prior", action="append", default=[], metavar="NAME=MEAN,WIDTH", help="a Gaussian prior; may be repeated")
    add("--fix", action="append", default=[], metavar="NAME", help="hold a parameter at the value given in --wave")
    add(
        "--pin",
        action="append",
        dest="pins",
        metavar="LEVEL=ENERGY",
        help="match a level to the model's level nearest to this energy; may be repeated",
    )
    add("--no-fit", action="store_true", help="hold all parameters, and report chi2 at their starting values")
    add_fitting(parser)
    add("--out", metavar="FILE", help="save the result, with every refit, as JSON")
    add("--plot", metavar="FILE", help="draw the amplitudes and form factors with their bands, the poles and the pulls")
    add("--plot-levels", metavar="FILE", help="draw the data beside the model's levels against L")
    add("--panels", metavar="FILE", help="draw each panel of --plot for a paper: fit.pdf gives fit-poles.pdf and so on")
    add("--report", metavar="FILE", help="save the report: as LaTeX, CSV or HTML if FILE ends in .tex, .csv or .html")
    add_devices(parser)


def _is_toml(options: argparse.Namespace) -> bool:
    if len(options.file) > 1 and any(Path(name).suffix.lower() == ".toml" for name in options.file):
        raise ValueError("a TOML file describes a whole analysis: give it alone")
    return Path(options.file[0]).suffix.lower() == ".toml"


def _settings(parser: argparse.ArgumentParser, options: argparse.Namespace) -> io.Settings:
    """The settings of the TOML file, or of the one that the flags stand for."""
    if not _is_toml(options):
        ensemble = ensemble_table(options) | {"name": "", "pins": pairs(options.pins, "--pin", "LEVEL=ENERGY")}
        return io.read_settings({"waves": waves_table(options), "ensemble": [ensemble]})
    # A flag about the data would not say which ensemble it means. The seed is also that of the search, and so may stay.
    for key in (*ENSEMBLE, "pins", "wave"):
        if key != "seed" and getattr(options, key) != parser.get_default(key):
            flag = {"columns": "column", "pins": "pin"}.get(key, key.replace("_", "-"))
            raise ValueError(f"--{flag} does not go with a TOML file: set it in {options.file[0]}")
    return io.read_settings(options.file[0])


def _priors(options: argparse.Namespace) -> dict[str, list[float]]:
    priors = {}
    for text in options.prior:
        name, _, values = text.partition("=")
        try:
            priors[name.strip()] = [float(value) for value in values.split(",")]
        except ValueError:
            raise ValueError(f"--prior {name} = {values!r} is not a finite number: write NAME=MEAN,WIDTH") from None
    return priors


def _with_flags(settings: io.Settings, options: argparse.Namespace) -> io.Settings:
    """The settings, changed by those flags that go with a TOML file too."""
    priors = {**settings.priors, **_priors(options)}
    return dataclasses.replace(
        with_fitting(settings, options),
        priors={} if options.no_fit else priors,
        fixed=settings.names if options.no_fit else [*settings.fixed, *options.fix],
    )


def _outputs(settings: io.Settings, options: argparse.Namespace) -> dict[str, Path]:
    """The paths of the [output] table, or those of the flags that replace them."""
    flags = {"result": options.out} | {
        key: getattr(options, key) for key in ("plot", "plot_levels", "panels", "report")
    }
    files = {key: str(path) for key, path in settings.output.items()}
    files |= {key: name for key, name in flags.items() if name}
    return output_paths(files, options.file, [settings])


def run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    settings = _with_flags(_settings(parser, options), options)
    paths = _outputs(settings, options)
    warn_of_unused_cuda()
    analysis = settings.analysis(devices=options.devices)
    name_device()
    result = analysis.fit()
    result = dataclasses.replace(result, record={**result.record, "command": ["jaxff", *options.arguments]})
    if not is_leader():
        return
    if "result" in paths:  # It is saved first, so that it is kept even if the search for poles fails.
        io.save_result(paths["result"], result)

    report = analysis.report(result)
    print(io.to_json(report) if options.json else report)
    if "report" in paths:
        io.save_report(paths["report"], report)
    if "plot" in paths:
        jaxff.plot.save(jaxff.plot.fit(report, figure=blank_figure()), paths["plot"])
    if "plot_levels" in paths:
        jaxff.plot.save(jaxff.plot.fitted_levels(report, figure=blank_figure()), paths["plot_levels"])
    written = [path for key, path in paths.items() if key != "panels"]
    if "panels" in paths:
        written += jaxff.plot.save_panels(report, paths["panels"]).values()
    if written:
        note("wrote " + ", ".join(map(str, written)))
