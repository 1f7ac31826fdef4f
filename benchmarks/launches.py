"""Count what a GPU would wait for: calls of programs, transfers, and the kernels of each program on an NVIDIA A100.

These are counts, not timings. For the kernels it compiles for that card, without one. That needs XLA's CUDA plugin of
your JAX's version, and CUDA's ptxas and libdevice:

    pip install jax-cuda13-pjrt nvidia-cuda-nvcc
    python benchmarks/launches.py [--workspace MEGABYTES]
"""

import argparse
import importlib.util
import os
import re
import tempfile
from typing import NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"  # tables are still made here
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"  # that would need the card

import again  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import spectra  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from timing import BOX, FRAMES, energies  # noqa: E402

import jaxff  # noqa: E402
from jaxff import fitting  # noqa: E402
from jaxff._runtime.batching import outline_of  # noqa: E402
from jaxff._runtime.devices import accelerator_entries  # noqa: E402
from jaxff._runtime.programs import Program  # noqa: E402
from jaxff._runtime.pytrees import Packed  # noqa: E402

MEMORY = 40 * 2**30
A100 = f"""
gpu_device_info {{
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41  cuda_compute_capability {{ major: 8 }}
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  l2_cache_size: 41943040  memory_bandwidth: 1555000000000  device_memory_size: {MEMORY}
}}
platform_name: "CUDA"  device_description_str: "A100"
"""
FREE = "parameter constant tuple get-tuple-element bitcast partition-id replica-id opt-barrier after-all".split()


def a100():
    if not importlib.util.find_spec("jax_plugins"):
        return None
    return topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]


class Launches(NamedTuple):
    fixed: int
    each_turn: int  # of the loops whose length is known only at run time


def count(hlo):
    """Kernels, library calls and copies in an optimised program. Loops count as often as they run."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))

    def within(name):
        fixed = each_turn = 0
        for line in bodies[name].splitlines():
            kind = re.search(r"[\]}\)] ([a-z][a-z-]*)\(", line)[1]
            if kind in FREE or kind.endswith("-done"):
                continue
            if kind not in ("while", "call", "conditional"):
                fixed += 1
                continue
            called = re.findall(
                r"%([\w.-]+)", " ".join(re.findall(r"(?:condition|body|to_apply|computations?)=(\{.*?\}|\S+)", line))
            )
            inner = [within(own) for own in called]
            once = max(inner) if kind == "conditional" else Launches(*map(sum, zip(*inner, strict=True)))
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if kind == "while" and not turns:
                each_turn += sum(once)
            else:
                fixed += once.fixed * (int(turns[1]) if turns else 1)
                each_turn += once.each_turn
        return Launches(fixed, each_turn)

    return within(re.search(r"^ENTRY %(\S+)", hlo, re.MULTILINE)[1])


class Call(NamedTuple):
    program: Program
    arguments: tuple
    keywords: dict
    uploads: int
    size: int  # the bytes of those, and of the results that go back to the host


def fetched(arguments, result):
    """A fit's problems travel in pieces. One that is not used stays on the device, and so do its answers."""
    if not (isinstance(result, list) and all(isinstance(piece, Packed) for piece in result)):
        return result
    return [
        answers for piece, answers in zip(arguments[1], result, strict=True) if isinstance(piece.numbers, np.ndarray)
    ]


def calls_of(work):
    """Those of a second run, which finds its tables made."""
    work()
    found = []
    plain = Program.__call__

    def recorded(program, *arguments, **keywords):
        leaves = jax.tree.leaves((arguments, keywords))
        uploads = [x for x in leaves if isinstance(x, np.ndarray | np.generic)]
        result = plain(program, *arguments, **keywords)
        size = sum(getattr(x, "nbytes", 0) for x in (*uploads, *jax.tree.leaves(fetched(arguments, result))))
        found.append(Call(program, arguments, keywords, len(uploads), size))
        return result

    with mock.patch.object(Program, "__call__", recorded):
        work()
    return found


def kernels(device, calls):
    """Summed over the calls, with one turn of each loop whose length is known only at run time."""
    there = jax.sharding.SingleDeviceSharding(device)

    def outline(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) if hasattr(x, "dtype") else x

    known = {}
    total = 0
    for program, arguments, keywords, *_ in calls:
        key = program, outline_of((arguments, keywords))
        if key not in known:
            arguments, keywords = jax.tree.map(outline, (arguments, keywords))
            known[key] = sum(count(program._nested.lower(*arguments, **keywords).compile().as_text()))
        total += known[key]
    return total


def fit_of_levels():
    ensemble = fitting.Ensemble(spectra.RHO_BOX, spectra.rho_samples(None))
    amplitude = lambda p: jaxff.Amplitude({1: jaxff.BreitWigner(**p)})  # noqa: E731
    return fitting.Analysis(ensemble, {"mass": 0.38, "coupling": 6.0}, amplitude=amplitude).fit


def joint_fit():
    with tempfile.TemporaryDirectory() as folder:
        return jaxff.io.load_analysis(jaxff.examples.write("rho-form-factors", folder), progress=False).fit


def element_with_spin():
    box = jaxff.Box(25, channels=[jaxff.Channel(1, 1, spins=(0.5, 0.5))], e_min=1.98, e_max=2.1)
    triplet = jaxff.Amplitude([jaxff.Block([jaxff.Wave(0, spin=1)], k_inverse=jaxff.EffectiveRange(-12.0, 4.0))])
    photon = jaxff.VectorCurrent(jaxff.Dirac(f1=1.0, f2=1.79), jaxff.Dirac(f2=-1.91))
    w_df = jaxff.OnShell(box, triplet, photon, jaxff.Multipoles(conserved=True))
    states = jaxff.State(2.02, "001", "E"), jaxff.State(2.01, "000", "T1g")
    return lambda: jaxff.matrix_element(box, triplet, photon, w_df, *states, strict=False)


def jobs():
    rho = jaxff.Amplitude({1: jaxff.BreitWigner(2.8, 6.0)})
    for name, n in (("Scalar 200 × 200 map", 0), ("Map of 64 components", 1)):
        yield name, lambda n=n: jaxff.g_grid(BOX, energies(200), energies(200), *FRAMES, lmax=n, rank=n)
    yield "100,000 `luscher_zeta` to l = 2", lambda: jaxff.luscher_zeta(BOX, energies(100_000), FRAMES[0], lmax=2)
    yield "`levels`", lambda: jaxff.levels(BOX, rho, "001", "A1")
    yield "`matrix_element` of a ρ", again.element
    yield "`matrix_element` of two nucleons", element_with_spin()
    yield "A whole fit of 18 levels, with 1500 refits", fit_of_levels()
    yield "The tutorial's joint fit, with 200 refits", joint_fit()


if __name__ == "__main__":
    default = accelerator_entries(MEMORY * 3 // 4) * 16 / 2**20  # JAX takes three quarters of a card
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--workspace", type=float, default=default, help=f"default: {default:g}, as on that card")
    options = parser.parse_args()
    print(f"JAX {jax.__version__}, workspace {options.workspace:g} MB\n")
    print("| Work | Program calls | Uploads | MB up and down | Kernels |\n|---|---|---|---|---|")
    device = a100()
    with jaxff.workspace(options.workspace):
        for name, work in jobs():
            calls = calls_of(work)
            launched = kernels(device, calls) if device else "needs the plugin"
            uploads, size = sum(call.uploads for call in calls), sum(call.size for call in calls)
            print(f"| {name} | {len(calls)} | {uploads} | {size / 1e6:.2g} | {launched} |", flush=True)
