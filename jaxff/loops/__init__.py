"""The infinite-volume triangle loop and its singularities. `_bubble.py` derives its Feynman integral."""

from jaxff.loops._landau import critical_point, landau, singular_energy, step
from jaxff.loops._triangle import triangle, triangle_coefficients

__all__ = ["critical_point", "landau", "singular_energy", "step", "triangle", "triangle_coefficients"]
