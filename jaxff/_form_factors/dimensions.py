"""The mass dimensions of what a current gives at a pole.

A state of the relativistic norm has the dimension −1 for each particle in it. So for an operator of dimension D,

    ⟨R|J|R⟩ has D − 2,        ⟨bound|J|two particles⟩ has D − 3.

A named form factor multiplies a Lorentz structure with one momentum for each index of the current. G_S multiplies ū′u,
which is a mass too.
"""

SCALAR_DIMENSION = 4  # that of m ψ̄ψ and of G², unless a user states another


def _of_operator(rank: int, scalar_dimension: int) -> int:
    """D. It is 3 for a vector or an axial current and 4 for T^μν, whose form factors on one particle are pure numbers.

    A scalar current has no charge to normalise it: ψ̄ψ has D = 3, and m ψ̄ψ has 4. So only its user can tell.
    """
    return rank + 2 if rank else scalar_dimension


def of_form_factor(name: str, rank: int, scalar_dimension: int) -> int:
    """The dimension of one of the named form factors that a current of this rank has."""
    of_structure = 1 if name == "G_S" else rank
    return _of_operator(rank, scalar_dimension) - 2 - of_structure


def of_capture(rank: int, scalar_dimension: int) -> int:
    """The dimension of the amplitude of capture by a current of this rank."""
    return _of_operator(rank, scalar_dimension) - 3
