"""The corners of the stated limits, each in a process of its own with 4 GiB and two minutes. For Linux.

Each has to give finite numbers or the usual refusal. The last rows are the poles of 8 channels, the cost of heavy
particles, and 300 programs in one process. The first and the last of those get more time.
"""

import subprocess
import sys
import time

GIGABYTES, SECONDS = 4, 120

START = f"""
import resource, time, warnings
resource.setrlimit(resource.RLIMIT_DATA, ({GIGABYTES * 2**30},) * 2)
import jax, numpy as np
from jaxff import *
warnings.simplefilter("ignore")
Z, REST, FAST, SKEW = (0, 0, 1), (0, 0, 0), (20, 20, 20), (1, 2, 3)
def box(mL, low, high, ratio=1, **options):
    '''In units of 2π/L, with the range in (q*L/2π)².'''
    m = mL / (2 * np.pi)
    e_min, e_max = (np.sqrt(m**2 + x2) + np.sqrt((ratio * m) ** 2 + x2) for x2 in (low, high))
    return Box(2 * np.pi, m, ratio * m, e_min=e_min, e_max=e_max, **options)
def middle(box):
    return 0.4 * box.e_min + 0.6 * box.e_max
def waves(lmax):
    return Amplitude({{l: EffectiveRange(-1.0) for l in range(lmax + 1)}})
def g(box, d_f=Z, **options):
    return g_function(box, middle(box), 0.999 * middle(box) + 0.001 * box.e_max, d_f, REST, **options)
def coupled(count, lmax, high):
    b = Box(6, channels=[Channel(1 + 0.01 * n, 1.1) for n in range(count)], e_max=high)
    k = PoleSum(polynomial=[0.1 + 0.1 * np.eye(count)])
    return b, Amplitude([Block([Wave(l, channel=n) for n in range(count)], k=k) for l in range(lmax + 1)])
WIDE, HEAVY, SMALL = box(180, 0, 2499), box(999, -1, 2.25), box(0.501, -0.001, 0.02)
"""
RUN = """
try:
    print("finite" if np.isfinite(np.asarray({})).all() else "NOT FINITE", end="")
except ValueError as error:
    print("refused:", str(error)[:90], end="")
"""
CORNERS = {
    "mL = 0.5: levels": "levels(SMALL, waves(0), REST, 'A1g')",
    "mL = 0.5: G": "g(SMALL, REST)",
    "mL = 0.5: G in flight": "g(SMALL)",
    "mL = 1000: levels to l = 6": "levels(HEAVY, waves(6), SKEW, 'A1')",
    "mL = 1000: G, l = 1, rank 2": "g(HEAVY, SKEW, lmax=1, rank=2)",
    "mL = 1000: G, l = 5": "g(HEAVY, lmax=5)",
    "mL = 1000, d = 20: levels": "levels(HEAVY, waves(1), FAST, 'A1')",
    "mL = 1000, d = 20: G": "g(HEAVY, FAST)",
    "mL = 1000: covariant levels": "levels(box(999, -1, 2.25, scheme='covariant'), waves(1), Z, 'A1')",
    "mL = 1000: kss levels": "levels(box(999, -1, 2.25, scheme='kss'), waves(1), Z, 'A1')",
    "mL = 1000, deep e_min: levels": "levels(box(999, -10000, 2.25), waves(0), Z, 'A1')",
    "mL = 1000, deep e_min: G": "g(box(999, -10000, 2.25))",
    "mass ratio 1000: levels": "levels(box(6, -0.5, 2.25, 1000), waves(1), Z, 'A1')",
    "mass ratio 1000: G": "g(box(6, -0.5, 2.25, 1000), rank=1)",
    "q*L/2π = 10: all levels": "levels(box(60, 0, 100), waves(1), Z, 'A1')",
    "q*L/2π = 50: the highest levels": "levels(box(180, 2480, 2499), waves(0), REST, 'A1g')",
    "q*L/2π = 50: all levels in flight": "levels(WIDE, waves(0), Z, 'A1')",
    "q*L/2π = 50: levels to l = 6": "levels(WIDE, waves(6), SKEW, 'A1')",
    "q*L/2π = 50: free levels": "free_levels(WIDE, SKEW).e",
    "q*L/2π = 50: zeta to l = 12": "luscher_zeta(WIDE, middle(WIDE), Z, lmax=12)",
    "q*L/2π = 50: Z, n = 6, J = 4": "z_function(WIDE, middle(WIDE), Z, n=6, jmax=4)",
    "q*L/2π = 50: G": "g(WIDE, SKEW)",
    "q*L/2π = 50: G, l = 2": "g(WIDE, SKEW, lmax=2)",
    "q*L/2π = 50: a phase shift": "phase_shift(WIDE, middle(WIDE), Z, 'A1', 0)",
    "tol = 1e-14: G, l = 1, rank 2": "g(Box(6, 1, tol=1e-14), SKEW, lmax=1, rank=2)",
    "d = 20: levels": "levels(Box(6, 1), waves(0), FAST, 'A1')",
    "d = 20: zeta to l = 12": "luscher_zeta(Box(6, 1), 2.5, FAST, lmax=12)",
    "a boost of 16: G": "g(Box(6, 1), (0, 0, 9))",
    "e_min at |m1 − m2|: G": "g(Box(6, 1, 2, e_min=1.001))",
    "e_min at |m1 − m2|: levels": "levels(Box(6, 1, 2, e_min=1.001), waves(0), Z, 'A1')",
    "G of rank 10": "g(Box(6, 1), rank=10)",
    "G, l = 5": "g(Box(6, 1), lmax=5)",
    "the triangle of rank 12": "list(loops.triangle_coefficients(5, 6, 1, 1, 1, rank=12).values())",
    "16 channels, 64 slots": "levels(*coupled(16, 1, 3), SKEW, 'A1')",
    "8 channels, 128 slots": "levels(*coupled(8, 3, 3), SKEW, 'A1')",
}
ALL_SHEETS = "[pole.e for pole in poles(*coupled(8, 0, 3), Wave(0))]"
HEAVY_COST = """
def cost(mL):
    times = []
    for n in range(9):  # a new box each time, so that its tables count
        start = time.perf_counter()
        levels(box(mL * (1 + 1e-6 * n), -0.5, 2.25), waves(0), (0, 1, 1), "A1").block_until_ready()
        times.append(time.perf_counter() - start)
    return np.median(times)
light, heavy = cost(6), cost(500)
print(f"{1e3 * heavy:.1f} ms over {1e3 * light:.1f} ms = {heavy / light:.2f} (target 3)", end="")
"""
MANY_PROGRAMS = """
for n in range(300):
    jax.grad(lambda e: g_function(Box(6, 1), e, 2.4, Z, REST).real.sum())(np.linspace(2.1, 2.2, n + 1))
print("finished", end="")
"""


def row(name, code, seconds=SECONDS):
    start = time.perf_counter()
    try:
        run = subprocess.run([sys.executable, "-c", START + code], capture_output=True, text=True, timeout=seconds)
        outcome = run.stdout if run.returncode == 0 else f"CRASHED: {run.stderr.strip().splitlines()[-1][:150]}"
    except subprocess.TimeoutExpired:
        outcome = "OUT OF TIME"
    print(f"| {name} | {outcome} | {time.perf_counter() - start:.0f} |", flush=True)


if __name__ == "__main__":
    print("| Request | Outcome | Seconds |\n|---|---|---|")
    cases = {name: (RUN.format(call), SECONDS) for name, call in CORNERS.items()}
    cases["poles of 8 channels, on 256 sheets"] = RUN.format(ALL_SHEETS), 20 * SECONDS
    cases["`levels` at mL = 500 over mL = 6"] = HEAVY_COST, SECONDS
    cases["300 programs"] = MANY_PROGRAMS, 20 * SECONDS
    for name, case in cases.items():
        if all(word in name for word in sys.argv[1:]):  # arguments pick rows
            row(name, *case)
