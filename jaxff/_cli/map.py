"""`jaxff map`: a picture of G over the two c.m. energies."""

import argparse
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxff._cli.options import (
    Commands,
    add_box,
    add_devices,
    box_from,
    is_leader,
    new_figure,
    picture_path,
    save_figure,
)
from jaxff._finite_volume.box import Box
from jaxff._finite_volume.g import g_grid, indices
from jaxff._geometry.momenta import momentum_label, parse_momentum
from jaxff._runtime.checks import integer, room_for
from jaxff._runtime.progress import progress_bar
from jaxff.io import Map, save_map
from jaxff.io._atomic import writable

_EXAMPLES = """examples:
  jaxff map --L 6 --m1 1 --d-f 001 --d-i 000 --out map.png
  jaxff map --d-f 001 --d-i 001 --mu 0 --lm-f 1,0 --lm-i 1,0 --e-f 2.1 3.5 --points 400"""
_BLOCK = 4_000_000  # values between two updates of the progress bar


def register(commands: Commands) -> None:
    summary = "draw G(P_f, P_i, L) over (E_f*, E_i*), and save its values"
    parser = commands.add_parser("map", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_box(parser, L=6.0, m1=1.0)
    add = parser.add_argument
    add("--d-f", default="001", metavar="D", help="final momentum in units of 2π/L, as 001 or 0,-1,2 (default 001)")
    add("--d-i", default="000", metavar="D", help="initial momentum (default 000)")
    add("--e-f", type=float, nargs=2, metavar=("LOW", "HIGH"), help="range of E_f* (default e-min to e-max)")
    add("--e-i", type=float, nargs=2, metavar=("LOW", "HIGH"), help="range of E_i* (default e-min to e-max)")
    add("--points", type=int, default=200, metavar="N", help="energies along each axis (default 200)")
    add("--mu", default="", help="upper Lorentz indices to draw, as 0, 03 or tz (default none)")
    add("--lm-f", default="0,0", metavar="L,M", help="final harmonic to draw (default 0,0)")
    add("--lm-i", default="0,0", metavar="L,M", help="initial harmonic to draw (default 0,0)")
    add("--no-barrier", action="store_true", help="multiply by q_f^l q_i^l, which is finite at threshold")
    add(
        "--out",
        default="map.png",
        help="the picture; every component goes to the same name with .npz (default map.png)",
    )
    add_devices(parser)


def _harmonic(text: str, flag: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9])[,\s]*([+-]?[0-9])\s*", text)
    if not match or abs(int(match[2])) > int(match[1]):
        raise ValueError(f"{flag} = {text!r}: give l,m with |m| ≤ l, such as 1,-1")
    return int(match[1]), int(match[2])


def _lorentz(text: str) -> tuple[int, ...]:
    letters = re.sub(r"[,\s]", "", text.lower())
    if not set(letters) <= set("0123txyz"):
        raise ValueError(f"--mu = {text!r}: give indices from 0123 or txyz, such as 0 or 03")
    return tuple("0123txyz".index(letter) % 4 for letter in letters)


def _box_and_ranges(options: argparse.Namespace) -> tuple[Box, list[Sequence[float]]]:
    ranges = [options.e_f, options.e_i]
    for flag, span in zip(("--e-f", "--e-i"), ranges, strict=True):
        if span and not 0 < span[0] < span[1] < math.inf:
            raise ValueError(f"{flag} = {span[0]:g} {span[1]:g}: give two positive energies, the lower one first")
    if not all(ranges):
        box = box_from(options)
        ranges = [span or (box.e_min, box.e_max) for span in ranges]
    return box_from(options, e_min=float(np.min(ranges)), e_max=float(np.max(ranges))), ranges


def run(options: argparse.Namespace) -> None:
    from jaxff.plot import contour_map

    picture = picture_path(options.out, "--out")
    data = writable(picture.with_suffix(".npz"))
    box, ranges = _box_and_ranges(options)
    d_f, d_i = parse_momentum(options.d_f, "--d-f"), parse_momentum(options.d_i, "--d-i")
    (l_f, m_f), (l_i, m_i) = _harmonic(options.lm_f, "--lm-f"), _harmonic(options.lm_i, "--lm-i")
    mu, points, barrier = _lorentz(options.mu), integer("--points", options.points, 2, 20000), not options.no_barrier
    lmax, rank = indices(max(l_f, l_i), len(mu))
    shape = (points, points) + (4,) * rank + ((lmax + 1) ** 2,) * 2
    room_for(f"a map with --points {points}", math.prod(shape))

    e_f, e_i = (np.linspace(low, high, points) for low, high in ranges)
    g = np.empty(shape, complex)
    rows = math.ceil(points / math.ceil(g.size / _BLOCK))
    with progress_bar(total=points, desc="rows of G") as progress:
        for start in range(0, points, rows):
            block = slice(min(start, points - rows), start + rows)  # blocks of one size are compiled once
            g[block] = g_grid(
                box, e_f[block], e_i, d_f, d_i, lmax=lmax, rank=rank, barrier=barrier, devices=options.devices
            )
            progress.update(min(rows, points - start))
    if not is_leader():
        return
    save_map(data, Map(box, e_f, e_i, d_f, d_i, g, barrier))

    name = "G" + (f"  μ = {''.join(map(str, mu))}" if mu else "") + (f"  ℓm = {l_f},{m_f}; {l_i},{m_i}" if lmax else "")
    name += "" if barrier else "  (no barrier factors)"
    index = (*mu, l_f * l_f + l_f + m_f, l_i * l_i + l_i + m_i)
    figure, axes = new_figure(2)
    for ax, part in zip(axes, ("real", "imag"), strict=True):
        contour_map(box, e_f, e_i, d_f, d_i, g[:, :, *index], part=part, ax=ax, name=name, legend=part == "imag")
    frames = f"$d_f$ = {momentum_label(d_f)},  $d_i$ = {momentum_label(d_i)}"
    figure.suptitle(f"$L$ = {box.L:g},  $m_1$ = {box.m1:g},  $m_2$ = {box.m2:g},  {frames}")
    save_figure(figure, picture)
    print(f"wrote {picture} ({points} x {points} map) and {data} (G of shape {g.shape})")
