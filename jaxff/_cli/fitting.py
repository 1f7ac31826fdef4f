"""The flags that go with any analysis, for `jaxff fit` and `jaxff compare`."""

import argparse
import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxff import io
from jaxff._cli.options import picture_path
from jaxff._cli.reading import pairs

_PICTURES = ("plot", "plot_levels", "panels")  # the outputs that need the ending of a picture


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
    add(
        "--spacing",
        action="append",
        metavar="FM[,ERROR]",
        help="the lattice spacing, to give tables and axes in GeV and fm; or repeat it as ENSEMBLE=FM[,ERROR] for each",
    )
    add("--scalar-dimension", type=int, metavar="D", help="the mass dimension of a scalar current (default 4)")
    add("--long", action=argparse.BooleanOptionalAction, help="print the tables of form factors and of the data too")
    add(
        "--capture",
        action=argparse.BooleanOptionalAction,
        help="add the amplitudes and cross sections of capture into each bound state, as in n p -> d gamma",
    )
    add("--json", action="store_true", help="print JSON in place of the report")


def _spacing(text: str) -> float | list[float]:
    try:
        numbers = [float(number) for number in text.split(",")]
    except ValueError:
        raise ValueError(f"--spacing = {text!r}: write a in fm, or a and its error as 0.09,0.002") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _spacings(texts: list[str]) -> float | list[float] | dict[str, float | list[float]]:
    """The one spacing that the flags give, or that of each ensemble by its name."""
    if not any("=" in text for text in texts):
        return _spacing(texts[-1])
    by_name = pairs(texts, "--spacing", "ENSEMBLE=FM[,ERROR]") or {}
    return {name: _spacing(text) for name, text in by_name.items()}


def with_fitting(settings: io.Settings, options: argparse.Namespace) -> io.Settings:
    """The settings, in which each of these flags that is given replaces the file's choice."""
    keys = ("starts", "max_steps", "errors", "elements_at", "svd_cut", "seed", "capture", "long", "scalar_dimension")
    changes = {key: getattr(options, key) for key in keys if getattr(options, key) is not None}
    if options.spacing:
        changes["spacing"] = _spacings(options.spacing)
    try:
        texts = pairs(options.at, "--at", "CONSTANT=VALUE") or {}
        constants = {name.strip(): float(text) for name, text in texts.items()}
    except ValueError:
        raise ValueError(f"--at = {options.at}: write each as CONSTANT=NUMBER, such as a=0") from None
    return dataclasses.replace(settings, constants={**settings.constants, **constants}, **changes)


def output_paths(files: Mapping[str, str], inputs: Iterable[str], analyses: Iterable[io.Settings]) -> dict[str, Path]:
    """The paths of the outputs, checked before any work is done.

    No output may replace one of the `inputs`, a file of data of the `analyses`, or another output.
    """
    paths = {
        key: picture_path(name, f"--{key.replace('_', '-')}") if key in _PICTURES else io.writable(name)
        for key, name in files.items()
    }
    ensembles = [ensemble for settings in analyses for ensemble in settings.ensembles]
    data_files = [name for ensemble in ensembles for name in ensemble.samples.origin.files]
    taken = {Path(name).expanduser().resolve() for name in (*inputs, *data_files)}
    for key, path in paths.items():
        if key == "panels":  # That is only the pattern of their names.
            continue
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output of this fit: choose a new name")
        taken.add(path.resolve())
    return paths
