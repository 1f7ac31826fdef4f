"""The quantization condition det[K̃⁻¹ − B] = 0, its levels and their residues.

Two bases occur throughout. The matrices of one irrep run over its *slots*: there is one slot for each time that the
irrep occurs in a partial wave. The public functions give their results in the *index of R*, which runs over the
channels, the waves and their m. The subduction coefficients lead from the first to the second.

    tables.py, free_states.py   B over the slots, and its poles at the free energies
    interpolation.py            B as a table over a range of energies, for fits
    condition.py                the condition as a Hermitian matrix H, and the count of the levels below an energy
    roots.py                    Newton's method for the level with a given count, and that level's derivative
    wavefunction.py, signs.py   the state of a level, with its Lellouch-Lüscher factor, and the sign of that state

The public functions are in levels.py, free_levels.py, phases.py and residues.py, and `State` is in state.py.
"""
