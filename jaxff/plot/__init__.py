"""Plots. Each function takes matplotlib axes as `ax`, or makes new ones, and returns them."""

from jaxff.plot._maps import contour_map, slice_plot
from jaxff.plot._spectrum import band, levels_against_size, phase_shifts, pulls

__all__ = ["band", "contour_map", "levels_against_size", "phase_shifts", "pulls", "slice_plot"]
