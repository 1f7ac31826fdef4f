"""The routes to G of arXiv:1812.10504, with their intermediate objects. They share no quadrature with `g_function`."""

from jaxff.decomposition._coefficients import b_coefficients, c_coefficients, g_from_zeta, m_tensor
from jaxff.decomposition._cutoff import xi, z_cutoff
from jaxff.decomposition._split import Split, g_from_split
from jaxff.loops._pauli_villars import pauli_villars

__all__ = [
    "Split",
    "b_coefficients",
    "c_coefficients",
    "g_from_split",
    "g_from_zeta",
    "m_tensor",
    "pauli_villars",
    "xi",
    "z_cutoff",
]
