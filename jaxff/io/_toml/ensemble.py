"""From the options that name a file of samples to an Ensemble."""

import argparse
from collections.abc import Sequence

import numpy as np

from jaxff._cli.options import add_spectrum_box, box_arguments, box_from, note
from jaxff._cli.reading import KEYS as READING_KEYS
from jaxff._cli.reading import add_reading, file_name, pairs, reading
from jaxff._data.ensemble import chosen_levels
from jaxff._finite_volume.design import check_size, default_range
from jaxff._geometry.kinematics import momentum_squared, shifted_energy
from jaxff._runtime.checks import positive
from jaxff._scattering.channels import Channel
from jaxff.fitting import Ensemble, Samples
from jaxff.io import read_samples
from jaxff.io._toml.particles import Content
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TABLE, TEXT, Table
from jaxff.io._toml.transitions import Transitions
from jaxff.io._toml.waves import number

# The options that describe an ensemble, which are also the keys of its table in a TOML file.
KEYS = {
    **READING_KEYS,
    **dict.fromkeys(("L", "m1", "m2", "e_min", "e_max", "tol", "inelastic"), NUMBER),
    **dict.fromkeys(("identical", "box_frame"), FLAG),
    **dict.fromkeys(("irreps", "window"), LIST),
    "scheme": TEXT,
    "pins": TABLE,
    "anisotropy": NUMBER + TEXT,
}


_HEAVY = 12.0  # q*L/2π at the default e_max from which particles count as heavy; their range adds this to its square


def add_data(parser: argparse.ArgumentParser, file_help: str) -> None:
    add_reading(parser, file_help)
    add_spectrum_box(parser)
    add = parser.add_argument_group("the levels").add_argument
    add("--box-frame", action="store_true", help="the energies are in the frame of the box, not E*")
    add("--anisotropy", metavar="XI", help="a_s/a_t, or its column; L is then in sites, and energies in 1/a_t")
    add("--irrep", action="append", dest="irreps", help="use only this irrep, as A1 or 001/A1; may be repeated")
    add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="use only levels with their E* in this range")
    add("--inelastic", type=float, metavar="E", help="warn of levels above this c.m. energy, such as 4 m")
    parser.set_defaults(pins=None, masses=None, particles={}, renormalisation=1.0)


def _central_leaves(options: argparse.Namespace, samples: Samples) -> Table:
    """L, m1 and m2, as far as the file's columns give them."""
    leaves: Table = {name: samples[name][0] for name in ("L", "m1", "m2") if name in samples.names}
    for name, value in leaves.items():
        if getattr(options, name) is not None and not np.isclose(getattr(options, name), value, rtol=0.02):
            raise ValueError(
                f"--{name} = {getattr(options, name):g}, but its column in {file_name(options)} has {value:g}: drop one"
            )
    return leaves


def _anisotropy(options: argparse.Namespace, samples: Samples) -> tuple[float, str | None]:
    """The central ξ, and its column if it has one."""
    if options.L is None or "L" in samples.names:
        raise ValueError('with an anisotropy, give L as the number of sites, and no column "L"')
    if options.anisotropy in samples.names:
        return samples[options.anisotropy][0], options.anisotropy
    return float(positive("anisotropy", number(options.anisotropy, "anisotropy, which names no column,"))), None


def _size_and_lowest_masses(box: Table) -> tuple[float, tuple[float, float]]:
    """From the arguments of a Box, which cannot be built before its range is known."""
    channels = box.get("channels") or [Channel(box["m1"], box["m2"])]
    first = min(channels, key=lambda channel: float(channel.threshold))
    L, masses = float(positive("L", box["L"])), (float(first.m1), float(first.m2))
    check_size(L, *masses)
    return L, masses


def _range_for(options: argparse.Namespace, L: float, masses: Sequence[float], e: np.ndarray) -> dict[str, float]:
    """e_min and e_max that hold the energies, as far as they are not given. `masses` are of the lowest threshold."""
    light, threshold = min(masses), sum(masses)
    if np.min(e) < threshold - 1.6 * light or np.max(e) > threshold + 30 * light:
        raise ValueError(
            f"{file_name(options)} has c.m. energies from {np.min(e):.6g} to {np.max(e):.6g}, far from the threshold "
            f"m1 + m2 = {threshold:g}: give the masses in the unit of the energies, or choose a window of levels"
        )
    low, high = default_range(*masses)
    square = (2 * np.pi / L) ** 2
    if momentum_squared(high, *masses) > _HEAVY**2 * square:
        # A share of the mass would hold thousands of levels, so the range follows the box's momenta.
        low = shifted_energy(min(np.min(e), threshold), -_HEAVY * square, *masses)
        high = shifted_energy(max(np.max(e), threshold), _HEAVY * square, *masses)
    else:
        low = min(low, np.min(e) - 0.2 * light)
        high = max(high, np.max(e) + light)
    return {name: value for name, value in (("e_min", low), ("e_max", high)) if getattr(options, name) is None}


def ensemble_from(
    options: argparse.Namespace, content: Content | None = None, transitions: Transitions | None = None, name: str = ""
) -> Ensemble:
    """The particles are those of `content`, or else of the options. The box's range is widened to hold the data."""
    samples = read_samples(options.file, **reading(options))
    if not any("/" in column for column in samples.names):
        found = ", ".join(map(ascii, samples.names[:6])) + (", …" if len(samples.names) > 6 else "")
        raise ValueError(
            f"{file_name(options)} is read, but no column is a level such as 001/A1/0: it has {found}. Say which they "
            "are, with --column OLD=001/A1/0, --names or --pattern"
        )
    leaves, anisotropy = _central_leaves(options, samples), None
    if options.anisotropy is not None:
        xi, anisotropy = _anisotropy(options, samples)
        leaves["L"] = options.L * xi

    particles, z, columns = dict(options.particles), options.renormalisation, None
    used = ["L", "m1", "m2", anisotropy, *particles.values(), *(z.values() if isinstance(z, dict) else [z])]
    used += transitions.columns if transitions else []
    if content is None and options.masses is not None:
        raise ValueError("masses needs [particles]: with [waves], give m1 and m2")
    if content is not None:
        if options.m1 is not None or options.m2 is not None or options.identical:
            raise ValueError("with [particles], an ensemble has masses in place of m1, m2 and identical")
        masses = content.masses(options.masses or {})
        known = {name: particle.mass for name, particle in content.particles.items() if particle.mass is not None}
        particles = known | (options.masses or {}) | particles
        columns = [[mass if isinstance(mass, str) else None for mass in pair] for pair in masses]
        leaves |= {"m1": None, "m2": None, "channels": content.channels(masses, samples)}
    elif unused := [column for column in samples.names if "/" not in column and column not in used]:
        note(f"{file_name(options)}: not using the columns {', '.join(map(ascii, unused))}")

    box_frame = options.box_frame or options.quantity.lower().startswith("elab")
    L, lightest = _size_and_lowest_masses(box_arguments(options, **leaves))
    e = np.array(list(chosen_levels(samples, L, box_frame, options.irreps, options.window).values()))
    pins = pairs(options.pins, "--pin", "LEVEL=ENERGY") or {}
    return Ensemble(
        box_from(options, **leaves, **_range_for(options, L, lightest, e)),
        samples,
        current=transitions.current if transitions and transitions.currents else None,
        particles=particles,
        renormalisation=z,
        box_frame=box_frame,
        name=name,
        masses=columns,
        anisotropy=anisotropy,
        irreps=options.irreps,
        window=options.window,
        inelastic=options.inelastic,
        pins={level.strip(): number(value, f"the pin of {level}") for level, value in pins.items()},
    )
