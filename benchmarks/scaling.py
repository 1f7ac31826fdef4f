"""How the cost of G grows with the number of points, with mL, and with ℓ and rank. Takes about five minutes."""

import multiprocessing
import resource
import sys

import baseline
from timing import BOX, FRAMES, best, energies, machine, once

import jaxff


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def large(kind, n):
    """Seconds for each point, and the whole process's peak memory beyond the output."""
    function, points = (jaxff.g_grid, n * n) if kind == "map" else (jaxff.g_function, n)
    seconds = best(lambda: function(BOX, *energies(2, n), *FRAMES), 3)
    return seconds / points, peak_memory() - 16 * points


def row(label, box, size, lmax, rank):
    def work():
        return jaxff.g_grid(box, energies(size), energies(size), *FRAMES, lmax=lmax, rank=rank)

    first = once(work)
    print(f"| {label} | {first:.2g} | {best(work, 2) / size**2 * 1e6:.2g} |", flush=True)


if __name__ == "__main__":
    print(
        f"{machine()}; t0 = {1e3 * baseline.t0():.1f} ms\n\n"
        "| Scalar G | ns per point | Peak memory beyond the output |\n|---|---|---|"
    )
    for kind, n in (("map", 200), ("map", 2000), ("pairs", 100_000), ("pairs", 1_000_000)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(large, (kind, n))
        print(
            f"| {f'{n} x {n} map' if kind == 'map' else f'{n:,} pairs'} "
            f"| {seconds * 1e9:.0f} | {memory / 1e9:.2f} GB |",
            flush=True,
        )
    print("\n| mL (scalar 200 x 200 map) | First call, s | µs per point |\n|---|---|---|")
    for L in (4, 6, 10, 20, 40):
        row(L, jaxff.Box(L, 1), 200, 0, 0)
    print("\n| lmax, rank (mL = 6, 30 x 30 map) | First call, s | µs per point |\n|---|---|---|")
    for lmax, rank in ((0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0), (2, 2), (3, 2), (5, 0)):
        row(f"{lmax}, {rank}", BOX, 30, lmax, rank)
