"""Speed in units of t0, the time of baseline.py for ONE value of G in the same run. Takes about five minutes.

python benchmarks/speed.py [GROUP ...] [--rho FOLDER] [--lambda1405 FILE]
"""

import argparse
import itertools
import os
import subprocess
import sys
import warnings

ONE_CORE = "--one-core" in sys.argv
if ONE_CORE and hasattr(os, "sched_setaffinity"):  # before JAX starts its threads
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import baseline  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import spectra  # noqa: E402
from timing import BOX, FRAMES, RNG, best, energies, machine, once  # noqa: E402

import jaxff  # noqa: E402
from jaxff import fitting  # noqa: E402

VECTOR = {"lmax": 1, "rank": 1}


def grid(box=BOX, **indices):
    return jaxff.g_grid(box, energies(200), energies(200), *FRAMES, **indices)


def shaped_maps():
    """Generic twists merge no momenta. So the near nodes are more, and a new table takes longer."""
    spectator = 1.3, 0.7, -2.2
    frames = (
        jaxff.Twisted(FRAMES[0], (0.4, -1.1, 2.3), spectator),
        jaxff.Twisted(FRAMES[1], (-0.9, 0.2, 1.0), spectator),
    )
    cases = {"": lambda: BOX, ", with a new mass at each call": lambda: BOX.replace(m1=RNG.normal(1, 0.01))}
    for name, box in cases.items():
        twisted = best(lambda box=box: jaxff.g_grid(box(), energies(200), energies(200), *frames), 20)
        ratio = twisted / best(lambda box=box: grid(box()), 20)
        print(f"| scalar map with generic twists{name} | {ratio:.2g} times the cube's | 5 times |")
    yield from ()


def maps(options):
    yield "first scalar map, with compilation", once(grid), 330
    jax.clear_caches()
    yield "first map of 64 components, with compilation", once(lambda: grid(**VECTOR)), 330
    yield "scalar 200 x 200 map", best(grid, 20), 0.67
    yield "the same with a new mass at each call", best(lambda: grid(BOX.replace(m1=RNG.normal(1, 0.01))), 20), 0.67
    yield from shaped_maps()
    yield "map of 64 components", best(lambda: grid(**VECTOR)), 5
    yield "the same with a new mass at each call", best(lambda: grid(BOX.replace(m1=RNG.normal(1, 0.01)), **VECTOR)), 15


def pairs(options):
    yield "100,000 scattered pairs, scalar", best(lambda: jaxff.g_function(BOX, *energies(2, 100_000), *FRAMES)), 8
    each = jax.jit(jax.vmap(lambda m, f, i: jaxff.g_function(BOX.replace(m1=m, m2=m), f, i, *FRAMES, **VECTOR)))
    yield (
        "1000 samples with their own mass, 64 components",
        best(lambda: each(RNG.normal(1, 0.01, 1000), *energies(2, 1000))),
        50,
    )
    e_f, e_i = RNG.uniform(2, 3.2, (2, 1000))
    split = best(lambda: jaxff.decomposition.g_from_split(BOX, e_f, e_i, (0, 0, 1), (0, 0, 0), alpha_bar=1 / 81))
    yield "g_from_split, one scalar value in a batch", split / 1000, 1 / 50


def gradients(options):
    cases = [
        ("scalar map", jaxff.g_grid, 200, {}),
        ("map of 64 components", jaxff.g_grid, 200, VECTOR),
        ("100,000 pairs", jaxff.g_function, 100_000, {}),
    ]
    for name, function, size, indices in cases:

        def total(e_f, e_i, function=function, indices=indices):
            return function(BOX, e_f, e_i, *FRAMES, **indices).real.sum()

        programs = jax.jit(total), jax.jit(jax.value_and_grad(total, (0, 1)))
        rounds = [[best(lambda f=f, size=size: f(*energies(2, size)), 2) for f in programs] for _ in range(8)]
        value, both = np.min(rounds, axis=0)  # taken in turn, because the machine's speed drifts
        print(f"| value and gradient in the energies, over the value: {name} | {both / value:.2g} times | 4 times |")
    yield from ()


def spectrum(options):
    samples, data = spectra.rho_samples(options.rho), "A40" if options.rho else "synthetic"
    columns = [(np.maximum(samples[name][1:], 0.2831), *name.split("/")[:2]) for name in samples.names]
    yield (
        "phase shifts, 1500 samples of 18 levels",
        best(lambda: [jaxff.phase_shift(spectra.RHO_BOX, *c, 1) for c in columns]),
        30,
    )
    analysis = fitting.Analysis(
        fitting.Ensemble(spectra.RHO_BOX, samples),
        {"mass": 0.38, "coupling": 6.0},
        amplitude=lambda p: jaxff.Amplitude({1: jaxff.BreitWigner(**p)}),
        progress=False,
    )
    yield f"1500 refits of 18 levels ({data})", best(lambda: analysis.fit().values, 3), 40


def coupled(options):
    ensemble, data = spectra.lambda_ensemble(options.lambda1405), "Λ(1405)" if options.lambda1405 else "synthetic"
    analysis = fitting.Analysis(ensemble, spectra.LAMBDA_START, amplitude=spectra.lambda_amplitude, progress=False)
    yield f"800 refits of 15 levels in two channels ({data})", best(lambda: analysis.fit().values, 2), 500
    yield "the same with B tabulated for every sample", best(lambda: refit(analysis, ensemble.samples), 1), None


def refit(analysis, samples):
    return analysis.with_samples(samples).fit().values


def elements(options):
    rho, current = jaxff.Amplitude({1: jaxff.BreitWigner(2.8, 6.0)}), jaxff.VectorCurrent(jaxff.Monopole(2.8))
    terms = list(itertools.product(["PP:M", "PP:Q", "PP:T"], [(0, 0, 0), (0, 0, 1), (1, 0, 0)])) + [("PP:O", (0, 1, 0))]

    def smooth(x):
        groups = {name: {powers: c for (n, powers), c in zip(terms, x, strict=True) if n == name} for name, _ in terms}
        return jaxff.Smooth({name: jaxff.Polynomial(group, 8.0) for name, group in groups.items()}, conserved=True)

    kinds = [("A1", 0, 2), ("A1", 1, 0), ("A1", 3, 2), ("E", 0, 0), ("E", 1, 2), ("E", 3, 0)]
    box = jaxff.Box(7, 1)
    names = [
        f"001/{irrep}/{f}/0<J{mu}>000/T1u/{i}/{row}"
        for (irrep, mu, row) in kinds
        for f in range(5 - (irrep == "E"))
        for i in range(4)
    ]
    truth = fitting.exact_data(
        box, rho, names[:100], current, jaxff.OnShell(box, rho, current, smooth(np.full(10, 0.001)))
    )
    samples = fitting.add_noise(truth, energy_noise=1e-4, samples=1000)
    ensemble = fitting.Ensemble(box, samples, current=current)
    analysis = fitting.Analysis(ensemble, np.zeros(10), amplitude=rho, smooth=smooth, progress=False)
    yield "1000 refits of 100 matrix elements, 10 parameters", best(lambda: analysis.fit().values, 2), 200
    yield "the same with G and the triangle of every sample", best(lambda: refit(analysis, samples), 1), None


def mixed(options):
    """Levels, 0 → 2, 1 → 2 and 2 → 2 elements of two coupled P waves."""
    box = jaxff.Box(6, channels=[jaxff.Channel(1), jaxff.Channel(1.4)], e_min=2, e_max=4)
    waves = [jaxff.Wave(1), jaxff.Wave(1, channel=1)]
    current = [jaxff.VectorCurrent(jaxff.Monopole(2.8)), jaxff.VectorCurrent(jaxff.Monopole(3.5))]
    true = {
        "k": np.array([2.8, 0.8, 0.5, 0.05]),
        "timelike": np.array([0.16, 0.1, 0.01]),
        "photo": np.array([0.05, 0.03, -0.004]),
        "smooth": np.array([0.05, 0.03, 0.002, -0.001]),
        "Z": 0.8,
    }

    def amplitude(p):
        mass, *couplings, constant = p["k"]
        return jaxff.Amplitude([jaxff.Block(waves, k=jaxff.PoleSum([mass], [couplings], [constant * np.eye(2)]))])

    def sources(p):
        return [
            jaxff.Timelike(lambda s: p["timelike"][:2] + p["timelike"][2] * s),
            jaxff.Photoproduction(lambda s, Q2: p["photo"][:2] + p["photo"][2] * Q2, particle="pi"),
        ]

    def smooth(p):
        coefficients = {"PP:M": jax.numpy.diag(p["smooth"][:2]), "PP:Q": p["smooth"][2], "PP:T": p["smooth"][3]}
        return jaxff.Smooth(coefficients, conserved=True)

    levels = spectra.columns({"000/T1u": 4, "001/A1": 4, "001/E": 4})
    names = [f"abs({level}<J{3 if 'A1' in level else 1}>vac)" for level in levels]
    names += [f"{level}<J2>pi@{d}" for level in levels if "A1" not in level for d in ("00-1", "002")]
    kinds = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2), ("E", 3, 0)]
    names += [f"001/{x}/{f}/0<J{mu}>000/T1u/{i}/{row}" for x, mu, row in kinds for f, i in np.ndindex(4, 3)]
    w_df = jaxff.OnShell(box, amplitude(true), current, smooth(true))
    exact = fitting.exact_data(box, amplitude(true), names, current, w_df, sources=sources(true), particles={"pi": 1})
    samples = fitting.add_noise({name: x / (0.8 if "<" in name else 1) for name, x in exact.items()}, samples=1000)
    ensemble = fitting.Ensemble(box, samples, current=current, particles={"pi": 1}, renormalisation="Z")
    analysis = fitting.Analysis(ensemble, true, amplitude=amplitude, smooth=smooth, sources=sources, progress=False)
    name = f"1000 refits of {len(exact)} mixed data in two channels, {len(analysis.names)} parameters"
    yield name, best(lambda: analysis.fit().values, 2), 300


def one_core(options):
    if not ONE_CORE:
        subprocess.run([sys.executable, __file__, "one_core", "--one-core"], check=True)
        return
    box = jaxff.Box(4, 1)
    for lmax in (0, 2):
        seconds = best(lambda lmax=lmax: jaxff.luscher_zeta(box, energies(20_000), (0, 1, 1), lmax=lmax))
        print(f"| luscher_zeta to l = {lmax}, one core | {seconds * 50:.2g} µs per energy | |")
    nucleons = jaxff.Box(4, channels=[jaxff.Channel(1, spins=(0.5, 0.5))])
    seconds = best(lambda: jaxff.box_matrix(nucleons, energies(20_000), (0, 0, 1), "E", lmax=2, spin=1))
    print(f"| box matrix of NN (S = 1, lmax = 2, 001 E), one core | {seconds * 50:.2g} µs per energy | |")
    pion, nucleon = 0.14, 0.939
    for name, low, high, highest_Q2, masses in (
        ("equal masses", 4, 12, 4, (1, 1)),
        ("a struck pion beside a nucleon", 1.17, 2, 2, (pion, nucleon)),
        ("a struck nucleon beside a pion", 1.17, 2, 2, (nucleon, pion)),
        ("a struck pion beside a nucleon", 0.64, 4, 50, (pion, nucleon)),
        ("a struck nucleon beside a pion", 0.64, 4, 50, (nucleon, pion)),
    ):
        arguments = *RNG.uniform([low, low, 0], [high, high, highest_Q2], (20_000, 3)).T, *masses
        seconds = best(lambda arguments=arguments: jaxff.loops.triangle_coefficients(*arguments, rank=3))
        work = f"triangle coefficients to rank 3, one core: {name}, s from {low} to {high}, Q² to {highest_Q2}"
        print(f"| {work} | {seconds * 50:.2g} µs per point | |")
    yield from ()


def peak(options):
    """The scalar map's matrix product has 2 · 200² · (near nodes + Chebyshev points) operations, and so on."""
    from jaxff._finite_volume.box import unpack
    from jaxff._finite_volume.g_plan import plan
    from jaxff._geometry.frames import frame_of

    a = jax.numpy.asarray(RNG.normal(size=(2000, 2000)))
    rate = 2 * 2000**3 / best(lambda: a @ a)
    print(f"| matrix-multiply peak, 64-bit | {rate / 1e9:.3g} GFLOP/s | |")
    for name, lmax, moments, per_pair in (
        ("scalar map", 0, 1, 0),
        ("map of 64 components", 1, 35, 4 * 40 * 35 + 8 * 720),
    ):
        tables = plan(unpack(BOX)[0], *map(frame_of, FRAMES), lmax, lmax)
        work = 200**2 * (2 * moments * (len(tables.near.points.keys) + tables.far.chebyshev) + per_pair)
        share = work / best(lambda lmax=lmax: grid(lmax=lmax, rank=lmax)) / rate
        print(f"| matrix products of the {name}, over its time | {100 * share:.2g} % of that peak | |")
    yield from ()


GROUPS = {
    group.__name__: group for group in (maps, pairs, gradients, spectrum, coupled, elements, mixed, one_core, peak)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)} (default all)")
    parser.add_argument("--rho", help=spectra.RHO_HELP)
    parser.add_argument("--lambda1405", help=spectra.LAMBDA_HELP)
    parser.add_argument("--one-core", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    warnings.simplefilter("ignore", RuntimeWarning)  # of the fits, which would break up the table
    t0 = baseline.t0()
    if not ONE_CORE:
        print(f"{machine()}; t0 = {1e3 * t0:.1f} ms\n\n| Work | Measured | Target |\n|---|---|---|")
    for group in options.groups or GROUPS:
        for name, seconds, target in GROUPS[group](options):
            print(f"| {name} | {seconds / t0:.3g} t0 | {f'{target:g} t0' if target else ''} |")
