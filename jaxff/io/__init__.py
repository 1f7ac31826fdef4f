"""Reading and writing files. Writes are atomic, and every format carries its version."""

from jaxff.io._inspection import Inspection, inspect
from jaxff.io._maps import Map, load_map, save_map
from jaxff.io._results import load_result, save_result
from jaxff.io._samples import read_samples, save_samples

__all__ = [
    "Inspection",
    "Map",
    "inspect",
    "load_map",
    "load_result",
    "read_samples",
    "save_map",
    "save_result",
    "save_samples",
]
