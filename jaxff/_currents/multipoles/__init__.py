"""2 + J → 2 for spins 0 and ½, any waves and changing species. The manual's page on spin has the formulas.

All matrices here are in the index of waves (`wave_index`), with the final state in the rows, which carry Y*.

    lines        which diagrams a current has, and the vertex of each
    numerator    one diagram's numerator N, as a polynomial in the spectator's momentum
    loops        the loops with that numerator, summed over the diagrams
    legs         the pole terms, in which the current strikes an outer particle
    structures   the tensors of A
    terms        `Multipole` and `Multipoles`, and which terms symmetry allows
    ward         the part of A that the Ward identity fixes
    scheme       A + 𝒢, put together from the above
"""
