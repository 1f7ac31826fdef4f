"""`jaxff map`: a picture of G over the two c.m. energies."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxff
from jaxff import Box, Twisted, groups, io
from jaxff._cli.device import name_device, warn_of_unused_cuda
from jaxff._cli.options import (
    Commands,
    add_box,
    add_devices,
    blank_figure,
    box_from,
    is_leader,
    picture_path,
    twists_from,
)
from jaxff._cli.shape import frame_from

_EXAMPLES = """examples:
  jaxff map --L 6 --m1 1 --d-f 001 --d-i 000 --out map.png
  jaxff map --d-f 001 --d-i 001 --mu 0 --lm-f 1,0 --lm-i 1,0 --e-f 2.1 3.5 --points 400
  jaxff map --eta 1,1,2 --d-f 000 --d-i 000 --theta1-f 0,0,0.3"""
_MOST_POINTS = 20000


def register(commands: Commands) -> None:
    summary = "draw G(P_f, P_i, L) over (E_f*, E_i*), and save its values"
    parser = commands.add_parser("map", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_box(parser, L=6.0, m1=1.0)
    add = parser.add_argument
    add("--d-f", default="001", metavar="D", help="final momentum in units of 2π/L, as 001 or 0,-1,2 (default 001)")
    add("--d-i", default="000", metavar="D", help="initial momentum (default 000)")
    add("--theta1-f", metavar="X,Y,Z", help="twist of the struck particle in the final state (default --theta1)")
    add("--theta1-i", metavar="X,Y,Z", help="and in the initial state (default --theta1)")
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
    """The Lorentz indices of --mu, in which t, x, y and z stand for 0 to 3."""
    letters = re.sub(r"[,\s]", "", text.lower())
    if not set(letters) <= set("0123txyz"):
        raise ValueError(f"--mu = {text!r}: give indices from 0123 or txyz, such as 0 or 03")
    return tuple("0123txyz".index(letter) % 4 for letter in letters)


def _box_and_ranges(options: argparse.Namespace) -> tuple[Box, list[Sequence[float]]]:
    """The ranges of E_f* and E_i*, which by default are the box's, and a box whose range just holds both."""
    ranges = [options.e_f, options.e_i]
    for flag, span in zip(("--e-f", "--e-i"), ranges, strict=True):
        if span and not 0 < span[0] < span[1] < math.inf:
            raise ValueError(f"{flag} = {span[0]:g} {span[1]:g}: give two positive energies, the lower one first")
    if not all(ranges):
        box = box_from(options)
        ranges = [span or (box.e_min, box.e_max) for span in ranges]
    return box_from(options, e_min=float(np.min(ranges)), e_max=float(np.max(ranges))), ranges


def _frame(options: argparse.Namespace, side: str) -> Twisted:
    """The frame of the final state, "f", or of the initial one, "i"."""
    text = getattr(options, f"d_{side}")
    theta1 = getattr(options, f"theta1_{side}")
    if theta1 is not None and "~" in text:
        raise ValueError(f"--d-{side} = {text!r} names a twist, and --theta1-{side} gives one too: keep one")
    changed = {} if theta1 is None else {"theta1": theta1}
    frame, _ = frame_from(text, twists_from(argparse.Namespace(**vars(options) | changed)), f"--d-{side}")
    return frame


def _title(box: Box, d_f: Twisted, d_i: Twisted) -> str:
    """The box and the momenta, with a second line for unequal sides and for twists."""
    frames = f"$d_f$ = {groups.label(groups.momentum(d_f))},  $d_i$ = {groups.label(groups.momentum(d_i))}"
    title = f"$L$ = {box.L:g},  $m_1$ = {box.m1:g},  $m_2$ = {box.m2:g},  {frames}"
    vectors = {r"\eta": box.eta} if box.eta != (1, 1, 1) else {}
    angles = {r"\theta_{1f}": d_f.theta1, r"\theta_{1i}": d_i.theta1, r"\theta_2": d_f.theta2}
    vectors |= {symbol: x for symbol, x in angles.items() if np.any(x)}
    shape = [f"${symbol}$ = ({', '.join(f'{x:.4g}' for x in np.ravel(vector))})" for symbol, vector in vectors.items()]
    return f"{title}\n{',  '.join(shape)}".strip()


def _draw(
    computed: io.Map, mu: tuple[int, ...], lm_f: tuple[int, int], lm_i: tuple[int, int], title: str, picture: Path
) -> None:
    """Save a picture of the real and the imaginary part of one component of G."""
    box, e_f, e_i, d_f, d_i, g, barrier = computed
    l_f, m_f = lm_f
    l_i, m_i = lm_i
    name = "G"
    if mu:
        name += f"  μ = {''.join(map(str, mu))}"
    if l_f or l_i:
        name += f"  ℓm = {l_f},{m_f}; {l_i},{m_i}"
    if not barrier:
        name += "  (no barrier factors)"
    # G has the axes (E_f*, E_i*, μ…, final harmonic, initial harmonic), and a harmonic has the index ℓ² + ℓ + m.
    index = (*mu, l_f * l_f + l_f + m_f, l_i * l_i + l_i + m_i)
    component = np.moveaxis(np.asarray(g), (0, 1), (-2, -1))[index]

    figure, axes = jaxff.plot.panels(2, figure=blank_figure())
    for ax, part in zip(axes, ("real", "imag"), strict=True):
        jaxff.plot.contour_map(box, e_f, e_i, d_f, d_i, component, part=part, ax=ax, name=name, legend=part == "imag")
    figure.suptitle(title)
    jaxff.plot.save(figure, picture)


def run(options: argparse.Namespace) -> None:
    picture = picture_path(options.out, "--out")
    data = io.writable(picture.with_suffix(".npz"))
    box, ranges = _box_and_ranges(options)
    d_f = _frame(options, "f")
    d_i = _frame(options, "i")
    lm_f = _harmonic(options.lm_f, "--lm-f")
    lm_i = _harmonic(options.lm_i, "--lm-i")
    lmax = max(lm_f[0], lm_i[0])
    mu = _lorentz(options.mu)
    points = options.points
    if not 2 <= points <= _MOST_POINTS:
        raise ValueError(f"--points = {points}: give a plain integer from 2 to {_MOST_POINTS}")

    warn_of_unused_cuda()
    name_device()
    e_f, e_i = (np.linspace(low, high, points) for low, high in ranges)
    barrier = not options.no_barrier
    computed = io.Map.of(box, e_f, e_i, d_f, d_i, lmax=lmax, rank=len(mu), barrier=barrier, devices=options.devices)
    if not is_leader():
        return
    io.save_map(data, computed)
    _draw(computed, mu, lm_f, lm_i, _title(box, d_f, d_i), picture)
    print(f"wrote {picture} ({points} x {points} map) and {data} (G of shape {computed.G.shape})")
