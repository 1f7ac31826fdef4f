"""A ρ from the start: its levels, three matrix elements, its pole, form factors and radii."""

import jax
import numpy as np

import jaxff
from jaxff import fitting

box, rho = jaxff.Box(6, 1), jaxff.Amplitude({1: jaxff.BreitWigner(2.8, 6.0)})
photon = jaxff.VectorCurrent(jaxff.Monopole(2.8))
w_df = jaxff.OnShell(box, rho, photon, jaxff.Smooth({"PP:M": 0.05}, conserved=True))
irreps = [("000", "T1u"), ("001", "A1"), ("011", "B1")]
states = [jaxff.State(jaxff.levels(box, rho, *irrep)[0], *irrep) for irrep in irreps]
elements = [jaxff.matrix_element(box, rho, photon, w_df, states[f], states[i]) for f, i in ((1, 0), (2, 0), (2, 1))]
pole = fitting.find_pole(box, rho, 1, 2.8 - 0.1j, sheet=2)
jax.block_until_ready([elements, fitting.form_factors(w_df, pole, np.linspace(0, 2, 20)), fitting.radii(w_df, pole)])
