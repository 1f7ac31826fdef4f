"""From the options that name a file of samples to an Ensemble."""

import argparse
from typing import Any

import numpy as np

from jaxff._cli.options import add_spectrum_box, box_from, note
from jaxff._labels import Level, parse_label
from jaxff.fitting import Ensemble
from jaxff.fitting._samples import RESAMPLINGS
from jaxff.io import read_samples
from jaxff.io._hdf5 import QUANTITIES

KEYS = (
    *("file", "L", "m1", "m2", "e_min", "e_max", "tol", "identical", "scheme"),
    *("resampling", "first_row_central", "box_frame", "columns", "decimal", "channel", "quantity"),
)


def add_data(parser: argparse.ArgumentParser, file_help: str) -> None:
    parser.add_argument("file", help=file_help)
    add_spectrum_box(parser)
    add = parser.add_argument_group("the file").add_argument
    add("--resampling", type=str.lower, choices=RESAMPLINGS, help="needed unless the file states it")
    add(
        "--first-row-central",
        action="store_true",
        default=None,
        help="the first row is the central value, not a sample",
    )
    add("--box-frame", action="store_true", help="the energies are in the frame of the box, not E*")
    add(
        "--column",
        action="append",
        dest="columns",
        metavar="OLD=NEW",
        help="read only such columns, renamed; may be repeated",
    )
    add("--decimal", choices=[".", ","], help="the decimal mark, where a table leaves it open")
    add("--channel", help="the top-level group of an HDF5 file")
    add("--quantity", choices=QUANTITIES, default="ecm", help="which energies of a PyCALQ file (default ecm)")


def ensemble_from(options: argparse.Namespace, *, used: Any = (), **keywords: Any) -> Ensemble:
    """`used` names further columns that the caller reads. The box's range is widened to hold the data, unless given."""
    columns = options.columns
    if isinstance(columns, list):
        if not all("=" in pair for pair in columns):
            raise ValueError(f"--column = {columns}: write each as OLD=NEW")
        columns = dict(pair.rsplit("=", 1) for pair in columns)
    reading = {
        name: getattr(options, name) for name in ("resampling", "first_row_central", "decimal", "channel", "quantity")
    }
    samples = read_samples(options.file, columns=columns, **reading)
    if unused := [name for name in samples.names if "/" not in name and name not in ("L", "m1", "m2", *used)]:
        note(f"{options.file}: not using the columns {', '.join(map(ascii, unused))}")

    leaves = {name: samples[name][0] for name in ("L", "m1", "m2") if name in samples.names}
    for name, value in leaves.items():
        if getattr(options, name) is not None and not np.isclose(getattr(options, name), value, rtol=0.02):
            raise ValueError(
                f"--{name} = {getattr(options, name):g}, but its column in {options.file} has {value:g}: drop one"
            )
    box = box_from(options, **leaves)
    box_frame = options.box_frame or options.quantity.startswith("elab")
    labels = [parse_label(name) for name in samples.names if "/" in name]
    e = [
        np.sqrt((samples[str(level)] ** 2 - box_frame * (2 * np.pi / box.L) ** 2 * np.dot(level.d, level.d)).clip(0))
        for level in labels
        if isinstance(level, Level)
    ]
    if e:
        light, threshold = min(box.m1, box.m2), box.m1 + box.m2
        if np.min(e) < threshold - 1.6 * light or np.max(e) > threshold + 30 * light:
            raise ValueError(
                f"{options.file} has c.m. energies from {np.min(e):.6g} to {np.max(e):.6g}, far from the threshold "
                f"m1 + m2 = {threshold:g}: give the masses in the unit of the energies"
            )
        span = {"e_min": min(box.e_min, np.min(e) - 0.2 * light), "e_max": max(box.e_max, np.max(e) + light)}
        box = box_from(
            options, **leaves, **{name: value for name, value in span.items() if getattr(options, name) is None}
        )
    return Ensemble(box, samples, box_frame=box_frame, **keywords)
