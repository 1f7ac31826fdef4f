"""Reading and writing files."""

from jaxff.io._maps import Map, load_map, save_map

__all__ = ["Map", "load_map", "save_map"]
