"""Compile the hot paths for an NVIDIA A100, without one, and count the kernels that a call would launch.

These are counts, not timings. It needs XLA's CUDA plugin of your JAX's version, and CUDA's ptxas and libdevice:

    pip install jax-cuda13-pjrt nvidia-cuda-nvcc
    python benchmarks/launches.py [--workspace MEGABYTES]
"""

import argparse
import importlib.util
import os
import re
import sys
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # tables are still made here
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"  # that would need the card

import jax  # noqa: E402
import spectra  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from timing import BOX, FRAMES, energies  # noqa: E402

import jaxff  # noqa: E402
from jaxff import fitting  # noqa: E402
from jaxff._finite_volume import g  # noqa: E402
from jaxff._finite_volume.box import unpack  # noqa: E402
from jaxff._runtime.memory import accelerator_entries  # noqa: E402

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
        sys.exit(__doc__)
    return topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]


class Launches(NamedTuple):
    fixed: int
    each_turn: int  # of the loops whose length is known only at run time

    def __str__(self):
        return f"{self.fixed}" + (f", and {self.each_turn} for one turn of each open loop" if self.each_turn else "")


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


def row(name, device, function, *arguments):
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
    compiled = jax.jit(function).lower(*shapes).compile()
    scratch = compiled.memory_analysis().temp_size_in_bytes
    print(f"| {name} | {count(compiled.as_text())} | {scratch / 2**20:.0f} MB |", flush=True)


def fit_of_levels():
    """The program that gives every level and its Jacobian, with its arguments."""
    analysis = fitting.Analysis(
        fitting.Ensemble(spectra.RHO_BOX, spectra.rho_samples(None)),
        {"mass": 0.38, "coupling": 6.0},
        amplitude=lambda p: jaxff.Amplitude({1: jaxff.BreitWigner(**p)}),
    )
    (levels,) = analysis._levels
    problems = levels._looking(analysis._start[None], levels.data[:1])
    return levels._solve, (levels._spectrum, *levels._solve._round(problems, 0))


def rows(device):
    design, leaves = unpack(BOX)
    for name, n in (("scalar", 0), ("64 components", 1)):
        near, far = g.shared_plan(design, *FRAMES, n, n)
        table, near = g._tabulate(leaves, far), g.plan(design, *FRAMES, n, n).near
        arguments = leaves, near, table, energies(200), energies(200)
        row(f"200 × 200 map, {name}", device, lambda *x: g._on_grid(*x, g.Form(), None), *arguments)
        row(f"Table for a new mass, {name}", device, g._tabulate, leaves, far)
        row("The same under jit or grad", device, g._tabulate, leaves, g.plan(design, *FRAMES, n, n).far)
    zeta = lambda e: jaxff.luscher_zeta(BOX, e, FRAMES[0], lmax=2)  # noqa: E731
    row("100,000 `luscher_zeta` to l = 2", device, zeta, energies(100_000))
    solver, arguments = fit_of_levels()
    row(f"18 levels with their Jacobian, {solver.chunk} samples in one pass", device, solver._loop, *arguments)


if __name__ == "__main__":
    default = accelerator_entries(MEMORY * 3 // 4) * 16 / 2**20  # JAX takes three quarters of a card
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--workspace", type=float, default=default, help=f"default: {default:g}, as on that card")
    options = parser.parse_args()
    print(f"JAX {jax.__version__}, workspace {options.workspace:g} MB\n")
    print("| Work | Launches | Scratch memory |\n|---|---|---|")
    with jaxff.workspace(options.workspace):
        rows(a100())
