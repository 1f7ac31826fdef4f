"""Plots. Each function takes matplotlib axes as `ax`, or makes new ones, and returns them."""

from jaxff.plot._maps import contour_map, slice_plot

__all__ = ["contour_map", "slice_plot"]
