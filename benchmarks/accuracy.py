"""The error of G at default tol as rank + 2·lmax grows, in the measure that `tol` refers to.

Each figure is the largest difference, over 30 pairs of energies in the default range, from a box with other nodes
(a tighter tol and a wider range). Takes about five minutes.
"""

import warnings

import numpy as np

import jaxff

FRAMES = [(6, (0, 0, 1), (0, 0, 0)), (6, (0, 1, 1), (1, 0, 0)), (10, (0, 1, 1), (1, 0, 0)), (3, (0, 0, 2), (0, 0, 1))]
INDICES = [(1, 2), (2, 0), (2, 2), (3, 0), (3, 2), (4, 0), (4, 2), (5, 0)]


def error(L, d_f, d_i, lmax, rank):
    e_f, e_i = np.random.default_rng(0).uniform(1.5, 4, (2, 30))
    g, other = (
        np.reshape(jaxff.g_function(box, e_f, e_i, d_f, d_i, lmax=lmax, rank=rank), (30, -1))
        for box in (jaxff.Box(L, 1), jaxff.Box(L, 1, e_max=4.2, tol=1e-9))
    )
    return np.max(np.abs(g - other).max(axis=1) / np.maximum(np.abs(g).max(axis=1), 1 / (16 * np.pi**2)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the rounding that is measured here
    print("| mL, d_f, d_i | " + " | ".join(f"{lmax}, {rank}" for lmax, rank in INDICES) + " |")
    for L, d_f, d_i in FRAMES:
        cells = []
        for lmax, rank in INDICES:
            try:
                cells.append(f"{error(L, d_f, d_i, lmax, rank):.0e}")
            except ValueError:
                cells.append("refused")
        print(f"| {L}, {''.join(map(str, d_f))}, {''.join(map(str, d_i))} | " + " | ".join(cells) + " |", flush=True)
