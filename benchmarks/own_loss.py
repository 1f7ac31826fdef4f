"""The gradient of one matrix element of a ρ through its levels, as in a user's own loss. Prints seconds as JSON.

Run it with an empty compilation cache, or the first gradient only measures reading that cache.
"""

import json

import jax
import numpy as np
from timing import BOX, RNG, once

import jaxff

PHOTON = jaxff.VectorCurrent(jaxff.Monopole(2.8))


def element(parameters):
    mass, coupling, magnetic = parameters
    rho = jaxff.Amplitude({1: jaxff.BreitWigner(mass, coupling)})
    w_df = jaxff.OnShell(BOX, rho, PHOTON, jaxff.Smooth({"PP:M": magnetic}, conserved=True))
    final = jaxff.State(jaxff.levels(BOX, rho, "001", "A1", size=1)[0], "001", "A1")
    initial = jaxff.State(jaxff.levels(BOX, rho, "000", "T1u", size=1)[0], "000", "T1u", row=2)  # polarised along z
    return jaxff.matrix_element(BOX, rho, PHOTON, w_df, final, initial)[0].real


if __name__ == "__main__":
    gradient = jax.jit(jax.grad(element))
    points = np.array([2.8, 6.0, 0.05]) * RNG.uniform(0.99, 1.01, (31, 3))
    first, *further = (once(lambda point=point: gradient(point)) for point in points)
    print(json.dumps({"The first gradient": first, "Each further one": np.median(further)}))
