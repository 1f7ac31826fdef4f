"""A deuteron from the start, as `rho.py` has a ρ. With the argument "D", it has a D wave too."""

import sys

import jax
import numpy as np

import jaxff
from jaxff import fitting

waves = [jaxff.Wave(l, spin=1, j=1) for l in ((0, 2) if "D" in sys.argv else (0,))]
box = jaxff.Box(25, channels=[jaxff.Channel(1, spins=(0.5, 0.5))], e_min=1.9, e_max=2.15)


def k_inverse(e, q2):
    return (np.array([[-0.13, 1e-3], [1e-3, -0.01]]) + q2[0] * np.diag([1.0, 0.0]))[: len(waves), : len(waves)]


deuteron = jaxff.Amplitude([jaxff.Block(waves, k_inverse=k_inverse)])
proton, neutron = jaxff.Dirac(jaxff.Dipole(0.9), jaxff.Dipole(0.9, 1.79)), jaxff.Dirac(f2=jaxff.Dipole(0.9, -1.91))
photon = jaxff.VectorCurrent(proton, neutron)
smooth = jaxff.Multipoles({jaxff.Multipole("M", 1, waves[0], waves[0]): 0.007}, conserved=True)
w_df = jaxff.OnShell(box, deuteron, photon, smooth)
irreps = [("000", "T1g"), ("001", "A2"), ("011", "B1")]
states = [jaxff.State(jaxff.levels(box, deuteron, *irrep)[0], *irrep) for irrep in irreps]
pairs = (1, 0), (2, 0), (2, 1)
elements = [jaxff.matrix_element(box, deuteron, photon, w_df, states[f], states[i]) for f, i in pairs]
pole = fitting.find_pole(box, deuteron, waves[0], 1.976, sheet=1)
jax.block_until_ready([elements, fitting.form_factors(w_df, pole, np.linspace(0, 0.2, 20)), fitting.radii(w_df, pole)])
