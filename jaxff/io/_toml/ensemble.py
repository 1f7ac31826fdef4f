"""An [[ensemble]] table: from a file of samples and the keys that describe it to an Ensemble.

    [[ensemble]]
    file = "L6.csv"                 This and the other keywords of `read_samples` give the samples.
    resampling = "bootstrap"
    L = 6                           These and the other arguments of `Box` give the box. A column of the file may
    m1 = 1                          stand in for L, m1 or m2. For `eta` and the twists, see shape_keys.py.
    window = [2.1, 3.5]             The rest are arguments of `Ensemble`; see also element_keys.py.

The box's range of energies is chosen to hold the levels, unless e_min and e_max are given.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.energies import Boxes, Given, chosen_levels, stand_in_advice
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import parse_label
from jaxff._data.measurements import split_part
from jaxff._data.samples import Samples
from jaxff._data.shape import Shape
from jaxff._data.shape_checks import check_irreps, check_spellings
from jaxff._finite_volume.box import Box
from jaxff._finite_volume.design import check_size, default_range
from jaxff._geometry.kinematics import momentum_squared, shifted_energy
from jaxff._runtime.checks import positive
from jaxff._runtime.process import note
from jaxff._scattering.channels import Channel
from jaxff.io._readers.contents import Options
from jaxff.io._samples import read_samples
from jaxff.io._toml.element_keys import combinations_of, convention_of
from jaxff.io._toml.particles import Content, Mass
from jaxff.io._toml.shape_keys import SHAPE_KEYS, shape_of
from jaxff.io._toml.tables import (
    FLAG,
    LIST,
    NUMBER,
    TABLE,
    TEXT,
    WHOLE,
    TomlTable,
    as_toml,
    check_entries,
    checked_table,
    located,
    number,
)
from jaxff.io._toml.transitions import Transitions

KEYS = {
    "file": TEXT + LIST,
    **dict.fromkeys(("resampling", "decimal", "channel", "quantity", "pattern", "correlation"), TEXT),
    **dict.fromkeys(("label", "value", "error", "sample", "lower", "upper", "scheme", "name", "dispersion"), TEXT),
    **dict.fromkeys(("field", "bin_size", "n_bins", "seed"), WHOLE),
    **dict.fromkeys(("confidence", "L", "m1", "m2", "e_min", "e_max", "tol", "inelastic", "exchange"), NUMBER),
    **dict.fromkeys(("first_row_central", "means", "bins", "identical", "box_frame", "q2", "shifts"), FLAG),
    **dict.fromkeys(("names", "window"), LIST),
    **dict.fromkeys(("irrep", "irreps"), LIST + TEXT),
    **dict.fromkeys(("where", "columns", "pins", "masses", "particles", "constants", "shift_from"), TABLE),
    **dict.fromkeys(("convention", "combinations"), TABLE),
    "anisotropy": NUMBER + TEXT,
    "renormalisation": NUMBER + TEXT + TABLE,
    **SHAPE_KEYS,
}
# The types within those lists and tables
_ENTRIES = {
    **dict.fromkeys(("file", "names", "irrep", "irreps", "columns"), TEXT),
    "window": NUMBER,
    **dict.fromkeys(("pins", "masses", "particles", "renormalisation"), NUMBER + TEXT),
    "where": NUMBER + TEXT + FLAG,
    "shift_from": WHOLE + LIST,
    "combinations": TABLE,
}
_BOX = ("L", "m1", "m2", "e_min", "e_max", "tol", "identical", "scheme")
_COLUMN_TOLERANCE = 0.02  # relative, between a key L, m1 or m2 and the central value of the column of that name
# Energies that lie farther from the threshold than this, in units of the lighter mass, are taken for a mistake.
_FARTHEST_BELOW = 1.6
_FARTHEST_ABOVE = 30
_MARGIN_BELOW = 0.2  # by which the range reaches below the lowest energy, in the same unit; above, the margin is 1
_HEAVY = 12.0  # q*L/2π at the default e_max from which particles count as heavy; their range adds this to its square


def checked_keys(where: str, entry: object, required: Sequence[str] = ()) -> TomlTable:
    """An ensemble's table. As text, `irreps` is the reader's convention; as a list, it is a spelling of `irrep`."""
    table = checked_table(where, entry, KEYS, required)
    check_entries(where, table, _ENTRIES)
    if isinstance(table.get("irreps"), list):
        if "irrep" in table:
            raise ValueError(f"{where} chooses levels by both irrep and irreps: keep one")
        table["irrep"] = table.pop("irreps")
    return table


def checked_entry(where: str, entry: object, folder: Path) -> TomlTable:
    """A complete table of an ensemble, with `file` as a list of paths, and all paths taken from `folder`."""
    table = checked_keys(where, entry, ("file",))
    names = table["file"] if isinstance(table["file"], list) else [table["file"]]
    if not names:
        raise ValueError(f"{where}: the list of files is empty")
    table["file"] = [located(where, name, folder) for name in names]
    if "correlation" in table:
        table["correlation"] = located(where, table["correlation"], folder)
    return table


def reader_options(table: TomlTable) -> TomlTable:
    """The keys of the table that are keywords of `read_samples`."""
    return {key: table[key] for key in Options._fields if key in table}


def _file_name(table: TomlTable) -> str:
    return str(table["file"][0]) + (" and others" if len(table["file"]) > 1 else "")


def _samples(table: TomlTable) -> Samples:
    samples = read_samples(table["file"], **reader_options(table))
    if not any("/" in column for column in samples.names):
        shown = ", ".join(map(ascii, samples.names[:6])) + (", …" if len(samples.names) > 6 else "")
        raise ValueError(
            f"{_file_name(table)} is read, but no column is a level such as 001/A1/0: it has {shown}. Say which they "
            "are, with --column OLD=001/A1/0, --names or --pattern"
        )
    return samples


def _anisotropy(table: TomlTable, samples: Samples) -> tuple[float, str | None]:
    """The central ξ = a_s/a_t, and its column if it has one."""
    written = table.get("anisotropy")
    if written is None:
        return 1.0, None
    if "L" not in table or "L" in samples.names:
        raise ValueError('with an anisotropy, give L as the number of sites, and no column "L"')
    if written in samples.names:
        return samples[written][0], written
    return float(positive("anisotropy", number(written, "anisotropy, which names no column,"))), None


def _box_arguments(table: TomlTable, samples: Samples, channels: list[Channel] | None) -> TomlTable:
    """The arguments of `Box` that the table gives. A column of the file replaces the key of its name."""
    box = {key: table[key] for key in _BOX if key in table}
    for name in ("L", "m1", "m2"):
        if name not in samples.names:
            continue
        central = samples[name][0]
        if name in box and not np.isclose(box[name], central, rtol=_COLUMN_TOLERANCE):
            raise ValueError(
                f"--{name} = {box[name]:g}, but its column in {_file_name(table)} has {central:g}: drop one"
            )
        box[name] = central
    if channels is not None:
        box |= {"m1": None, "m2": None, "channels": channels}
    for name in ("L", "m1"):
        if name not in box:
            raise ValueError(
                f"--{name} is missing: give L and m1 as flags or TOML keys, with L in the mass's inverse unit"
            )
    if "scheme" in box:
        box["scheme"] = box["scheme"].lower()
    return box


def _size_and_lowest_masses(box: TomlTable) -> tuple[float, tuple[float, float]]:
    """L and the masses of the lowest threshold, from the arguments of a Box whose range is not yet known."""
    channels = box.get("channels") or [Channel(box["m1"], box.get("m2"))]
    lowest = min(channels, key=lambda channel: float(channel.threshold))
    L = float(positive("L", box["L"]))
    masses = float(lowest.m1), float(lowest.m2)
    check_size(L, *masses)
    return L, masses


def _refuse_far_energies(table: TomlTable, L: float, masses: Sequence[float], e: np.ndarray) -> None:
    """Energies far from the threshold are mostly in another unit than the masses, or are no energies at all."""
    lighter = min(masses)
    threshold = sum(masses)
    if np.min(e) < threshold - _FARTHEST_BELOW * lighter or np.max(e) > threshold + _FARTHEST_ABOVE * lighter:
        advice = (
            "give the masses in the unit of the energies, or choose a window of levels; or say that the values are "
            "shifts from free levels (--shifts) or q*² (--q2)"
        )
        if table.get("q2"):
            advice = stand_in_advice(L)
        elif table.get("shifts"):
            advice = "give the masses in the unit of the shifts, or choose a window of levels"
        raise ValueError(
            f"{_file_name(table)} has c.m. energies from {np.min(e):.6g} to {np.max(e):.6g}, far from the threshold "
            f"m1 + m2 = {threshold:g}: {advice}"
        )


def _range_for(L: float, masses: Sequence[float], e: np.ndarray) -> dict[str, float]:
    """e_min and e_max that hold the c.m. energies `e`. `masses` are those of the lowest threshold."""
    low, high = default_range(*masses)
    unit_squared = (2 * np.pi / L) ** 2
    if momentum_squared(high, *masses) > _HEAVY**2 * unit_squared:
        # A share of the mass would hold thousands of levels, so the range follows the box's momenta.
        threshold = sum(masses)
        low = shifted_energy(min(np.min(e), threshold), -_HEAVY * unit_squared, *masses)
        high = shifted_energy(max(np.max(e), threshold), _HEAVY * unit_squared, *masses)
    else:
        lighter = min(masses)
        low = min(low, np.min(e) - _MARGIN_BELOW * lighter)
        high = max(high, np.max(e) + lighter)
    return {"e_min": low, "e_max": high}


def _note_unused_columns(table: TomlTable, samples: Samples, model_columns: Sequence[str]) -> None:
    """Name the columns that nothing reads. Mostly such a column is a mass or a level with a mistyped name."""
    z = table.get("renormalisation")
    used = ["L", "m1", "m2", table.get("anisotropy"), *table.get("particles", {}).values(), *model_columns]
    used += z.values() if isinstance(z, dict) else [z]
    combinations = {name.casefold() for name in table.get("combinations", {})}
    used += [column for column in samples.names if split_part(column)[1].casefold() in combinations]
    if unused := [column for column in samples.names if "/" not in column and column not in used]:
        note(f"{_file_name(table)}: not using the columns {', '.join(map(ascii, unused))}")


def _note_unused_twists(table: TomlTable, samples: Samples) -> None:
    """Named twists do nothing unless a heading names them. Mostly the angles were then meant for all columns."""
    headings = [*samples.names, *(term for terms in table.get("combinations", {}).values() for term in terms)]
    if table.get("twists") and "" not in table["twists"] and not any("~" in heading for heading in headings):
        note(
            f"{_file_name(table)}: not using the twists {', '.join(table['twists'])}, as no column names one, as "
            "001~a/A1/0 would. theta1 and theta2 give the angles of the columns that name none"
        )


class _Masses(NamedTuple):
    """The masses on one ensemble. The first two fields are None for the one channel that m1 and m2 describe."""

    channels: list[Channel] | None  # with their central masses
    columns: list[list[str | None]] | None  # (channels, 2): the column of each mass that has one
    initial: dict[str, Mass]  # of the particles that a 1 → 2 element can start from


def _masses(table: TomlTable, samples: Samples, content: Content | None) -> _Masses:
    if content is None:
        if "masses" in table:
            raise ValueError("masses needs [particles]: with [waves], give m1 and m2")
        return _Masses(None, None, table.get("particles", {}))
    if "m1" in table or "m2" in table or table.get("identical"):
        raise ValueError("with [particles], an ensemble has masses in place of m1, m2 and identical")
    pairs = content.masses(table.get("masses", {}))
    # Any particle of [particles] can also be the initial one of 1 → 2.
    common = {name: particle.mass for name, particle in content.particles.items() if particle.mass is not None}
    return _Masses(
        channels=content.channels(pairs, samples),
        columns=[[mass if isinstance(mass, str) else None for mass in pair] for pair in pairs],
        initial=common | table.get("masses", {}) | table.get("particles", {}),
    )


def _form_of_levels(table: TomlTable) -> Given:
    """What the file's levels are: c.m. energies, energies in the box's frame, q*², or shifts from free levels."""
    is_pycalq_lab = table.get("quantity", "").lower().startswith("elab")
    return Given(
        table.get("box_frame", False) or is_pycalq_lab,
        table.get("q2", False),
        table.get("dispersion", "continuum").lower(),
        table.get("shifts", False),
        table.get("shift_from"),
    )


def _box(table: TomlTable, samples: Samples, channels: list[Channel] | None, xi: float, shape: Shape) -> Box:
    """The box. Its range has to hold the c.m. energies, and those may in turn need its L and its masses."""
    arguments = _box_arguments(table, samples, channels)
    arguments["L"] *= xi  # With energies in units of 1/a_t, N sites span ξN in units of a_t.
    L, lowest_masses = _size_and_lowest_masses(arguments)

    form = _form_of_levels(table)
    form.check(len(channels) if channels else 1, "anisotropy" in table)
    channels = channels or [Channel(arguments["m1"], arguments.get("m2"), identical=arguments.get("identical", False))]
    central_masses = np.array([[(channel.m1, channel.m2) for channel in channels]], float)  # (1, channels, 2)
    central_box = Boxes(np.array([L]), channels, central_masses, shape)
    check_spellings(samples, shape)
    try:
        levels = chosen_levels(samples, form, central_box, table.get("irrep"), table.get("window"))
    except ValueError:
        # Shifts and a choice of irreps stumble over an irrep that its frame lacks, which is then the fault to name.
        for name in (name for name in samples.names if "/" in name):
            check_irreps(shape, parse_label(name))
        raise
    energies = np.array(list(levels.values()))

    _refuse_far_energies(table, L, lowest_masses, energies)
    arguments = _range_for(L, lowest_masses, energies) | arguments  # The user's e_min and e_max win.
    return Box(**arguments, eta=shape.eta)


def ensemble_from(
    table: TomlTable,
    content: Content | None = None,
    transitions: Transitions | None = None,
    dependence_columns: Sequence[str] = (),
) -> Ensemble:
    """The ensemble of a `checked_entry`. Its channels are those of `content`, or else the one of m1 and m2."""
    shape = shape_of(table)
    samples = _samples(table)
    xi, anisotropy_column = _anisotropy(table, samples)
    masses = _masses(table, samples, content)
    _note_unused_twists(table, samples)
    if content is None:
        _note_unused_columns(table, samples, [*dependence_columns, *(transitions.columns if transitions else ())])
    return Ensemble(
        _box(table, samples, masses.channels, xi, shape),
        samples,
        current=transitions.current if transitions and transitions.currents else None,
        particles=masses.initial,
        renormalisation=table.get("renormalisation", 1.0),
        convention=convention_of(table),
        combinations=combinations_of(table),
        **_form_of_levels(table)._asdict(),
        constants=table.get("constants", {}),
        name=table.get("name", ""),
        masses=masses.columns,
        anisotropy=anisotropy_column,
        irreps=table.get("irrep"),
        window=table.get("window"),
        inelastic=table.get("inelastic"),
        exchange=table.get("exchange"),
        pins={level.strip(): number(e, f"the pin of {level}") for level, e in table.get("pins", {}).items()},
        twists=dict(shape.twists) or None,
    )


def load_ensemble(table: Mapping[str, object]) -> Ensemble:
    """Read a file of samples, and build a box of one channel whose range holds them.

    Args:
        table: The keys of an [[ensemble]] of an analysis file.

    Returns:
        A `fitting.Ensemble`.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
        >>> len(jaxff.io.load_ensemble({"file": "levels.csv", "L": 6, "m1": 1}).levels)
        4
    """
    return ensemble_from(checked_entry("the ensemble", as_toml(table), Path()))
