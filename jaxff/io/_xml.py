"""Levels as means, errors and correlations, in the XML of the Hadron Spectrum Collaboration's fit programs."""

from xml.etree import ElementTree

import numpy as np

from jaxff._labels import momentum_label, parse_momentum
from jaxff.fitting import Samples
from jaxff.io._atomic import FilePath
from jaxff.io._hdf5 import choose_group
from jaxff.io._text import read_text


def _text(element: ElementTree.Element, path: str) -> str:
    if (text := element.findtext(path)) is None:
        raise ValueError(f"an entry lacks <{path}>")
    return text.strip()


def _label(element: ElementTree.Element, key: str) -> str:
    d = momentum_label(parse_momentum(_text(element, f"{key}/d")))
    return f"{d}/{_text(element, f'{key}/irrep')}/{_text(element, f'{key}/level_num')}"


def _levels(volume: ElementTree.Element) -> Samples:
    entries = volume.findall("Val/DATA/elem")
    labels = [_label(entry, "Key") for entry in entries]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError("it has no levels, or one of them twice")
    means, errors = (np.array([float(_text(entry, f"Val/{key}")) for entry in entries]) for key in ("value", "error"))
    correlation = np.where(np.eye(len(labels)), 1.0, np.nan)
    for entry in volume.findall("Val/CORR/elem"):
        first, second = (labels.index(_label(entry, f"Key/{side}")) for side in ("First", "Second"))
        correlation[first, second] = float(_text(entry, "Val"))
    correlation = np.where(np.isnan(correlation), correlation.T, correlation)
    if np.isnan(correlation).any():
        first, second = np.argwhere(np.isnan(correlation))[0]
        raise ValueError(f"it lacks the correlation of {labels[first]} with {labels[second]}")
    return Samples.from_covariance(dict(zip(labels, means, strict=True)), correlation * np.outer(errors, errors))


def read_xml(path: FilePath, volume: str | None) -> Samples:
    """The levels of one volume under <Energy_Levels>, such as "V16"."""
    text = read_text(path, any_code_page=True)
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise ValueError(f"{path} declares a document type or entities, which are never expanded: remove them")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is damaged or cut short ({error})") from None
    volumes = {entry.findtext("Key", "").strip(): entry for group in root.iter("Energy_Levels") for entry in group}
    if not volumes:
        raise ValueError(f"{path} is XML, but has no <Energy_Levels>")
    volume = choose_group(path, set(volumes), volume)
    try:
        return _levels(volumes[volume])
    except ValueError as error:
        raise ValueError(f"{path}, volume {volume}: {error}") from None
