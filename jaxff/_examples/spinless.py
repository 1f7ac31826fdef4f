"""The true models of the examples without spin. Each function gives the exact data in a box of the side L.

The lightest particle has the mass 1.
"""

import numpy as np

from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.particle_form_factors import Monopole
from jaxff._examples import Example, level_columns
from jaxff._finite_volume.box import Box
from jaxff._production.sources import Photoproduction, Timelike
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channel, Wave
from jaxff._scattering.models import BreitWigner, PoleSum
from jaxff.fitting import exact_data

_RHO_LEVELS = level_columns(("000/T1u", "001/A1", "001/E"), 2)
_RHO = {"mass": 2.8, "coupling": 6.0}
_TIMELIKE_Z = 0.8  # the renormalisation of the current


def _rho() -> Amplitude:
    return Amplitude({1: BreitWigner(_RHO["mass"], _RHO["coupling"])})


def _rho_levels(L: float) -> dict[str, float]:
    return exact_data(Box(L, 1), _rho(), _RHO_LEVELS)


def _rho_elements(L: float) -> dict[str, float]:
    """The rho's levels, and elements of the vector current from the lowest level at rest to those at d = 001."""
    box = Box(L, 1)
    current = VectorCurrent(Monopole(2.8))
    smooth = Smooth({"PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001}, conserved=True)
    components = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)]  # the final irrep, μ and the initial row
    columns = [f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}" for n in (0, 1) for irrep, mu, row in components]
    return exact_data(box, _rho(), _RHO_LEVELS + columns, current, OnShell(box, _rho(), current, smooth))


def _timelike(L: float) -> dict[str, float]:
    """The moduli of 0 → 2 elements of a bare current, which are those of the renormalised one over Z."""
    columns = [f"abs({level}<J{3 if 'A1' in level else 1}>vac)" for level in _RHO_LEVELS]
    exact = exact_data(Box(L, 1), _rho(), columns, sources=Timelike(lambda s: 1 + 0.01 * s, omnes=8))
    return {name: value / _TIMELIKE_Z if "<" in name else value for name, value in exact.items()}


def _photoproduction(L: float) -> dict[str, float]:
    """The rho's levels, and 1 → 2 elements from a pion to each of two levels in two irreps."""
    # Each has the final irrep, μ and the pion's momentum.
    components = [("000/T1u", 2, "001"), ("000/T1u", 2, "011"), ("001/E", 2, "000"), ("001/E", 2, "00-1")]
    columns = [f"{irrep}/{n}/0<J{mu}>pi@{d}" for irrep, mu, d in components for n in (0, 1)]
    source = Photoproduction(lambda s, Q2: (0.05 + 0.001 * (s - 8) - 0.002 * Q2) / (1 + Q2 / 3.5**2), particle="pi")
    return exact_data(Box(L, 1), _rho(), _RHO_LEVELS + columns, sources=source, particles={"pi": 1})


def _coupled(L: float) -> dict[str, float]:
    """Levels and elements of J⁰ for two S waves with K̃ = g gᵀ/(m² − s) + c."""
    box = Box(L, channels=[Channel(1, 1.2), Channel(1.3, 1.5)], e_min=2, e_max=3.7)
    k = PoleSum([2.7], [[0.5, 0.6]], [[[0.3, 0.0], [0.0, 0.0]]])
    amplitude = Amplitude([Block([Wave(0), Wave(0, channel=1)], k=k)])
    current = [VectorCurrent(Monopole(2.8)), VectorCurrent(Monopole(3.5))]
    w_df = OnShell(box, amplitude, current, Smooth({"SS:T": [[0.001, 0.0], [0.0, -0.002]]}, conserved=True))
    levels = level_columns(("000/A1g", "001/A1"), 3)
    elements = [f"001/A1/{final}<J0>000/A1g/{initial}" for final, initial in np.ndindex(3, 3) if final <= initial]
    return exact_data(box, amplitude, levels + elements, current, w_df)


EXAMPLES = {
    "rho": Example(summary="the levels of a rho", template="rho.toml", true=_RHO, measure=_rho_levels),
    "rho-form-factors": Example(
        summary="with its matrix elements of the vector current",
        template="rho-form-factors.toml",
        true=_RHO | {"magnetic": 0.05, "quadrupole": 0.002, "slope": -0.001},
        measure=_rho_elements,
    ),
    "timelike": Example(
        summary="the timelike pion form factor, from moduli of a bare current",
        template="timelike.toml",
        true=_RHO | {"slope": 0.01, "Z": _TIMELIKE_Z},
        measure=_timelike,
    ),
    "photoproduction": Example(
        summary="pi gamma* -> pi pi",
        template="photoproduction.toml",
        true=_RHO | {"a": 0.05, "a_s": 0.001, "a_Q2": -0.002},
        measure=_photoproduction,
    ),
    "coupled": Example(
        summary="the charge form factor of a scalar resonance in two channels",
        template="coupled.toml",
        true={
            "mass": 2.7,
            "g_light": 0.5,
            "g_heavy": 0.6,
            "constant": 0.3,
            "slope_light": 0.001,
            "slope_heavy": -0.002,
        },
        measure=_coupled,
        sizes=(4.5, 5.5),
    ),
}
