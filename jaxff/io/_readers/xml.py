"""Levels as means, errors and correlations, in the XML of the Hadron Spectrum Collaboration's fit programs.

Energy_Levels/elem          one for each volume
    Key                     V16
    Val/DATA/elem           one for each level
        Key                 d, irrep, level_num
        Val                 value, error
    Val/CORR/elem           one for each pair of levels, in either order
        Key                 First and Second, each like a level's Key
        Val                 the correlation
"""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxff._geometry.momenta import momentum_label, parse_momentum
from jaxff.io._readers.contents import MAX_MEANS, MAX_VALUE, Contents, Options, check_count, choose_group, damaged
from jaxff.io._readers.text import read_text

_ROUNDING = 1e-6  # by which a printed correlation may exceed 1


def _text(element: ElementTree.Element, path: str) -> str:
    if (text := element.findtext(path)) is None:
        raise ValueError(f"an entry lacks <{path}>")
    return text.strip()


def _label(element: ElementTree.Element, key: str) -> str:
    """The name d/irrep/number of the level that the child `key` describes."""
    d = momentum_label(parse_momentum(_text(element, f"{key}/d")))
    return f"{d}/{_text(element, f'{key}/irrep')}/{_text(element, f'{key}/level_num')}"


def _correlation(volume: ElementTree.Element, places: dict[str, int]) -> np.ndarray:
    """The matrix over the levels. A missing entry is refused, since it may be lost and need not be 0."""
    correlation = np.where(np.eye(len(places)), 1.0, np.nan)  # NaN marks what has not been read.
    for entry in volume.findall("Val/CORR/elem"):
        first = _label(entry, "Key/First")
        second = _label(entry, "Key/Second")
        if first not in places or second not in places:
            raise ValueError(f"it correlates {first} with {second}, which are not both among its levels")
        correlation[places[first], places[second]] = float(_text(entry, "Val"))
    correlation = np.where(np.isnan(correlation), correlation.T, correlation)
    if np.isnan(correlation).any():
        row, column = np.argwhere(np.isnan(correlation))[0]
        labels = list(places)
        raise ValueError(f"it lacks the correlation of {labels[row]} with {labels[column]}")
    return correlation


def _levels(volume: ElementTree.Element) -> Contents:
    entries = volume.findall("Val/DATA/elem")
    check_count("it", len(entries), MAX_MEANS, "levels")
    places = {_label(entry, "Key"): n for n, entry in enumerate(entries)}
    if not places or len(places) < len(entries):
        raise ValueError("it has no levels, or one of them twice")
    means = np.array([float(_text(entry, "Val/value")) for entry in entries])
    errors = np.array([float(_text(entry, "Val/error")) for entry in entries])
    correlation = _correlation(volume, places)
    if not (np.all((errors >= 0) & (errors < MAX_VALUE)) and np.all(np.abs(correlation) <= 1 + _ROUNDING)):
        raise ValueError("an error is negative or not finite, or a correlation lies beyond ±1")
    columns = dict(zip(places, means[:, None], strict=True))
    return Contents("XML levels", columns, "means", covariance=correlation * np.outer(errors, errors), is_hadspec=True)


def read_xml(path: Path, options: Options) -> Contents:
    """The levels of one volume under <Energy_Levels>, such as "V16"."""
    text = read_text(path, any_code_page=True)
    if "<!DOCTYPE" in text or "<!ENTITY" in text:  # Nested entities let a small file fill the memory.
        raise ValueError(f"{path} declares a document type or entities, which are never expanded: remove them")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise damaged(path, error) from None
    volumes = {entry.findtext("Key", "").strip(): entry for group in root.iter("Energy_Levels") for entry in group}
    if not volumes:
        raise ValueError(f"{path} is XML, but has no <Energy_Levels>")
    volume = choose_group(path, volumes, options.channel)
    ignored = tuple(f"volume {other}" for other in volumes if other != volume)
    try:
        return _levels(volumes[volume])._replace(ignored=ignored)
    except ValueError as error:
        raise ValueError(f"{path}, volume {volume}, is damaged: {error}") from None
