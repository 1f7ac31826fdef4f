"""Form factors of two-hadron states from finite-volume matrix elements, after arXiv:1812.10504.

Importing this package turns on JAX's 64-bit mode.
"""

import importlib
from types import ModuleType

import jax

from jaxff import io, loops
from jaxff._finite_volume.box import Box
from jaxff._finite_volume.f import f_function
from jaxff._finite_volume.g import g_function, g_grid
from jaxff._finite_volume.z import z_function
from jaxff._finite_volume.zeta import luscher_zeta
from jaxff._version import __version__

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Box",
    "__version__",
    "f_function",
    "g_function",
    "g_grid",
    "io",
    "loops",
    "luscher_zeta",
    "z_function",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # matplotlib is loaded only when it is used
        return importlib.import_module("jaxff.plot")
    raise AttributeError(f"module 'jaxff' has no attribute {name!r}")
