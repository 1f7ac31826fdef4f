"""Plots. Each function takes matplotlib axes as `ax`, or makes new ones, and returns them."""

from jaxff.plot._amplitudes import cross_sections, poles
from jaxff.plot._maps import contour_map, slice_plot
from jaxff.plot._spectrum import band, form_factor, levels_against_size, phase_shifts, pulls, spectrum

__all__ = [
    "band",
    "contour_map",
    "cross_sections",
    "form_factor",
    "levels_against_size",
    "phase_shifts",
    "poles",
    "pulls",
    "slice_plot",
    "spectrum",
]
