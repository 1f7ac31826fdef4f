"""The flags that describe an ensemble. Each stands for the key of that name in an [[ensemble]] table."""

import argparse

from jaxff._cli.conventions import ELEMENTS, add_elements, element_keys
from jaxff._cli.options import BOX, add_spectrum_box
from jaxff._cli.reading import READING, add_reading, pairs, reading
from jaxff._cli.shape import SHAPE, shape_keys

_LEVELS = ("box_frame", "q2", "shifts", "dispersion", "anisotropy", "irrep", "window", "inelastic", "exchange")
ENSEMBLE = (*READING, *BOX, *SHAPE, *_LEVELS, "shift_from", *ELEMENTS)


def add_data(parser: argparse.ArgumentParser, file_help: str) -> None:
    add_reading(parser, file_help)
    add_spectrum_box(parser)
    add = parser.add_argument_group("the levels").add_argument
    add("--box-frame", action="store_true", help="the energies are in the frame of the box, not E*")
    add("--q2", action="store_true", help="the levels are given as q*^2")
    add("--shifts", action="store_true", help="each value is an energy less the free one of the same number")
    add(
        "--shift-from",
        action="append",
        metavar="LEVEL=FREE",
        help="another free level for it: a number from 0, or two squared momenta such as 1,0; may be repeated",
    )
    add("--dispersion", type=str.lower, choices=("continuum", "lattice"), help="by which q* follows from an energy")
    add("--anisotropy", metavar="XI", help="a_s/a_t, or its column; L is then in sites, and energies in 1/a_t")
    add("--irrep", action="append", help="use only this irrep, as A1 or 001/A1; may be repeated")
    add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="use only levels with their E* in this range")
    add("--inelastic", type=float, metavar="E", help="warn of levels above this c.m. energy, such as 4 m")
    add("--exchange", type=float, metavar="MASS", help="of the lightest particle that the two hadrons can exchange")
    add_elements(parser)


def _free_level(text: str) -> int | list[int]:
    """The FREE of --shift-from: the number of a free level, or the squared momenta of its two particles."""
    try:
        numbers = [int(part) for part in text.strip("()[] ").split(",")]
    except ValueError:
        raise ValueError(
            f"--shift-from has {text!r}: give a number from 0, or two squared momenta such as 1,0"
        ) from None
    return numbers if len(numbers) > 1 else numbers[0]


def ensemble_table(options: argparse.Namespace) -> dict[str, object]:
    """The [[ensemble]] table that the flags stand for."""
    table = {key: getattr(options, key) for key in ("file", *BOX, *_LEVELS)} | reading(options) | element_keys(options)
    table |= shape_keys(options)
    if named := pairs(options.shift_from, "--shift-from", "LEVEL=FREE"):
        table["shift_from"] = {level: _free_level(text) for level, text in named.items()}
    return table
