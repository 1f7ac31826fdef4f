"""Whether fits can be trusted unattended: their failures, their pulls, and the minima that a search finds.

    python benchmarks/trust.py [elements] [bins] [weights] [search] [ddbar] [large] [cost] [--count N]

`ddbar` needs the lattice data, in the folder that JAXFF_TEST_DATA names.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import coupled
import numpy as np
from tqdm import trange

import jaxff
from jaxff import Amplitude, Block, Box, BreitWigner, Channel, PoleSum, Smooth, Wave, fitting
from jaxff.fitting import Analysis, Ensemble, Samples

ROOT = Path(__file__).resolve().parent.parent
RHO = {"mass": 2.8, "coupling": 6.0, "PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001}
PHOTON = jaxff.VectorCurrent(jaxff.Monopole(2.8))


def rho(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return Smooth({name: p[name] for name in RHO if ":" in name}, conserved=True)


def levels_in(irreps, count):
    return [f"{irrep}/{n}" for irrep in irreps for n in range(count)]


def rho_data(L):
    box = Box(L, 1)
    kinds = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)]
    columns = [f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}" for n in (0, 1) for irrep, mu, row in kinds]
    w_df = jaxff.OnShell(box, rho(RHO), PHOTON, smooth(RHO))
    return fitting.exact_data(box, rho(RHO), levels_in(("000/T1u", "001/A1", "001/E"), 2) + columns, PHOTON, w_df)


def drawn(exact, rng):
    """One measurement, with errors of 0.3 % on levels and 3 % on elements, and its exact covariance."""
    errors = np.abs([x * (0.03 if "<" in name else 0.003) for name, x in exact.items()])
    return Samples.from_covariance(dict(zip(exact, rng.normal(list(exact.values()), errors), strict=True)), errors)


def pulls_of(result, truth):
    return [(result[name].value - truth[name]) / result[name].error for name in result.names]


def elements(count=200):
    exact = {L: rho_data(L) for L in (6, 7)}
    level = exact[7]["001/A1/0"]
    gap = (jaxff.free_levels(Box(7, 1), "001", "A1").e[0] - level) / (0.003 * level)
    print(f"{count} fits of 12 levels and 16 elements of the ρ, with a level {gap:.1f} errors from its free energy\n")
    print("| Elements at | Failed | Mean χ² (23 dof) | Widths of the pulls | Their means |\n|---|---|---|---|---|")
    for place in ("model", "measured"):
        rng = np.random.default_rng(0)
        ensembles = [Ensemble(Box(L, 1), drawn(exact[L], rng), current=PHOTON) for L in exact]
        analysis = Analysis(ensembles, RHO, amplitude=rho, smooth=smooth, elements_at=place, progress=False)
        fits = []
        for _ in trange(count, leave=False, disable=None):
            try:
                fit = analysis.with_samples([drawn(own, rng) for own in exact.values()]).fit()
            except ValueError:
                continue
            fits += [fit] * (not fit.failed and fit.chi2 < 100)
        pulls = np.array([pulls_of(fit, RHO) for fit in fits])
        shown = (", ".join(f"{x:.2f}" for x in own) for own in (pulls.std(axis=0), pulls.mean(axis=0)))
        print(f"| {place} | {count - len(fits)} | {np.mean([fit.chi2 for fit in fits]):.1f} | {' | '.join(shown)} |")


def bins(count=300):
    """21 correlated levels in each of one or two volumes."""
    truth = {"mass": 2.8, "coupling": 6.0}
    columns = levels_in(("000/T1u", "001/A1", "001/E", "011/A1", "011/B1", "011/B2", "111/A1"), 3)
    boxes = [Box(L, 1, e_max=4.6) for L in (6.5, 7)]
    exact = [fitting.exact_data(box, rho(truth), columns) for box in boxes]
    factor = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(np.arange(21), np.arange(21))))

    def measured(own, size, resampling, rng):
        values = np.array(list(own.values())) * (1 + 0.003 * size**0.5 * rng.normal(size=(size, 21)) @ factor.T)
        return Samples.from_bins(dict(zip(own, values.T, strict=True)), resampling, seed=int(rng.integers(2**31)))

    print(f"{count} fits of 21 levels in each ensemble\n")
    print("| Bins | Pulls | Foretold | Inflated | p < 0.05 | Corrected p < 0.05 |\n|---|---|---|---|---|---|")
    cases = [((40,), "bootstrap"), ((64,), "jackknife"), ((40, 100), "jackknife"), ((400,), "jackknife")]
    for sizes, resampling in cases:
        rng = np.random.default_rng(0)

        def every(sizes=sizes, resampling=resampling, rng=rng):
            return [measured(own, size, resampling, rng) for own, size in zip(exact, sizes, strict=False)]

        analysis = Analysis(list(map(Ensemble, boxes, every())), truth, amplitude=rho, progress=False)
        pairs = []
        for _ in trange(count, leave=False, disable=None):
            own = analysis.with_samples(every())
            pairs.append((own.fit(), own.fit(errors="inflated")))
        plain, inflated = (np.std([pulls_of(pair[n], truth) for pair in pairs]) for n in (0, 1))
        rejected = np.mean([(fit.p_value < 0.05, fit.corrected_p_value < 0.05) for fit, _ in pairs], axis=0)
        print(
            f"| {resampling} of {' and '.join(map(str, sizes))} | {plain:.2f} | {pairs[0][0].noise_factor:.2f} | "
            f"{inflated:.2f} | {rejected[0]:.0%} | {rejected[1]:.0%} |"
        )


def weights(count=300):
    """An effective range against the same with two needless terms, for 18 correlated levels in each ensemble."""
    truth = {"c0": -1.7, "c1": 0.4, "c2": 0.0, "c3": 0.0}

    def model(p):
        return Amplitude({0: lambda e, q2: p["c0"] + q2 * (p["c1"] + q2 * (p["c2"] + q2 * p["c3"]))})

    columns = levels_in(("000/A1g", "001/A1", "011/A1", "111/A1", "002/A1", "012/A1"), 3)
    boxes = [Box(L, 1) for L in (9, 10)]
    exact = [fitting.exact_data(box, model(truth), columns) for box in boxes]
    factor = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(np.arange(18), np.arange(18))))

    def measured(sizes, resampling, rng):
        for own, size in zip(exact, sizes, strict=False):
            values = np.array(list(own.values())) + 2e-4 * size**0.5 * rng.normal(size=(size, 18)) @ factor.T
            yield Samples.from_bins(dict(zip(own, values.T, strict=True)), resampling, seed=int(rng.integers(2**31)))

    print(f"{count} comparisons of a true model with one of two more parameters; it is lost below a weight of 0.05\n")
    print("| Bins | Gain in χ² | Lost by χ² | Gain in χ²_eff | Lost by `compare` |\n|---|---|---|---|---|")
    for sizes, resampling in [((40,), "jackknife"), ((40,), "bootstrap"), ((30, 100), "jackknife")]:
        rng = np.random.default_rng(0)
        ensembles = list(map(Ensemble, boxes, measured(sizes, resampling, rng)))
        analysis = Analysis(ensembles, truth, amplitude=model, errors="linear", progress=False)
        gains = []
        for _ in trange(count, leave=False, disable=None):
            own = analysis.with_samples(list(measured(sizes, resampling, rng)))
            true, larger = own.fit(fixed=["c2", "c3"]), own.fit()
            aic = fitting.compare({"true": true, "larger": larger}).aic
            gains.append((true.chi2 - larger.chi2, aic["true"] - aic["larger"] + 4))
        cells = (f"{np.mean(own):.1f} | {np.mean(own - 4 > 2 * np.log(19)):.1%}" for own in np.transpose(gains))
        print(f"| {resampling} of {' and '.join(map(str, sizes))} | {' | '.join(cells)} |")


def flatte(p):
    k = PoleSum([p["mass"]], [[p["g0"], p["g1"]]], [[[p["c00"], p["c01"]], [p["c01"], p["c11"]]]])
    return Amplitude([Block([Wave(0), Wave(0, channel=1)], k=k)])


def search(count=100):
    """The least χ² is that of this search, of a fit from the truth, or of a second search around the truth."""
    boxes = [Box(L, channels=[Channel(1, 1.1), Channel(1.3, 1.4)], e_min=1.7, e_max=4.4) for L in (4.5, 5.5)]
    columns = levels_in(("000/A1g", "001/A1"), 5)
    start = {"mass": 2.8, "g0": 1.0, "g1": 1.0, "c00": 0.0, "c01": 0.0, "c11": 0.0}
    found = np.zeros(2, int)
    seconds = []
    for seed in trange(count, leave=False, disable=None):
        rng = np.random.default_rng(seed)
        draws = rng.uniform(2.4, 3.2), *rng.uniform(0.3, 1.5, 2), *rng.uniform(-0.5, 0.5, 3)
        truth = dict(zip(start, draws, strict=True))
        ensembles = [Ensemble(box, drawn(fitting.exact_data(box, flatte(truth), columns), rng)) for box in boxes]
        chi2 = []
        for first, starts in ((start, 1), (start, 64), (truth, 1), (truth, 32)):
            begun = time.perf_counter()
            try:
                analysis = Analysis(ensembles, first, amplitude=flatte, progress=False)
                chi2.append(analysis.fit(starts=starts, errors="linear").chi2)
            except ValueError:
                chi2.append(np.inf)
            seconds += [time.perf_counter() - begun] * (starts == 64)
        found += np.array(chi2[:2]) < min(chi2) + 0.05
        if not chi2[1] < min(chi2) + 0.05:
            print(f"seed {seed}: the search has χ² = {chi2[1]:.2f}, and the least is {min(chi2):.2f}")
    print(
        f"Of {count} random two-channel truths, with 20 levels and 6 parameters, a plain fit finds the least χ² for "
        f"{found[0]}, and a search from 64 starts for {found[1]}, in {np.median(seconds):.1f} s each."
    )


def ddbar(count=3):
    tables = tomllib.loads((ROOT / "docs/examples/ddbar.toml").read_text(encoding="utf-8"))
    for ensemble in tables["ensemble"]:
        ensemble["file"] = Path(os.environ["JAXFF_TEST_DATA"]) / "ddbar/fit.xml"
    analysis = jaxff.io.load_analysis(tables, progress=False)
    for seed in range(count):
        begun = time.perf_counter()
        result = analysis.fit(starts=64, seed=seed, errors="linear")
        minima = ", ".join(f"{own.chi2:.2f} ({own.count})" for own in result.minima[:6])
        print(f"DD̄, seed {seed}, {time.perf_counter() - begun:.0f} s: χ² = {minima}")


def large(count=2):
    """ππ, KK̄ and ηη in S and D waves, from masses that are off by 2 %, couplings by up to 2, and no background."""
    truth = coupled.LARGE
    model = coupled.three_channels
    boxes = coupled.boxes(3)
    columns = coupled.LARGE_LEVELS
    exact = [fitting.exact_data(box, model(truth), columns) for box in boxes]
    for seed in range(count):
        rng = np.random.default_rng(seed)
        ensembles = [Ensemble(box, drawn(own, rng)) for box, own in zip(boxes, exact, strict=True)]
        factors = {"m": lambda: rng.choice([0.98, 1.02]), "g": lambda: 2 ** rng.uniform(-1, 1), "c": lambda: 0}  # noqa: B023
        start = {name: x * factors[name[0]]() for name, x in truth.items()}
        for label, first, starts in (("the truth", truth, 1), ("a plain start", start, 1), ("a search", start, 64)):
            begun = time.perf_counter()
            try:
                result = Analysis(ensembles, first, amplitude=model, progress=False).fit(starts=starts, errors="linear")
                outcome = f"χ² = {result.chi2:.2f}/{result.dof}, reached {result.minima[0].count} times"
            except ValueError as error:
                outcome = f"refused ({str(error)[:40]}…)"
            print(f"seed {seed}, from {label}, {time.perf_counter() - begun:.0f} s: {outcome}", flush=True)


TIMED = """
import sys, time, warnings, jaxff
warnings.simplefilter("ignore")
begun = time.perf_counter()
analysis = jaxff.io.load_analysis(sys.argv[1])
analysis.fit()
first = time.perf_counter()
for _ in range(5):
    analysis.with_samples([ensemble.samples for ensemble in analysis.ensembles]).fit()
print(first - begun, (time.perf_counter() - first) / 5)
"""


def cost(count=1):
    """The README's form-factor example, each time in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path = jaxff.examples.write("rho-form-factors", folder)
        text = path.read_text(encoding="utf-8").replace('"breit-wigner"', '"breit-wigner:mass=2.7,coupling=5"')
        seconds = {}
        for place in ("model", "measured"):
            path.write_text(f'elements_at = "{place}"\n{text}', encoding="utf-8")
            runs = [subprocess.check_output([sys.executable, "-c", TIMED, path]).split() for _ in range(count)]
            seconds[place] = np.array(runs, float).min(axis=0)
    first, again = seconds["model"] / seconds["measured"]
    print(f"A joint fit at the model's levels over one at measured energies: {first:.2f} at first, {again:.2f} again")


STUDIES = {study.__name__: study for study in (elements, bins, weights, search, ddbar, large, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"default: all of {', '.join(STUDIES)}")
    parser.add_argument("--count", type=int, help="fits or seeds in each")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}")
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in options.studies or [name for name in STUDIES if name != "ddbar" or "JAXFF_TEST_DATA" in os.environ]:
        STUDIES[name](*[options.count] * bool(options.count))
        print(flush=True)
