import contextlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
METRIC = np.array([1.0, -1.0, -1.0, -1.0])
REST, Z = (0, 0, 0), (0, 0, 1)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def array(stored):
    return (np.array(stored["re"]) + 1j * np.array(stored["im"])).reshape(stored["shape"])


def lattice_data(name):
    """Other groups' lattice data, which we may not redistribute."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the lattice data {name} are not ours to redistribute and are not present")
    return path


def g_error(value, exact, mass=1.0, rank=0):
    """The error measure that `tol` refers to, for one pair of energies."""
    return np.abs(value - exact).max() / max(np.abs(exact).max(), mass ** (rank - 2) / (16 * np.pi**2))


def approx(expected, **tolerances):
    return pytest.approx(np.asarray(expected)[()], **tolerances)


def relative(value, exact):
    return np.abs(np.asarray(value) - np.asarray(exact)).max() / np.abs(exact).max()


def total_momentum(e, d, L):
    p = 2 * np.pi / L * np.array(d)
    return np.r_[np.sqrt(e**2 + p @ p), p]


def centred(samples, truth):
    """The same scatter around the true values."""
    return samples.assign({name: samples[name] - samples[name][0] + truth[name] for name in truth})


def difference(function, x, h=1e-4):
    """A fourth-order central difference."""
    return (8 * (function(x + h) - function(x - h)) - (function(x + 2 * h) - function(x - 2 * h))) / (12 * h)


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled meanwhile."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
