"""The waits of a differentiable fit, in one process. `waiting.py gradients` runs it, beside an earlier commit if asked.

    python benchmarks/gradients.py ANALYSIS.toml {gradient,fit,nuts}

It prints seconds as JSON. They count from the reading of the file, and so include the tables.
"""

import json
import sys
import time
import warnings

import jax
import numpy as np

import jaxff


def timed(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def gradient(path):
    def first():
        nonlocal slope, x
        analysis = jaxff.io.load_analysis(path, progress=False)
        slope = jax.jit(jax.grad(analysis.log_density()))
        x = analysis._start
        return slope(x)

    slope = x = None
    seconds = timed(first)
    further = np.median([timed(lambda n=n: slope(x * (1 + 1e-6 * n))) for n in range(50)])
    return {"The first gradient of χ², with its tables": seconds, "Each further one": further}


def fit(path):
    start = time.perf_counter()
    analysis = jaxff.io.load_analysis(path, progress=False)
    analysis.fit()
    first = time.perf_counter() - start
    return {"The first fit with its refits": first, "The same again": min(timed(analysis.fit) for _ in range(3))}


def nuts(path):
    """As in the manual, after a fit."""
    import blackjax

    analysis = jaxff.io.load_analysis(path, progress=False)
    result = analysis.fit()
    start = time.perf_counter()
    sampler = blackjax.nuts(analysis.predictor(at=result.parameters).log_density, 0.7, result.covariance)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 1000)
    draws = np.asarray(jax.jit(lambda x: jax.lax.scan(step, sampler.init(x), keys)[1])(result.values))
    seconds = time.perf_counter() - start
    errors = np.sqrt(np.diag(result.covariance))
    shifts, widths = (draws.mean(axis=0) - result.values) / errors, draws.std(axis=0) / errors
    agreement = f"means within {abs(shifts).max():.2f} errors of the refits, widths {widths.round(2).tolist()}"
    return {f"1000 draws by NUTS, with tables and compilation ({agreement})": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    print(json.dumps({"gradient": gradient, "fit": fit, "nuts": nuts}[sys.argv[2]](sys.argv[1])))
