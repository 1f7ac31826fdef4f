"""An [[ensemble]] table: from a file of samples and the keys that describe it to an Ensemble."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxff._data.energies import Boxes, Given, chosen_levels, stand_in_advice
from jaxff._data.ensemble import Ensemble
from jaxff._data.samples import Samples
from jaxff._finite_volume.box import Box
from jaxff._finite_volume.design import check_size, default_range
from jaxff._geometry.kinematics import momentum_squared, shifted_energy
from jaxff._runtime.checks import positive
from jaxff._runtime.process import note
from jaxff._scattering.channels import Channel
from jaxff.io._readers.contents import Options
from jaxff.io._samples import read_samples
from jaxff.io._toml.particles import Content
from jaxff.io._toml.tables import (
    FLAG,
    LIST,
    NUMBER,
    TABLE,
    TEXT,
    WHOLE,
    Table,
    as_toml,
    check_entries,
    checked_table,
    located,
)
from jaxff.io._toml.transitions import Transitions
from jaxff.io._toml.waves import number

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
    "anisotropy": NUMBER + TEXT,
    "renormalisation": NUMBER + TEXT + TABLE,
}
_ENTRIES = {
    **dict.fromkeys(("file", "names", "irrep", "irreps", "columns"), TEXT),
    "window": NUMBER,
    **dict.fromkeys(("pins", "masses", "particles", "renormalisation"), NUMBER + TEXT),
    "where": NUMBER + TEXT + FLAG,
    "shift_from": WHOLE + LIST,
}
_BOX = ("L", "m1", "m2", "e_min", "e_max", "tol", "identical", "scheme")
_HEAVY = 12.0  # q*L/2π at the default e_max from which particles count as heavy; their range adds this to its square


def checked_keys(where: str, entry: object, required: Sequence[str] = ()) -> Table:
    """Of an ensemble. As text, `irreps` is the reader's convention; as a list, it is another spelling of `irrep`."""
    table = checked_table(where, entry, KEYS, required)
    check_entries(where, table, _ENTRIES)
    if isinstance(table.get("irreps"), list):
        if "irrep" in table:
            raise ValueError(f"{where} chooses levels by both irrep and irreps: keep one")
        table["irrep"] = table.pop("irreps")
    return table


def checked_entry(where: str, entry: object, folder: Path) -> Table:
    """With `file` as a list of paths, and all paths taken from `folder`."""
    table = checked_keys(where, entry, ("file",))
    names = table["file"] if isinstance(table["file"], list) else [table["file"]]
    if not names:
        raise ValueError(f"{where}: the list of files is empty")
    table["file"] = [located(where, name, folder) for name in names]
    if "correlation" in table:
        table["correlation"] = located(where, table["correlation"], folder)
    return table


def reader_options(table: Table) -> Table:
    """The keywords of `read_samples`."""
    return {key: table[key] for key in Options._fields if key in table}


def _file_name(table: Table) -> str:
    return str(table["file"][0]) + (" and others" if len(table["file"]) > 1 else "")


def _samples(table: Table) -> Samples:
    samples = read_samples(table["file"], **reader_options(table))
    if not any("/" in column for column in samples.names):
        found = ", ".join(map(ascii, samples.names[:6])) + (", …" if len(samples.names) > 6 else "")
        raise ValueError(
            f"{_file_name(table)} is read, but no column is a level such as 001/A1/0: it has {found}. Say which they "
            "are, with --column OLD=001/A1/0, --names or --pattern"
        )
    return samples


def _anisotropy(table: Table, samples: Samples) -> tuple[float, str | None]:
    """The central ξ, and its column if it has one."""
    if (given := table.get("anisotropy")) is None:
        return 1.0, None
    if "L" not in table or "L" in samples.names:
        raise ValueError('with an anisotropy, give L as the number of sites, and no column "L"')
    if given in samples.names:
        return samples[given][0], given
    return float(positive("anisotropy", number(given, "anisotropy, which names no column,"))), None


def _box_arguments(table: Table, samples: Samples, channels: list[Channel] | None) -> Table:
    """Those that the table or the file's columns give."""
    box = {key: table[key] for key in _BOX if key in table}
    for name in (name for name in ("L", "m1", "m2") if name in samples.names):
        central = samples[name][0]
        if name in box and not np.isclose(box[name], central, rtol=0.02):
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


def _size_and_lowest_masses(box: Table) -> tuple[float, tuple[float, float]]:
    """From the arguments of a Box, which cannot be built before its range is known."""
    channels = box.get("channels") or [Channel(box["m1"], box.get("m2"))]
    first = min(channels, key=lambda channel: float(channel.threshold))
    L = float(positive("L", box["L"]))
    masses = float(first.m1), float(first.m2)
    check_size(L, *masses)
    return L, masses


def _range_for(table: Table, L: float, masses: Sequence[float], e: np.ndarray) -> dict[str, float]:
    """e_min and e_max that hold the energies. `masses` are those of the lowest threshold."""
    light = min(masses)
    threshold = sum(masses)
    if np.min(e) < threshold - 1.6 * light or np.max(e) > threshold + 30 * light:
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
    low, high = default_range(*masses)
    square = (2 * np.pi / L) ** 2
    if momentum_squared(high, *masses) > _HEAVY**2 * square:
        # A share of the mass would hold thousands of levels, so the range follows the box's momenta.
        low = shifted_energy(min(np.min(e), threshold), -_HEAVY * square, *masses)
        high = shifted_energy(max(np.max(e), threshold), _HEAVY * square, *masses)
    else:
        low = min(low, np.min(e) - 0.2 * light)
        high = max(high, np.max(e) + light)
    return {"e_min": low, "e_max": high}


def _note_unused_columns(table: Table, samples: Samples, of_currents: Sequence[str]) -> None:
    """Mostly such a column is a mass or a level with a mistyped name."""
    z = table.get("renormalisation")
    used = ["L", "m1", "m2", table.get("anisotropy"), *table.get("particles", {}).values(), *of_currents]
    used += z.values() if isinstance(z, dict) else [z]
    if unused := [column for column in samples.names if "/" not in column and column not in used]:
        note(f"{_file_name(table)}: not using the columns {', '.join(map(ascii, unused))}")


def ensemble_from(
    table: Table, content: Content | None = None, transitions: Transitions | None = None, read: Sequence[str] = ()
) -> Ensemble:
    """From a `checked_entry`. Its channels are those of `content`, or else the one that m1 and m2 describe.

    `read` are the columns that the model reads.
    """
    samples = _samples(table)
    xi, anisotropy = _anisotropy(table, samples)

    # The particles. With [particles], a mass may name a column, and also serves an initial particle of 1 → 2.
    initial_masses = table.get("particles", {})
    channels = mass_columns = None
    if content is None:
        if "masses" in table:
            raise ValueError("masses needs [particles]: with [waves], give m1 and m2")
        _note_unused_columns(table, samples, [*read, *(transitions.columns if transitions else ())])
    else:
        if "m1" in table or "m2" in table or table.get("identical"):
            raise ValueError("with [particles], an ensemble has masses in place of m1, m2 and identical")
        masses = content.masses(table.get("masses", {}))
        channels = content.channels(masses, samples)
        mass_columns = [[mass if isinstance(mass, str) else None for mass in pair] for pair in masses]
        common = {name: particle.mass for name, particle in content.particles.items() if particle.mass is not None}
        initial_masses = common | table.get("masses", {}) | initial_masses

    # The box. Its range has to hold the c.m. energies, which in turn may need its L.
    box = _box_arguments(table, samples, channels)
    box["L"] *= xi
    L, lightest = _size_and_lowest_masses(box)
    box_frame = table.get("box_frame", False) or table.get("quantity", "").lower().startswith("elab")
    dispersion = table.get("dispersion", "continuum").lower()
    given = Given(box_frame, table.get("q2", False), dispersion, table.get("shifts", False), table.get("shift_from"))
    given.check(len(channels or [None]), "anisotropy" in table)
    channels = channels or [Channel(box["m1"], box.get("m2"), identical=box.get("identical", False))]
    central = Boxes(np.array([L]), channels, np.array([[(own.m1, own.m2) for own in channels]], float))
    levels = chosen_levels(samples, given, central, table.get("irrep"), table.get("window"))
    box = _range_for(table, L, lightest, np.array(list(levels.values()))) | box

    return Ensemble(
        Box(**box),
        samples,
        current=transitions.current if transitions and transitions.currents else None,
        particles=initial_masses,
        renormalisation=table.get("renormalisation", 1.0),
        **given._asdict(),
        constants=table.get("constants", {}),
        name=table.get("name", ""),
        masses=mass_columns,
        anisotropy=anisotropy,
        irreps=table.get("irrep"),
        window=table.get("window"),
        inelastic=table.get("inelastic"),
        exchange=table.get("exchange"),
        pins={level.strip(): number(e, f"the pin of {level}") for level, e in table.get("pins", {}).items()},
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
