"""2 + J → 2 for spins 0 and ½, any waves and changing species. The manual's page on spin has the formulas.

All matrices here are in the index of waves (`wave_index`), with the final state in the rows, which carry Y*.
"""
