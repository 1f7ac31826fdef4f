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
    add(
        "--capture",
        action=argparse.BooleanOptionalAction,
        help="add the amplitudes and cross sections of capture into each bound state, as in n p -> d gamma",
    )
    add("--json", action="store_true", help="print JSON in place of the report")


def with_fitting(settings: io.Settings, options: argparse.Namespace) -> io.Settings:
    """The settings, in which each of these flags that is given replaces the file's choice."""
    keys = ("starts", "max_steps", "errors", "elements_at", "svd_cut", "spacing", "seed", "capture")
    changes = {key: getattr(options, key) for key in keys if getattr(options, key) is not None}
    try:
        texts = pairs(options.at, "--at", "CONSTANT=VALUE") or {}
        constants = {name.strip(): float(text) for name, text in texts.items()}
    except ValueError:
        raise ValueError(f"--at = {options.at}: write each as CONSTANT=NUMBER, such as a=0") from None
    return dataclasses.replace(settings, constants={**settings.constants, **constants}, **changes)


def output_paths(files: Mapping[str, str], inputs: Iterable[str], analyses: Iterable[io.Settings]) -> dict[str, Path]:
    """The paths of the outputs, checked before any work is done. A key with "plot" in it is that of a picture.

    No output may replace one of the `inputs`, a file of data of the `analyses`, or another output.
    """
    paths = {key: picture_path(name, "--plot") if "plot" in key else io.writable(name) for key, name in files.items()}
    ensembles = [ensemble for settings in analyses for ensemble in settings.ensembles]
    data_files = [name for ensemble in ensembles for name in ensemble.samples.origin.files]
    taken = {Path(name).expanduser().resolve() for name in (*inputs, *data_files)}
    for path in paths.values():
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output of this fit: choose a new name")
        taken.add(path.resolve())
    return paths
