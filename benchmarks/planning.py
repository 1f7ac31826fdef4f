"""How long forecasts take, and whether they are the scatter of real fits: python benchmarks/planning.py [EXPERIMENTS]

Each experiment draws new data for a ρ, with 0.3 % errors on the levels and 3 % of the charge on the elements, and fits
them with the covariance of its own samples.
"""

import sys
import warnings

import jax
import numpy as np
from timing import machine, once

import jaxff
from jaxff import fitting

TRUE = {"mass": 2.8, "coupling": 6.0, "T": -0.001, "M": 0.05, "Q": 0.002}
PHOTON = jaxff.VectorCurrent(jaxff.Monopole(2.8))
BOX = jaxff.Box(4.5, 1)


def amplitude(p):
    return jaxff.Amplitude({1: jaxff.BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return jaxff.Smooth({f"PP:{name}": p[name] for name in "TMQ"}, conserved=True)


def w_df(box, p):
    return jaxff.OnShell(box, amplitude(p), PHOTON, smooth(p))


def squared_radius(p):
    pole = jaxff.find_pole(BOX, amplitude(p), 1, guess=2.8 - 0.1j, sheet=2)
    return jaxff.radii(w_df(BOX, p), pole)["charge"].real


def exact(box, headings):
    return fitting.exact_data(box, amplitude(TRUE), headings, PHOTON, w_df(box, TRUE))


def noisy(box, values, **options):
    return fitting.add_noise(values, energy_noise=0.003, errors=0.03 / box.L**3, **options)


def analysis_of(box, samples):
    ensemble = fitting.Ensemble(box, samples, current=PHOTON)
    return fitting.Analysis(ensemble, TRUE, amplitude=amplitude, smooth=smooth, errors="linear", progress=False)


def times(headings):
    """Each time includes making the `Analysis`, but not the synthetic data."""

    def timed(title, work):
        print(f"{title:<36}{once(lambda: work().error):8.3f} s", flush=True)

    def anew(title, box, headings, **options):
        samples = noisy(box, exact(box, headings), **options)
        timed(title, lambda: fitting.forecast(analysis_of(box, samples), squared_radius))

    anew("the first forecast", BOX, headings)
    values = exact(BOX, headings)
    analysis = analysis_of(BOX, noisy(BOX, values))
    planned = fitting.forecast(analysis, squared_radius)
    timed("without a frame", lambda: planned.without("011"))
    timed("with scaled errors", lambda: planned.scaled({"levels": 2}))
    print(f"{'every ranking, as JSON':<36}{once(lambda: len(jaxff.io.to_json(planned))):8.3f} s")
    other = noisy(BOX, values, seed=1)
    timed("with_samples", lambda: fitting.forecast(analysis.with_samples(other), squared_radius))
    anew("an Analysis of other errors", BOX, headings, correlation=0.0)
    for L in (4.7, 5.0, 6.0):
        anew(f"an Analysis of L = {L}", jaxff.Box(L, 1), headings)
    anew("an Analysis of fewer elements", BOX, headings[1:])
    anew("an Analysis of fewer levels", BOX, [heading for heading in headings if "011" not in heading])


def scatter(headings, experiments, samples):
    """The scatter of fits over the root mean square of their forecasts, and over that of the errors that they state."""
    values = exact(BOX, headings)
    analysis = analysis_of(BOX, noisy(BOX, values, samples=samples))
    gradient = jax.jacfwd(squared_radius)(TRUE)
    fitted, stated, forecast = [], [], []
    for seed in range(experiments):
        experiment = analysis.with_samples(noisy(BOX, values, samples=samples, seed=seed))
        result = experiment.fit()
        fitted.append([*(result[name].value for name in TRUE), squared_radius(result.parameters)])
        stated.append([result[name].error for name in TRUE])
        planned = fitting.forecast(experiment, lambda p: sum(gradient[name] * p[name] for name in TRUE))
        forecast.append([*(planned.parameters[name].error for name in TRUE), planned.error])

    spread = np.std(fitted, axis=0, ddof=1)
    print(f"\n{experiments} fits of {len(values)} data with {samples} samples; ± {(2 * experiments) ** -0.5:.2f}")
    print(f"{'':<18}", *(f"{name:>8}" for name in (*TRUE, "<r^2>")))
    for title, errors in (("scatter/forecast", forecast), ("scatter/stated", stated)):
        typical = np.sqrt(np.mean(np.square(errors), axis=0))
        print(f"{title:<18}", *(f"{ratio:8.2f}" for ratio in spread[: len(typical)] / typical), flush=True)


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore"
    )  # A few of so many fits are poor by chance, and some covariances are meant to be noisy.
    print(machine())
    frames = ["000", "001", "011"]
    listed = fitting.independent_elements(BOX, amplitude(TRUE), PHOTON, frames, 2.9, initial=["000"], conserved=True)
    times(listed)
    for count in (500, 60):
        scatter(listed, int(sys.argv[1]) if len(sys.argv) > 1 else 400, count)
