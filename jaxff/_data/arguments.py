"""The types of an Ensemble's arguments, which are checked before any of them is used."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxff._data.conventions import CONVENTIONS
from jaxff._runtime.checks import numbers, positive


def checked_constants(constants: Mapping[str, float]) -> dict[str, float]:
    """The constants as floats. A name must have no slash, which marks the heading of a level or an element."""
    if not isinstance(constants, Mapping) or not all(isinstance(name, str) and "/" not in name for name in constants):
        raise ValueError(f'constants = {constants!r}: give numbers by name, such as {{"a": 0.05}}')
    values = {name: numbers(f"the constant {name}", value) for name, value in constants.items()}
    if arrays := [name for name, value in values.items() if value.ndim]:
        raise ValueError(f"the constant {arrays[0]} is an array: give one number, or make it a column of the samples")
    return {name: float(value) for name, value in values.items()}


def check_by_name(what: str, value: object, example: str) -> None:
    """Refuse a value that is no dict with strings as keys. `what` is the name of the argument."""
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"{what} = {value!r}: give a dict by name, such as {example}")


def check_one_positive(what: str, value: object, noun: str) -> None:
    """Refuse all but one positive number, or None for a setting that is not stated."""
    if value is not None and positive(what, value).ndim:
        raise ValueError(f"{what} = {value!r}: give one {noun}")


def check_factors(what: str, factors: object) -> None:
    """Refuse a factor that is neither one number nor a name. `factors` is one factor, or a dict of them."""
    entries = {f"{what} of {key}": x for key, x in factors.items()} if isinstance(factors, Mapping) else {what: factors}
    for name, factor in entries.items():
        if not isinstance(factor, str | None) and numbers(name, factor).ndim:
            raise ValueError(f"{name} = {factor!r}: give one number, or the name of a column that has its samples")


def _is_list(value: object) -> bool:
    """Whether this is a list, a tuple, an array or the like, and not a string, a dict or a scalar."""
    return isinstance(value, Collection) and not isinstance(value, str | Mapping) and getattr(value, "ndim", 1) > 0


def check_mass_columns(masses: object, channels: int) -> None:
    """Refuse all but two entries for each channel, each the name of a column or None."""
    pairs = np.array(masses, dtype=object) if _is_list(masses) else np.zeros(())
    if pairs.shape != (channels, 2) or not all(isinstance(name, str | None) for name in pairs.flat):
        raise ValueError(f"masses = {masses!r}: name two columns for each of the {channels} channels")


def listed_irreps(irreps: object) -> list[str]:
    """The names in `irreps`, which may also be a single one."""
    if isinstance(irreps, str) and irreps.lower() in CONVENTIONS:
        raise ValueError(
            f"irreps = {irreps!r} is a convention, but an Ensemble takes the irreps to fit: give it to read_samples, "
            "or to Samples.with_irreps"
        )
    names = list(irreps) if isinstance(irreps, Collection) and _is_list(irreps) else [irreps]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f'irreps = {irreps!r}: give a list of names, such as ["000/T1u", "E"]')
    return list(map(str, names))
