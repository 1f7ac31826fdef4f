"""The flags that go with any analysis, for `jaxff fit` and `jaxff compare`."""

import argparse
import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxff import io
from jaxff._cli.options import picture_path
from jaxff._cli.reading import pairs


def add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--starts", type=int, metavar="N", help="search from N starts (default: 64 if a parameter has no value, or 1)")
    add("--max-steps", type=int, metavar="N", help="of each fit (default 100, and more with many parameters)")
    add(
        "--errors",
        type=str.lower,
        choices=("refits", "linear", "inflated"),
        help="refit every sample (default); take the curvature of chi2; or make up for a covariance from few bins",
    )
    add(
        "--elements-at",
        type=str.lower,
        choices=("model", "measured"),
        help="the energies at which matrix elements are predicted",
    )
    add("--at", action="append", metavar="CONSTANT=VALUE", help="give poles and form factors there; may be repeated")
    add("--svd-cut", type=float, help="least eigenvalue of the correlation matrix, over the largest (default 0)")
    add("--spacing", type=float, metavar="FM", help="the lattice spacing, to print poles in MeV and radii in fm too")
    add("--json", action="store_true", help="print JSON in place of the report")


def with_fitting(settings: io.Settings, options: argparse.Namespace) -> io.Settings:
    keys = ("starts", "max_steps", "errors", "elements_at", "svd_cut", "spacing", "seed")
    given = {key: value for key in keys if (value := getattr(options, key)) is not None}
    try:
        at = {name.strip(): float(text) for name, text in (pairs(options.at, "--at", "CONSTANT=VALUE") or {}).items()}
    except ValueError:
        raise ValueError(f"--at = {options.at}: write each as CONSTANT=NUMBER, such as a=0") from None
    return dataclasses.replace(settings, constants={**settings.constants, **at}, **given)


def output_paths(files: Mapping[str, str], given: Iterable[str], every: Iterable[io.Settings]) -> dict[str, Path]:
    """By their key, which holds "plot" for a picture. None may replace one that was `given`, or the data."""
    paths = {key: picture_path(name, "--plot") if "plot" in key else io.writable(name) for key, name in files.items()}
    data = (name for settings in every for ensemble in settings.ensembles for name in ensemble.samples.origin.files)
    taken = {Path(name).expanduser().resolve() for name in (*given, *data)}
    for path in paths.values():
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output of this fit: choose a new name")
        taken.add(path.resolve())
    return paths
