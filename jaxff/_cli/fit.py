"""`jaxff fit`: a correlated fit of one file of levels, or the analysis that a TOML file describes."""

import argparse
import dataclasses
from functools import partial
from pathlib import Path

import numpy as np

from jaxff._cli.options import Commands, add_devices, is_leader, note, picture_path
from jaxff._runtime.checks import positive
from jaxff.fitting import Analysis, Result
from jaxff.fitting import _report as report
from jaxff.fitting._form_factor_tables import Fitted
from jaxff.io import save_result
from jaxff.io._atomic import replacing, writable
from jaxff.io._results import summary, to_json
from jaxff.io._samples import sha256
from jaxff.io._toml.ensemble import KEYS, add_data, ensemble_from
from jaxff.io._toml.settings import Settings, read_settings
from jaxff.io._toml.transitions import Transitions
from jaxff.io._toml.waves import Waves, add_waves, number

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
    add("--svd-cut", type=float, help="least eigenvalue of the correlation matrix, over the largest (default 0)")
    add("--spacing", type=float, metavar="FM", help="the lattice spacing, to print poles in MeV and radii in fm too")
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--out", metavar="FILE", help="save the result, with every refit, as JSON")
    add("--plot", metavar="FILE", help="draw the amplitudes and form factors with their bands, the poles and the pulls")
    add("--plot-levels", metavar="FILE", help="draw the data beside the model's levels against L")
    add("--report", metavar="FILE", help="save the report")
    add_devices(parser)


def _is_toml(options: argparse.Namespace) -> bool:
    if len(options.file) > 1 and any(Path(name).suffix.lower() == ".toml" for name in options.file):
        raise ValueError("a TOML file describes a whole analysis: give it alone")
    return Path(options.file[0]).suffix.lower() == ".toml"


def _settings(parser: argparse.ArgumentParser, options: argparse.Namespace) -> Settings:
    if not _is_toml(options):
        ensemble, waves = ensemble_from(options), Waves(options.wave)
        settings = Settings([ensemble], waves, Transitions({}, [], waves, {}))
    elif given := [x for x in (*KEYS, "wave") if x != "file" and getattr(options, x) != parser.get_default(x)]:
        flag = {"columns": "column", "pins": "pin", "irreps": "irrep"}.get(given[0], given[0].replace("_", "-"))
        raise ValueError(f"--{flag} does not go with a TOML file: set it in {options.file[0]}")
    else:
        settings = read_settings(Path(options.file[0]).expanduser(), options)
    spacing = settings.spacing if options.spacing is None else options.spacing
    return settings._replace(spacing=None if spacing is None else float(positive("spacing", spacing)))


def _recorded(result: Result, settings: Settings, options: argparse.Namespace) -> Result:
    """With the command, and the whole of its TOML file."""
    record = {**result.record, "command": ["jaxff", *options.arguments]}
    if settings.text is not None:
        path = Path(options.file[0]).expanduser()
        record["analysis"] = {"file": str(path), "sha256": sha256(path), "text": settings.text}
    return dataclasses.replace(result, record=record)


def _outputs(settings: Settings, options: argparse.Namespace) -> dict[str, Path]:
    flags = {"result": options.out, "plot": options.plot, "plot_levels": options.plot_levels, "report": options.report}
    files = dict(settings.output) | {key: name for key, name in flags.items() if name}
    paths = {key: picture_path(name, "--plot") if "plot" in key else writable(name) for key, name in files.items()}
    inputs = [*options.file, *(name for ensemble in settings.ensembles for name in ensemble.samples.origin.files)]
    taken = {Path(name).expanduser().resolve() for name in inputs}
    for path in paths.values():
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output of this fit: choose a new name")
        taken.add(path.resolve())
    return paths


def _fit(settings: Settings, options: argparse.Namespace) -> tuple[Analysis, Result]:
    amplitude, transitions = settings.amplitude, settings.transitions
    candidates = amplitude.candidates(settings.ensembles[0].box)
    for name, value in transitions.start.items():
        candidates[name] = np.full_like(candidates[amplitude.names[0]], value)

    priors, fixed = dict(settings.priors), [*settings.fixed, *options.fix]
    for text in options.prior:
        name, _, values = text.partition("=")
        priors[name.strip()] = [number(value, f"--prior {name}") for value in values.split(",")]
    if options.no_fit:
        priors, fixed = {}, list(candidates)
    if unset := [name for name in fixed if name in amplitude.names and name not in amplitude.given]:
        raise ValueError(f"{unset[0]} is fixed but has no value: give one, as in 1=breit-wigner:coupling=6")

    for ensemble in settings.ensembles:
        if ensemble.elements and not transitions.currents:
            note(f"not fitting {len(ensemble.elements)} elements of 2 -> 2, which need a [current] in a TOML file")
        if ensemble.produced and not transitions.recipes:
            note(f"not fitting {len(ensemble.produced)} elements of 0 -> 2 or 1 -> 2, which need a [[source]]")
    analysis = Analysis(
        settings.ensembles,
        {name: values[0] for name, values in candidates.items()},
        amplitude=amplitude,
        smooth=transitions.smooth if transitions.currents else None,
        sources=transitions.sources if transitions.recipes else None,
        devices=options.devices,
    )
    analysis._prepare_poles()
    if len(amplitude.given) < len(amplitude.names):
        analysis = analysis.starting_from(candidates)
    svd_cut = settings.svd_cut if options.svd_cut is None else options.svd_cut
    return analysis, analysis.fit(priors=priors, fixed=fixed, svd_cut=svd_cut)


def run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    settings = _settings(parser, options)
    paths = _outputs(settings, options)
    analysis, result = _fit(settings, options)
    result = _recorded(result, settings, options)
    if not is_leader():
        return
    if "result" in paths:
        save_result(paths["result"], result)

    derived = report.derived(Fitted(settings, analysis, result))
    if options.json:
        print(to_json(summary(result) | derived.as_json()))
    else:
        print(report.text(result, derived))
    if "report" in paths:
        with replacing(paths["report"]) as file:
            parts = "jaxff fit report, format version 1", report.text(result, derived), report.record(result)
            file.write(("\n\n".join(parts) + "\n").encode(errors="backslashreplace"))
    if paths.keys() & {"plot", "plot_levels"}:
        from jaxff.plot import _fit as pictures  # matplotlib takes a while to load

        if "plot" in paths:
            pictures.amplitudes(settings, result, derived, paths["plot"])
        if "plot_levels" in paths:
            pictures.levels(settings, result, paths["plot_levels"])
    if paths:
        note("wrote " + ", ".join(map(str, paths.values())))
