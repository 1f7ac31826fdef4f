"""Calls from several threads, or on several CPU devices, finish with the results of one. A hang ends in a time-out."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, approx, difference, environment_with_cache

from jaxff._geometry import lapack

pytestmark = pytest.mark.slow

THREE_CHANNELS = """
import os
if hasattr(os, "sched_setaffinity"):  # The process hung when as many calls ran as there are cores.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, jaxff
from jaxff.fitting import Analysis, Ensemble, add_noise, exact_data

box = jaxff.Box(5, channels=[jaxff.Channel(m, identical=True) for m in (1.0, 1.2, 1.3)])
waves = [jaxff.Wave(0, channel=n) for n in range(3)]
def model(p):
    return jaxff.Amplitude([jaxff.Block(waves, k=jaxff.PoleSum([p["m"]], [[p["g"], 0.5, 0.3]], [0.05 * np.eye(3)]))])
truth = {"g": 0.8, "m": 2.7}
exact = exact_data(box, model(truth), [f"000/A1g/{n}" for n in range(4)])
data = Ensemble(box, add_noise(exact, energy_noise=0.001, samples=1500))

def work(devices=None):
    refits = Analysis(data, truth, amplitude=model, devices=devices).fit().samples
    return np.r_[refits.ravel(), jaxff.levels(box, model(truth), "000", "A1g")]

with ThreadPoolExecutor(3) as pool:  # They start with nothing compiled.
    found = [future.result() for future in [pool.submit(work) for _ in range(6)]]
for own in [*found, work("all")]:
    np.testing.assert_allclose(own, work(), rtol=1e-8)
"""


def test_a_fit_of_three_channels_in_threads_and_on_two_devices():
    environment = environment_with_cache() | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(
        [sys.executable, "-c", THREE_CHANNELS], env=environment, capture_output=True, text=True, timeout=400
    )
    assert run.returncode == 0, run.stderr


def test_only_one_file_calls_lapack():
    calls = re.compile(r"(jnp|lax|jax\.scipy)\.linalg\.(?!norm)")
    callers = {path.name for path in (ROOT / "jaxff").rglob("*.py") if calls.search(path.read_text(encoding="utf-8"))}
    assert callers == {"lapack.py"}


@pytest.mark.parametrize("may_hang", [False, True])
def test_the_factorisations_and_their_derivatives_against_numpy(monkeypatch, may_hang):
    """Under vmap too, which multiplies the size of a batch."""
    monkeypatch.setattr(lapack, "_may_hang", lambda: may_hang)
    a, b = np.random.default_rng(0).normal(size=(2, 3, 101, 6, 6)) + 3 * np.eye(6)
    hermitian = a + a.swapaxes(2, 3)

    def all_of(a, b, hermitian):
        factorised = lapack.eigensystem(hermitian)[0], lapack.singular_values(a)
        return *factorised, lapack.inverse(a), lapack.solve(a, b), lapack.determinant(a)

    of_numpy = np.linalg.eigvalsh(hermitian), np.linalg.svdvals(a), np.linalg.inv(a), np.linalg.solve(a, b)
    compiled = jax.jit(jax.vmap(all_of))
    for found, expected in zip(compiled(a, b, hermitian), [*of_numpy, np.linalg.det(a)], strict=True):
        assert found == approx(expected, rel=1e-8, abs=1e-9)
    if may_hang and jax.default_backend() == "cpu":
        calls = [line for line in compiled.lower(a, b, hermitian).as_text().splitlines() if "@lapack" in line]
        batches = [np.prod(list(map(int, re.findall(r"tensor<([\dx]+)x6x6x", line)[0].split("x")))) for line in calls]
        assert calls and max(batches) * 10 * 6**3 < 200_000

    def total(t):
        moved = a[0, :2] + t * b[0, :2]
        return jnp.sum(lapack.inverse(moved) + lapack.solve(moved, t * moved**2)) + lapack.determinant(moved).sum()

    slope, curvature = jax.jit(jax.grad(total)), jax.jit(jax.grad(jax.grad(total)))
    assert slope(0.1) == approx(difference(jax.jit(total), 0.1), rel=1e-7)
    assert curvature(0.1) == approx(difference(slope, 0.1), rel=1e-7)


def test_a_singular_matrix_has_a_determinant_with_a_slope():
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]

    def determinant(t):
        return lapack.determinant(vectors @ jnp.diag(jnp.array([t, 1.0, 2.0, 3.0, 4.0])) @ vectors.T)

    assert jax.jit(jax.value_and_grad(determinant))(0.0) == approx((0, 24), abs=1e-12)
