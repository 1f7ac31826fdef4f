"""Several devices and several processes give what one gives, and nothing is tied to the CPU."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REST, Z, relative

import jaxff
from jaxff import Amplitude, Box, State, decomposition, fitting, loops

pytestmark = pytest.mark.slow

BOX = Box(6, 1)
ON_TWO_DEVICES = """
import jax, numpy as np, jaxff
from jaxff.fitting import Analysis, Ensemble, add_noise
box, e, frames = jaxff.Box(6, 1), np.linspace(1.8, 3.5, 7), ((0, 0, 1), (0, 0, 0))
for function in (jaxff.g_grid, jaxff.g_function):
    many = function(box, e, e[::-1], *frames, devices="all")
    assert len(many.sharding.device_set) == 2
    np.testing.assert_allclose(many, function(box, e, e[::-1], *frames), rtol=1e-11)
sample = jax.vmap(lambda m, e: jaxff.f_function(box.replace(m1=m), e, frames[0]).real)
masses = np.linspace(0.99, 1.01, 7)
np.testing.assert_allclose(jaxff.spread(sample)(masses, e), sample(masses, e), rtol=1e-11)
slopes = [jax.grad(lambda e: jaxff.g_grid(box, e, e, *frames, devices=n).real.sum())(e) for n in (2, None)]
np.testing.assert_allclose(*slopes, rtol=1e-10)
data = Ensemble(box, add_noise({"000/A1g/0": 2.02, "000/A1g/1": 2.96}, samples=71))
model = lambda p: jaxff.Amplitude({0: jaxff.EffectiveRange(p["a"])})
fits = [Analysis(data, {"a": -0.3}, amplitude=model, devices=n).fit().samples for n in ("all", None)]
np.testing.assert_allclose(*fits, rtol=1e-9)

# Matrix elements are prepared on all devices too.
current = jaxff.ScalarCurrent(jaxff.Monopole(2.5))
data = Ensemble(box, add_noise({"000/A1g/0": 2.02, "000/A1g/0<J>000/A1g/0": 0.002}, samples=71), current=current)
given = {"amplitude": model({"a": -0.3}), "w_df": lambda p, *_: p["w"] * np.ones((1, 1))}
analyses = [Analysis(data, {"w": 1.0}, **given, devices=n) for n in ("all", None)]
np.testing.assert_allclose(*(analysis.fit().samples for analysis in analyses), rtol=1e-8)
(group,), samples = analyses[0]._terms.entries[0].term.layout.groups, jaxff._data.ensemble.samples_of(data)
prepared = jaxff.fitting._terms.elements.prepared(group, data, samples, tuple(jax.devices()))
assert len(prepared.loop.sharding.device_set) == 2

# A user's mesh does not get in the way, nor into the tables that are kept.
other = jaxff.Box(5, 1)
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    under_mesh = jaxff.spread(sample)(masses, e), jaxff.g_grid(other, e, e, *frames, devices="all")
np.testing.assert_allclose(under_mesh[0], sample(masses, e), rtol=1e-11)

# A result lies where its input was put.
second = jax.devices()[1]
put = lambda x: jax.device_put(x, second)
placed = [
    jaxff.g_grid(other, put(e), e, *frames),
    jaxff.triangle(put(5.0), 6, 1, 1, 1),
    jaxff.levels(box, put(model({"a": -0.3})), "000", "A1g"),
    jaxff.phase_shift(put(box), 2.5, "000", "A1g", 0),
]
assert all(result.devices() == {second} for result in placed)
np.testing.assert_allclose(under_mesh[1], placed[0], rtol=1e-11)
"""


def environment(devices):
    return os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAXFF_NO_CACHE": "1",
        "XLA_FLAGS": "",
    }


def test_two_devices():
    run = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES], env=environment(2), capture_output=True, text=True, timeout=400
    )
    assert run.returncode == 0, run.stderr


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "jaxff", "map", "--points", "9", "--e-i", "2.1", "3", "--distributed"]
    processes = [
        subprocess.Popen(
            [*command, f"{address},2,{n}"], cwd=tmp_path, env=environment(1), stdout=subprocess.PIPE, text=True
        )
        for n in range(2)
    ]
    try:
        printed = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0] and ["wrote" in out for out in printed] == [
        True,
        False,
    ]
    saved = jaxff.io.load_map(tmp_path / "map.npz")
    assert relative(saved.G, jaxff.g_grid(*saved[:5])) < 1e-11


def model(x):
    return Amplitude({0: lambda e, q2: x / 5 + q2, 1: jaxff.BreitWigner(x, 6.0)})


COUPLED = Box(6, channels=[jaxff.Channel(m, spins=(0, 0.5)) for m in (1, 1.5)])


def coupled(x):
    waves = [jaxff.Wave(1, j=1.5, spin=0.5, channel=n) for n in (0, 1)]
    return Amplitude([jaxff.Block(waves, k=jaxff.PoleSum([x], [[1, 0.5]]), convention="chew-mandelstam")])


def on_shell(box, x):
    return jaxff.OnShell(
        box, model(x), jaxff.VectorCurrent(jaxff.Monopole(x)), jaxff.Smooth({"PP:M": x}, conserved=True)
    )


def transition(function, box, x, middle):
    return function(box, model(x), on_shell(box, x).current, middle, State(x, Z, "E"), State(x, REST, "A1g"))


def pole(box, x):
    return fitting.find_pole(box, model(x), 1, x - 0.1j, sheet=2)


KERNELS = {
    "g_function": lambda box, x: jaxff.g_function(box, x, 2.5, Z, (0, 1, 0), lmax=1, rank=1),
    "g_grid": lambda box, x: jaxff.g_grid(box, x + jnp.zeros(200), np.full(200, 2.5), Z, REST, rank=1),
    "f_function": lambda box, x: [
        jaxff.f_function(Box(6, 1, scheme=s).replace(m1=box.m1), x, Z, lmax=1) for s in ("kss", "covariant")
    ],
    "zeta functions": lambda box, x: (jaxff.luscher_zeta(box, x, Z, lmax=2), jaxff.z_function(box, x, Z, n=2)),
    "loops": lambda box, x: (
        jaxff.triangle(x, 5, 1, box.m1, 1),
        loops.triangle_coefficients(x, 5, 1, box.m1, 1, rank=2, subtractions=1),
        loops.singular_energy(x, [0, 0, 1], [0, 0, 0], box.m1, 1),
        loops.landau(x, 5, 1, 1, 1) + loops.step(x, 5, 1) + loops.critical_point(x, 5, 1, 1, 1)[0],
    ),
    "decomposition": lambda box, x: (
        decomposition.g_from_zeta(box, x, Z, rank=1),
        decomposition.g_from_split(box, x, 2.5, Z, REST, alpha_bar=0.01),
        decomposition.z_cutoff(box, x, Z, alpha=0.1, n=2) + decomposition.xi(x, 0.1),
        decomposition.c_coefficients([0, 0, 0.3], x, 1, rank=1),
        decomposition.m_tensor([x, 0, 0, 1], [3, 0, 0, 0], 1, 1, 1, 0),
    ),
    "levels": lambda box, x: jaxff.levels(box, model(x), Z, "A1", size=4),
    "spin and channels": lambda box, x: (
        jaxff.levels(COUPLED, coupled(x), Z, "G1", size=4),
        jaxff.residue(COUPLED, coupled(x), State(x, Z, "G1")),
        fitting.find_pole(COUPLED, coupled(x), coupled(x).partial_waves[0], x, signs=(-1, 1)),
    ),
    "phases": lambda box, x: (
        jaxff.box_matrix(box, x, Z, "A1", lmax=1),
        jaxff.phase_shift(box, x, Z, "E", 1) + jaxff.pseudo_phase(box, x, Z, "E", 1),
    ),
    "residues": lambda box, x: (
        jaxff.residue(box, model(x), State(x, Z, "A1")),
        jaxff.lellouch_luscher(box, model(x), State(x, Z, "E")),
    ),
    "matrix elements": lambda box, x: (
        transition(jaxff.matrix_element, box, x, on_shell(box, x)),
        transition(jaxff.extract, box, x, np.ones(4)),
    ),
    "full_amplitude": lambda box, x: jaxff.full_amplitude(
        box,
        model(x),
        jaxff.ScalarCurrent(jaxff.Dipole(x)),
        lambda *_: np.eye(4),
        [x, 0, 0, 0],
        [3, 0, 0, 1],
        [0, 0, 1],
        [1, 0, 0],
    ),
    "form factors": lambda box, x: fitting.form_factors(on_shell(box, x), pole(box, x), x),
}


def not_for_a_gpu(function, *arguments, platform="cuda"):
    """The calls to code outside XLA in the lowered program, but for those to CUDA's own libraries."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    return {name for name in targets if not re.match("cu(solver|blas|_)|mhlo.topk|Sharding", name)}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_and_their_gradients_lower_for_cuda(name):
    def total(box, x):
        return sum(jnp.sum(jnp.real(leaf)) for leaf in jax.tree.leaves(KERNELS[name](box, x)))

    assert not not_for_a_gpu(jax.value_and_grad(total, (0, 1)), BOX, 2.8)


def test_that_search_finds_what_is_tied_to_the_cpu():
    matrix = np.eye(3)
    assert not not_for_a_gpu(jnp.linalg.eigh, matrix)
    assert any("lapack" in name for name in not_for_a_gpu(jnp.linalg.eigh, matrix, platform="cpu"))
    assert not_for_a_gpu(jax.ffi.ffi_call("lapack_dpotrf_ffi", jax.ShapeDtypeStruct((3, 3), float)), matrix)
    assert not_for_a_gpu(lambda x: jax.pure_callback(np.sin, x, x), matrix, platform="cpu")
