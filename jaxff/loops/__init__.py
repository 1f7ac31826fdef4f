"""The infinite-volume triangle loop and its singularities."""

from jaxff.loops._landau import critical_point, landau, singular_energy, step

__all__ = ["critical_point", "landau", "singular_energy", "step"]
