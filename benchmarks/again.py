"""Single values, called again and again with new numbers. Prints the least of five medians, in seconds, as JSON."""

import json

import jax
import numpy as np
from timing import BOX, FRAMES, RNG, once

import jaxff

compilations = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))


def ready(mass):
    return jaxff.BreitWigner(mass, 6.0), jaxff.Monopole(mass)


def own(mass):
    return (lambda e, q2: np.pi * e * (mass**2 - e * e) / 6), (lambda Q2: 1 / (1 + Q2 / mass**2))


def element(final=("001", "A1"), initial=("000", "T1u"), models=ready):
    mass, e_f, e_i = RNG.uniform(2.7, 2.9, 3).tolist()
    wave, form_factor = models(mass)
    rho, photon = jaxff.Amplitude({1: wave}), jaxff.VectorCurrent(form_factor)
    w_df = jaxff.OnShell(BOX, rho, photon, jaxff.Smooth({"PP:M": mass / 50}, conserved=True))
    states = jaxff.State(e_f, *final), jaxff.State(e_i, *initial)
    return jaxff.matrix_element(BOX, rho, photon, w_df, *states, strict=False)


CALLS = {
    "`g_function`": (lambda: jaxff.g_function(BOX, RNG.uniform(2, 3), RNG.uniform(2, 3), *FRAMES), 1000),
    "`luscher_zeta`": (lambda: jaxff.luscher_zeta(BOX, RNG.uniform(2, 3), FRAMES[0]), 1000),
    "`matrix_element`": (element, 10),
    "The same with two new lambdas": (lambda: element(models=own), 3),
}


def median(work, count):
    return np.median([once(work) for _ in range(count)])


if __name__ == "__main__":
    rounds = [{name: median(*call) for name, call in CALLS.items()} for _ in range(5)]  # the machine's speed drifts
    seconds = {name: min(found[name] for found in rounds) for name in CALLS}
    compilations.clear()
    elsewhere = once(lambda: element(("111", "E"), ("011", "B1")))
    count = compilations.count("/jax/core/compile/backend_compile_duration")
    print(json.dumps({"seconds": seconds, "elsewhere": [elsewhere, count]}))
