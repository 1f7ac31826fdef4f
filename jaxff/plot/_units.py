"""The units of axes: GeV and fm if there is a lattice spacing, and else those of the numbers that were given."""

from jaxff._data.units import Spacing, SpacingLike, Unit, checked_spacing, fm, gev

ENERGY = gev(1)
LENGTH = fm(1)


def spacing_or_none(spacing: SpacingLike | None) -> Spacing | None:
    return None if spacing is None else checked_spacing(spacing)


def with_unit(label: str, unit: Unit, spacing: Spacing | None) -> str:
    """The label of an axis, followed by its unit if it has one."""
    return f"{label} ({unit.latex})" if spacing and unit.power else label


def energy_label(spacing: Spacing | None) -> str:
    return with_unit(r"$E^\star$", ENERGY, spacing)
