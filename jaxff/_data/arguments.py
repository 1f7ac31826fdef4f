"""The types of an Ensemble's arguments, which are checked before any of them is used."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxff._data.conventions import CONVENTIONS
from jaxff._runtime.checks import numbers, positive


def checked_constants(constants: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(constants, Mapping) or not all(isinstance(name, str) and "/" not in name for name in constants):
        raise ValueError(f'constants = {constants!r}: give numbers by name, such as {{"a": 0.05}}')
    values = {name: numbers(f"the constant {name}", value) for name, value in constants.items()}
    if arrays := [name for name, value in values.items() if value.ndim]:
        raise ValueError(f"the constant {arrays[0]} is an array: give one number, or make it a column of the samples")
    return {name: float(value) for name, value in values.items()}


def check_by_name(what: str, given: object, example: str) -> None:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"{what} = {given!r}: give a dict by name, such as {example}")


def check_one_positive(what: str, given: object, noun: str) -> None:
    """None stands for a setting that is not stated."""
    if given is not None and positive(what, given).ndim:
        raise ValueError(f"{what} = {given!r}: give one {noun}")


def check_factors(what: str, given: object) -> None:
    """Each is one number or a name, alone or in a dict."""
    entries = {f"{what} of {key}": x for key, x in given.items()} if isinstance(given, Mapping) else {what: given}
    for name, factor in entries.items():
        if not isinstance(factor, str | None) and numbers(name, factor).ndim:
            raise ValueError(f"{name} = {factor!r}: give one number, or the name of a column that has its samples")


def _is_list(given: object) -> bool:
    return isinstance(given, Collection) and not isinstance(given, str | Mapping) and getattr(given, "ndim", 1) > 0


def check_mass_columns(masses: object, channels: int) -> None:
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
