"""Form factors of two-hadron states from finite-volume matrix elements, after arXiv:1812.10504.

Importing this package turns on JAX's 64-bit mode.
"""

import importlib
from types import ModuleType

from jaxff._runtime import process as _process  # noqa: F401

# isort: split
import jax

from jaxff import decomposition, examples, fitting, groups, io, loops
from jaxff._currents.dirac import Dirac
from jaxff._currents.full import full_amplitude
from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.named.smooth import Polynomial, Smooth
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import Current, ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import TransitionCurrent
from jaxff._currents.particle_form_factors import Dipole, Monopole, ZExpansion
from jaxff._currents.seagull import InScheme
from jaxff._finite_volume.box import Box
from jaxff._finite_volume.f import f_function
from jaxff._finite_volume.g import g_function, g_grid
from jaxff._finite_volume.z import z_function
from jaxff._finite_volume.zeta import luscher_zeta
from jaxff._form_factors.at_pole import form_factors, radii
from jaxff._form_factors.moments import Moments
from jaxff._geometry.twists import Twisted
from jaxff._production.production import Production
from jaxff._production.sources import Photoproduction, Source, Timelike
from jaxff._runtime.devices import environment, spread, workspace
from jaxff._runtime.disk_cache import keep_compiled_code
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channel, Wave
from jaxff._scattering.models import BreitWigner, EffectiveRange, GounarisSakurai, KMatrix, PoleSum
from jaxff._scattering.poles import find_pole, poles
from jaxff._spectrum.free_levels import free_levels
from jaxff._spectrum.levels import levels
from jaxff._spectrum.phases import box_matrix, phase_shift, pseudo_phase
from jaxff._spectrum.residues import residue, residue_factor
from jaxff._spectrum.state import Like, State
from jaxff._transitions.elements import extract, fixed_combination, matrix_element, w_l_df
from jaxff._transitions.lellouch_luscher import lellouch_luscher, lellouch_luscher_vector, transition_element
from jaxff._transitions.production import production_element
from jaxff._version import __version__
from jaxff.loops import triangle

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Amplitude",
    "Block",
    "Box",
    "BreitWigner",
    "Channel",
    "Current",
    "Dipole",
    "Dirac",
    "EffectiveRange",
    "GounarisSakurai",
    "InScheme",
    "KMatrix",
    "Like",
    "Moments",
    "Monopole",
    "Multipole",
    "Multipoles",
    "OnShell",
    "Photoproduction",
    "PoleSum",
    "Polynomial",
    "Production",
    "ScalarCurrent",
    "Smooth",
    "Source",
    "State",
    "Twisted",
    "TensorCurrent",
    "Timelike",
    "TransitionCurrent",
    "VectorCurrent",
    "Wave",
    "ZExpansion",
    "__version__",
    "box_matrix",
    "decomposition",
    "environment",
    "examples",
    "extract",
    "f_function",
    "find_pole",
    "fitting",
    "fixed_combination",
    "form_factors",
    "free_levels",
    "full_amplitude",
    "g_function",
    "g_grid",
    "groups",
    "io",
    "keep_compiled_code",
    "lellouch_luscher",
    "lellouch_luscher_vector",
    "levels",
    "loops",
    "luscher_zeta",
    "matrix_element",
    "phase_shift",
    "poles",
    "production_element",
    "pseudo_phase",
    "radii",
    "residue",
    "residue_factor",
    "spread",
    "transition_element",
    "triangle",
    "w_l_df",
    "workspace",
    "z_function",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # matplotlib is loaded only when it is used
        return importlib.import_module("jaxff.plot")
    raise AttributeError(f"module 'jaxff' has no attribute {name!r}")
