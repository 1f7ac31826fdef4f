import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
METRIC = np.array([1.0, -1.0, -1.0, -1.0])
INPUTS = ROOT / "tests" / "inputs"
REST, Z = (0, 0, 0), (0, 0, 1)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def array(stored):
    return (np.array(stored["re"]) + 1j * np.array(stored["im"])).reshape(stored["shape"])


def lattice_data(name):
    """Other groups' lattice data, which we may not redistribute. JAXFF_TEST_DATA names their folder."""
    path = Path(os.environ.get("JAXFF_TEST_DATA") or ROOT.parent / "shared" / "data").expanduser().absolute() / name
    if not path.exists():
        pytest.skip(f"the lattice data {name} are not ours to redistribute, and are not in the folder JAXFF_TEST_DATA")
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


def run_limited(kind, gigabytes, code):
    """Python code in a process of its own, under `ulimit -d` ("DATA") or `ulimit -v` ("AS")."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces these limits")
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_{kind}, ({int(gigabytes * 2**30)},) * 2)\n"
    environment = os.environ | {"JAXFF_NO_CACHE": "1"}
    return subprocess.run([sys.executable, "-c", limit + code], capture_output=True, text=True, env=environment)


def environment_with_cache():
    """For a process that is to find the compiled code of the tests, and to add its own."""
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or ""}
    return os.environ | cache | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
