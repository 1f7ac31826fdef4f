"""`jaxff fit`: a correlated fit of one file of levels, or the analysis that a TOML file describes."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxff._cli import report
from jaxff._cli.data import KEYS, add_data, ensemble_from
from jaxff._cli.options import add_devices, is_leader, note, picture_path
from jaxff._cli.settings import Settings, read_settings
from jaxff._cli.waves import Waves, add_waves, number
from jaxff.fitting import Analysis, Estimate
from jaxff.io import save_result
from jaxff.io._atomic import replacing, writable
from jaxff.io._results import summary, to_json

_EXAMPLES = """examples:
  jaxff fit levels.csv --L 32 --m1 0.1415 --wave 1=breit-wigner --resampling bootstrap --json
  jaxff synthetic --out demo && jaxff fit demo/analysis.toml"""


def register(commands: Any) -> None:
    summary = "fit an amplitude to levels, and W_df to matrix elements"
    parser = commands.add_parser("fit", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=partial(run, parser))
    add_data(parser, "samples of levels (each column headed d/irrep/level, each row a sample), or a .toml file")
    add_waves(parser)
    add = parser.add_argument
    add("--prior", action="append", default=[], metavar="NAME=MEAN,WIDTH", help="a Gaussian prior; may be repeated")
    add("--fix", action="append", default=[], metavar="NAME", help="hold a parameter at the value given in --wave")
    add("--svd-cut", type=float, help="least eigenvalue of the correlation matrix, over the largest (default 0)")
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--out", metavar="FILE", help="save the result, with every refit, as JSON")
    add("--plot", metavar="FILE", help="draw the phase shifts with their bands, and the pulls")
    add("--report", metavar="FILE", help="save the report")
    add_devices(parser)


def _settings(parser: argparse.ArgumentParser, options: argparse.Namespace) -> Settings:
    if Path(options.file).suffix.lower() != ".toml":
        return Settings([ensemble_from(options)], Waves(options.wave), None, {}, {}, [], 0.0, {})
    if given := [key for key in (*KEYS[1:], "wave") if getattr(options, key) != parser.get_default(key)]:
        raise ValueError(f"--{given[0].replace('_', '-')} does not go with a TOML file: set it in {options.file}")
    return read_settings(Path(options.file), options)


def run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    settings = _settings(parser, options)
    files = settings.output | {
        k: v for k, v in (("result", options.out), ("plot", options.plot), ("report", options.report)) if v
    }
    paths = {key: picture_path(name, "--plot") if key == "plot" else writable(name) for key, name in files.items()}
    taken = {Path(options.file).resolve(), *(path.resolve() for path in settings.inputs)}
    for path in paths.values():
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output of this fit: choose a new name")
        taken.add(path.resolve())
    priors, fixed = dict(settings.priors), settings.fixed + options.fix
    for text in options.prior:
        name, _, values = text.partition("=")
        priors[name.strip()] = [number(value, f"--prior {name}") for value in values.split(",")]
    if unset := [name for name in fixed if name in settings.waves.names and name not in settings.waves.given]:
        raise ValueError(f"{unset[0]} is fixed but has no value: give one, as in 1=breit-wigner:coupling=6")

    candidates = settings.waves.candidates(settings.ensembles[0].box)
    candidates |= {
        name: np.full_like(candidates[settings.waves.names[0]], x) for name, x in settings.smooth_start.items()
    }
    start = {name: values[0] for name, values in candidates.items()}
    analysis = Analysis(
        settings.ensembles, start, amplitude=settings.waves, smooth=settings.smooth, devices=options.devices
    )
    if len(settings.waves.given) < len(settings.waves.names):
        analysis = analysis.starting_from(candidates)
    result = analysis.fit(
        priors=priors, fixed=fixed, svd_cut=settings.svd_cut if options.svd_cut is None else options.svd_cut
    )
    if not is_leader():
        return
    if "result" in paths:
        save_result(paths["result"], result)

    poles = report.derived(settings, result)
    if options.json:
        rows = [{name: x._asdict() if isinstance(x, Estimate) else x for name, x in pole.items()} for pole in poles]
        print(to_json(summary(result) | {"poles": rows}))
    else:
        print(report.text(result, poles))
    if "report" in paths:
        with replacing(paths["report"]) as file:
            file.write(f"jaxff fit report, format version 1\n\n{report.text(result, poles)}\n".encode())
    if "plot" in paths:
        report.picture(settings, result, paths["plot"])
    if paths:
        note("wrote " + ", ".join(map(str, paths.values())))
