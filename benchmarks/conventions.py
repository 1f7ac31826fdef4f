"""How often `check_conventions` names a slip, and how often it names one that is not there.

    python benchmarks/conventions.py [--count N] [--first SEED] [case ...]

Each data set has 8 levels and 9 matrix elements of the ρ at mL = 6, with errors of 0.3 % and 3 %, and 500 correlated
bootstrap samples. One case has a second volume. The slips are made here by hand, with none of jaxff's code for
conventions.
"""

import argparse
import collections
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from tqdm import trange

import jaxff
from jaxff import Amplitude, Box, BreitWigner, Smooth, fitting
from jaxff.fitting import Analysis, Ensemble

TRUTH = {"mass": 2.8, "coupling": 6.0, "PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001}
START = {"mass": 2.7, "coupling": 5.0, "PP:M": 0.0, "PP:Q": 0.0, "PP:T": 0.0}
PHOTON = jaxff.VectorCurrent(jaxff.Monopole(2.8))
LEVELS = [f"{irrep}/{n}" for irrep in ("000/T1u", "001/A1", "001/E") for n in (0, 1)] + ["011/B1/0", "011/B2/0"]
KINDS = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)]
ELEMENTS = [f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}" for n in (0, 1) for irrep, mu, row in KINDS]
ELEMENTS += ["001/E/0/0<J3>000/T1u/0/0"]
CHARGE = "000/T1u/0/0<J0>000/T1u/0/0"


def rho(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return Smooth({name: p[name] for name in TRUTH if ":" in name}, conserved=True)


@cache
def exact(L, pole=2.8):
    """The true values, if the pion's form factor has its pole at this mass."""
    box = Box(L, 1)
    photon = jaxff.VectorCurrent(jaxff.Monopole(pole))
    return fitting.exact_data(
        box, rho(TRUTH), LEVELS + ELEMENTS, photon, jaxff.OnShell(box, rho(TRUTH), photon, smooth(TRUTH))
    )


def times(factor: Callable) -> Callable:
    """The slip that multiplies each element by factor(heading, L, samples)."""

    def slip(samples, L):
        return samples.assign({name: factor(name, L, samples) * samples[name] for name in samples.names if "<" in name})

    return slip


def two_energies(name, L, samples):
    """√(2E_f 2E_i) in the frame of the box. Only the final state moves, with one unit of momentum."""
    final, initial = (state.rpartition("/")[0] for state in (name.partition("<")[0], name.partition(">")[2]))
    return 2 * np.sqrt(np.hypot(samples[final], 2 * np.pi / L) * samples[initial])


def is_spatial(name):
    return "<" in name and "<J0>" not in name


def only_noise(samples, L):
    """The real part of a Euclidean spatial element is 0 within the error of its imaginary part."""
    truth = exact(L)
    return samples.assign({name: samples[name] - truth[name] for name in filter(is_spatial, samples.names)})


def exchanged(samples, L):
    return samples.assign({"011/B1/0": samples["011/B2/0"], "011/B2/0": samples["011/B1/0"]})


def other_form_factor(samples, L):
    """No slip, but a pion whose form factor falls faster than the fit assumes."""
    return times(lambda name, L, _: 1 if name == CHARGE else exact(L, 1.5)[name] / exact(L)[name])(samples, L)


class Case(NamedTuple):
    suspects: tuple[str, ...]  # that must be named
    slip: Callable = lambda samples, L: samples
    samples: int = 500
    sizes: tuple[int, ...] = (6,)
    fixed: tuple[str, ...] = ()  # parameters that the model lacks, as they stay at 0
    has_charge: bool = False  # whether there is a diagonal element too


CASES = {
    "clean": Case(()),
    "clean-40-samples": Case((), samples=40),
    "wrong-form-factor": Case((), other_form_factor),
    "z-twice": Case(("scale",), times(lambda *_: 0.8)),
    "L3": Case(("scale",), times(lambda name, L, _: L**3)),
    "xi3": Case(("scale",), times(lambda *_: 3.5**3)),
    "2E": Case(("scale",), times(two_energies)),
    "lower-index": Case(("spatial",), times(lambda name, *_: -1 if is_spatial(name) else 1)),
    "real-part": Case(("spatial",), only_noise),
    "irreps": Case(("irreps",), exchanged),
    "signs": Case(("signs",), times(lambda name, *_: -1 if name.startswith("001/E/0") else 1)),
    "euclidean-and-L3": Case(("scale", "spatial"), times(lambda name, L, _: -(L**3) if is_spatial(name) else L**3)),
    "over-xi3-in-one": Case(("scale",), times(lambda name, L, _: 3.5**-3 if L == 5 else 1), sizes=(5, 6)),
    "no-magnetic-term": Case((), fixed=("PP:M",)),
    "wrong-form-factor-with-charge": Case((), other_form_factor, has_charge=True),
}


def analysis_of(name, seed):
    case = CASES[name]
    ensembles = []
    for L in case.sizes:
        own_seed = (10**6 * list(CASES).index(name) + seed) * 10 + L
        values = exact(L) | ({CHARGE: 1 / L**3} if case.has_charge else {})
        samples = fitting.add_noise(values, noise=0.03, energy_noise=0.003, samples=case.samples, seed=own_seed)
        ensembles.append(Ensemble(Box(L, 1), case.slip(samples, L), current=PHOTON))
    return Analysis(ensembles, START, amplitude=rho, smooth=smooth, fixed=case.fixed, progress=False)


def study(cases, count, first=0):
    print("| Case | Right | Otherwise | CPU seconds each |\n|---|---|---|---|")
    for case in cases:
        outcomes = collections.Counter()
        began = time.process_time()
        for seed in trange(first, first + count, leave=False, disable=None):
            check = fitting.check_conventions(analysis_of(case, seed))
            outcomes[tuple(sorted(check.suspects))] += 1
        right = outcomes.pop(CASES[case].suspects, 0)
        wrong = ", ".join(f"{n} × {' and '.join(suspects) or 'none'}" for suspects, n in outcomes.items())
        print(f"| {case} | {right} of {count} | {wrong} | {(time.process_time() - began) / count:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"of {', '.join(CASES)} (default: all)")
    parser.add_argument("--count", type=int, default=100, help="data sets for each case")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    options = parser.parse_args()
    study(options.cases or list(CASES), options.count, options.first)
