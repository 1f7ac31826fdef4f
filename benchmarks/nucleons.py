"""What spin costs, and how many digits it leaves. Takes about three minutes.

python benchmarks/nucleons.py [speed] [accuracy]
"""

import sys
import tempfile

import numpy as np
from timing import machine
from waiting import HERE, run

import jaxff

FRAMES = (0, 0, 1), (0, 0, 0)


def speed():
    """Whole processes with an empty cache."""
    waits = {}
    for name, script, arguments in (("ρ", "rho", []), ("³S₁", "deuteron", []), ("³S₁–³D₁", "deuteron", ["D"])):
        code = f"import runpy, sys; sys.argv[1:] = {arguments}; runpy.run_path({str(HERE / script) + '.py'!r})"
        with tempfile.TemporaryDirectory() as folder:
            waits[name] = run(HERE.parent, folder, code)
        print(f"| {name} | {waits[name]} | {waits[name].seconds / waits['ρ'].seconds:.1f} |", flush=True)


def accuracy():
    """The G term of ³S₁–³D₁, of degree 7, beside that of a box with other nodes; for q*/m from 0.02 to 0.2."""
    waves = [jaxff.Wave(l, spin=1, j=1) for l in (0, 2)]
    amplitude = jaxff.Amplitude([jaxff.Block([wave], k_inverse=lambda e, q2: 0.1) for wave in waves])
    current = jaxff.VectorCurrent(jaxff.Dirac(1.0, 1.79), jaxff.Dirac(f2=-1.91))
    e_f, e_i = 2 * np.hypot(1, np.random.default_rng(0).uniform(0.02, 0.2, (2, 16)))
    blocks = {"SS": np.s_[..., :3, :3], "DS": np.s_[..., 3:, :3], "DD": np.s_[..., 3:, 3:]}
    print("| mL | " + " | ".join(blocks) + " |")
    for L in (25, 40, 60):
        found = []
        for e_max, tol in ((2.06, 1e-8), (2.2, 1e-9)):
            box = jaxff.Box(L, channels=[jaxff.Channel(1, spins=(0.5, 0.5))], e_min=1.98, e_max=e_max, tol=tol)
            term = jaxff.w_l_df(box, amplitude, current, lambda *_: np.zeros((4, 6, 6)), e_f, e_i, *FRAMES)
            found.append(np.asarray(term))
        first, second = found
        errors = (
            np.max(np.abs(first - second)[own].max(axis=(1, 2, 3)) / np.abs(first[own]).max(axis=(1, 2, 3)))
            for own in blocks.values()
        )
        print(f"| {L} | " + " | ".join(f"{error:.0e}" for error in errors) + " |", flush=True)


if __name__ == "__main__":
    print(machine())
    for study in (speed, accuracy):
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            study()
