"""Reading and writing files. Writes are atomic, and every format carries its version."""

from jaxff.io._atomic import writable
from jaxff.io._inspection import Inspection, inspect, inspect_channels
from jaxff.io._json import to_json
from jaxff.io._maps import Map, load_map, save_map
from jaxff.io._results import load_result, save_comparison, save_report, save_result
from jaxff.io._samples import read_samples, save_samples
from jaxff.io._toml.draft import draft_analysis
from jaxff.io._toml.elements import list_elements
from jaxff.io._toml.ensemble import load_ensemble
from jaxff.io._toml.settings import Settings, fit_each, load_analysis, read_settings
from jaxff.io._toml.shape_keys import parse_shape
from jaxff.io._toml.waves import parse_waves

__all__ = [
    "Inspection",
    "Map",
    "Settings",
    "draft_analysis",
    "inspect",
    "inspect_channels",
    "fit_each",
    "save_comparison",
    "list_elements",
    "load_analysis",
    "load_ensemble",
    "load_map",
    "load_result",
    "parse_shape",
    "parse_waves",
    "read_samples",
    "read_settings",
    "save_map",
    "save_report",
    "save_result",
    "save_samples",
    "to_json",
    "writable",
]
