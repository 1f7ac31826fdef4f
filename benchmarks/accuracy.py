"""The error of G at the default tol as rank + 2·lmax grows, in the measure that `tol` refers to.

python benchmarks/accuracy.py [values] [slopes]

Each figure is the largest difference, over a few pairs of energies that include e_min, from a box with other nodes and
a tol of 1e-10. The values take about five minutes, and so do the slopes.
"""

import sys
import warnings

import jax
import numpy as np

import jaxff

SHARES_F = np.array([0, 0.01, 0.12, 0.23, 0.6, 1])  # of the range of energies
SHARES_I = np.array([0.003, 0.1, 0.17, 0.25, 0.3, 0.9])
HEAVY = {"L": 1000, "e_min": 1.99998, "e_max": 2.00012}
CASES = [  # the box, d_f, d_i, lmax and rank
    ({"L": 6}, "011", "100", 2, 0),
    ({"L": 6}, "011", "100", 3, 0),
    ({"L": 6}, "011", "100", 5, 0),
    ({"L": 10}, "001", "000", 4, 2),
    ({"L": 2.5}, "001", "001", 5, 0),
    ({"L": 40}, "001", "000", 5, 0),
    (HEAVY, "001", "000", 5, 0),
    ({"L": 3}, "002", "001", 5, 0),
]
CASES_OF_SLOPES = [({"L": 6}, "001", "000", 2, 0), ({"L": 6}, "001", "000", 4, 0)]


def error(found, exact):
    found, exact = (np.reshape(g, (len(SHARES_F), -1)) for g in (found, exact))
    return np.max(np.abs(found - exact).max(axis=1) / np.maximum(np.abs(exact).max(axis=1), 1 / (16 * np.pi**2)))


def boxes_and_energies(options):
    box, finer = (jaxff.Box(m1=1, tol=tol, **options) for tol in (1e-8, 1e-10))
    e_f, e_i = box.e_min + (box.e_max - box.e_min) * np.array([SHARES_F, SHARES_I])
    return (box, finer), e_f, e_i


def value_errors(options, d_f, d_i, lmax, rank):
    boxes, e_f, e_i = boxes_and_energies(options)
    return [error(*(jaxff.g_function(box, e_f, e_i, d_f, d_i, lmax=lmax, rank=rank) for box in boxes))]


def slope_errors(options, d_f, d_i, lmax, rank):
    """The slope in E*_f of a map, which comes from its table; and that of single values in L and the masses at once."""
    boxes, e_f, e_i = boxes_and_energies(options)
    pairs = np.arange(len(e_f))

    def in_energy(box):
        def of_map(e):
            return jaxff.g_grid(box, e, np.tile(e_i, 30), d_f, d_i, lmax=lmax, rank=rank)[pairs, pairs]

        return jax.jvp(of_map, (e_f,), (np.ones_like(e_f),))[1]

    def in_box(box):
        def varied(x):
            other = box.replace(L=box.L * (1 + x), m1=1 - x / 2, m2=1 + x / 3)
            return jaxff.g_function(other, e_f, e_i, d_f, d_i, lmax=lmax, rank=rank)

        return jax.jvp(varied, (0.0,), (1.0,))[1]

    return [error(*map(slope, boxes)) for slope in (in_energy, in_box)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the rounding beyond γ = 2, which is measured here
    for name, errors, cases in (("values", value_errors, CASES), ("slopes", slope_errors, CASES_OF_SLOPES)):
        for options, *case in cases if name in (sys.argv[1:] or [name]) else []:
            cells = [options["L"], *case, *(f"{x:.0e}" for x in errors(options, *case))]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
