"""The box and its geometric functions: zeta functions, F and G.

box, design      `Box`, and the two parts into which it is unpacked: what sizes the tables, and what is traced
leg              the kinematics of one two-particle state
lattice, free    the lattice momenta, and the free levels
nodes            the nodes and weights that stand for a sum minus its integral; `resolution` says how many
moments          the sums over those nodes; `components` contracts them with the harmonics
g                G, with its tables in `g_plan` and its formulas in `g_sums`. Start here.
f, z, zeta       F and the box matrix B, the paper's Z⁽ⁿ⁾, and Lüscher's zeta; the last two sum by `axial`
extended_*       the nodes, the moments and Z⁽ⁿ⁾ in extended precision, where floats would miss `tol`
"""
