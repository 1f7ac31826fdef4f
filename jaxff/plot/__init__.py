"""Plots. Each function takes matplotlib axes as `ax`, or makes new ones, and returns them.

Those of several panels do the same with a `figure`.
"""

from jaxff.plot._amplitudes import cross_sections, poles
from jaxff.plot._comparison import averaged_band, comparison
from jaxff.plot._figures import panels, save
from jaxff.plot._fit import fitted_levels, measured_phase_shifts
from jaxff.plot._forecast import forecast
from jaxff.plot._maps import contour_map, slice_plot
from jaxff.plot._panels import fit, panel, panel_names, save_panels
from jaxff.plot._spectrum import band, form_factor, levels_against_size, phase_shifts, pulls, spectrum

__all__ = [
    "averaged_band",
    "band",
    "comparison",
    "contour_map",
    "cross_sections",
    "fit",
    "fitted_levels",
    "forecast",
    "form_factor",
    "levels_against_size",
    "measured_phase_shifts",
    "panel",
    "panel_names",
    "panels",
    "phase_shifts",
    "poles",
    "pulls",
    "save",
    "save_panels",
    "slice_plot",
    "spectrum",
]
