"""The true models of the examples of `jaxff synthetic`. As a script, it rewrites jaxff/_examples/exact_values.json.

Each function gives the exact data in a box of the side L. The lightest particle has the mass 1.
"""

import itertools
import json
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from helpers import ROOT
from tqdm import tqdm

from jaxff import (
    Amplitude,
    Block,
    Box,
    BreitWigner,
    Channel,
    Dipole,
    Dirac,
    EffectiveRange,
    Monopole,
    Multipole,
    Multipoles,
    OnShell,
    Photoproduction,
    PoleSum,
    Smooth,
    Timelike,
    TransitionCurrent,
    Twisted,
    VectorCurrent,
    Wave,
)
from jaxff._examples import EXACT_VALUES, EXAMPLES, FORMAT_VERSION
from jaxff.fitting import exact_data
from jaxff.io._atomic import replacing


class TrueModel(NamedTuple):
    measure: Callable[[float], dict[str, float]]  # the exact columns in a box of the side L
    parameters: dict[str, float]  # the value that the example's analysis should find for each


def level_columns(irreps: tuple[str, ...], count: int) -> list[str]:
    """The names of the lowest `count` levels of each irrep, such as 001/A1/0."""
    return [f"{irrep}/{n}" for irrep in irreps for n in range(count)]


# The examples without spin

_RHO_LEVELS = level_columns(("000/T1u", "001/A1", "001/E"), 2)
_RHO = {"mass": 2.8, "coupling": 6.0}
_TIMELIKE_Z = 0.8  # the renormalisation of the current


def _rho() -> Amplitude:
    return Amplitude({1: BreitWigner(_RHO["mass"], _RHO["coupling"])})


def _rho_levels(L: float) -> dict[str, float]:
    return exact_data(Box(L, 1), _rho(), _RHO_LEVELS)


def _rho_elements(L: float) -> dict[str, float]:
    """The rho's levels, and elements of the vector current from the lowest level at rest to those at d = 001."""
    box = Box(L, 1)
    current = VectorCurrent(Monopole(2.8))
    smooth = Smooth({"PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001}, conserved=True)
    components = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)]  # the final irrep, μ and the initial row
    columns = [f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}" for n in (0, 1) for irrep, mu, row in components]
    return exact_data(box, _rho(), _RHO_LEVELS + columns, current, OnShell(box, _rho(), current, smooth))


def _timelike(L: float) -> dict[str, float]:
    """The moduli of 0 → 2 elements of a bare current, which are those of the renormalised one over Z."""
    columns = [f"abs({level}<J{3 if 'A1' in level else 1}>vac)" for level in _RHO_LEVELS]
    exact = exact_data(Box(L, 1), _rho(), columns, sources=Timelike(lambda s: 1 + 0.01 * s, omnes=8))
    return {name: value / _TIMELIKE_Z if "<" in name else value for name, value in exact.items()}


def _photoproduction(L: float) -> dict[str, float]:
    """The rho's levels, and 1 → 2 elements from a pion to each of two levels in two irreps."""
    # Each has the final irrep, μ and the pion's momentum.
    components = [("000/T1u", 2, "001"), ("000/T1u", 2, "011"), ("001/E", 2, "000"), ("001/E", 2, "00-1")]
    columns = [f"{irrep}/{n}/0<J{mu}>pi@{d}" for irrep, mu, d in components for n in (0, 1)]
    source = Photoproduction(lambda s, Q2: (0.05 + 0.001 * (s - 8) - 0.002 * Q2) / (1 + Q2 / 3.5**2), particle="pi")
    return exact_data(Box(L, 1), _rho(), _RHO_LEVELS + columns, sources=source, particles={"pi": 1})


def _coupled(L: float) -> dict[str, float]:
    """Levels and elements of J⁰ for two S waves with K̃ = g gᵀ/(m² − s) + c."""
    box = Box(L, channels=[Channel(1, 1.2), Channel(1.3, 1.5)], e_min=2, e_max=3.7)
    k = PoleSum([2.7], [[0.5, 0.6]], [[[0.3, 0.0], [0.0, 0.0]]])
    amplitude = Amplitude([Block([Wave(0), Wave(0, channel=1)], k=k)])
    current = [VectorCurrent(Monopole(2.8)), VectorCurrent(Monopole(3.5))]
    w_df = OnShell(box, amplitude, current, Smooth({"SS:T": [[0.001, 0.0], [0.0, -0.002]]}, conserved=True))
    levels = level_columns(("000/A1g", "001/A1"), 3)
    elements = [f"001/A1/{final}<J0>000/A1g/{initial}" for final, initial in np.ndindex(3, 3) if final <= initial]
    return exact_data(box, amplitude, levels + elements, current, w_df)


_BOUND = {"a": -3.0, "two_body": -0.002}


def bound_pair(L: float) -> tuple[Box, OnShell]:
    """Particles of the masses 1 and 2 that are bound in the S wave. The lighter one is charged."""
    box = Box(L, 1, 2)
    amplitude = Amplitude({0: EffectiveRange(_BOUND["a"])})
    smooth = Smooth({"SS:T": _BOUND["two_body"]}, conserved=True)
    return box, OnShell(box, amplitude, VectorCurrent(Monopole(2.5)), smooth)


def _twisted(L: float) -> dict[str, float]:
    """Elements from the bound state at rest to states in which the charged particle is twisted along z."""
    box, w_df = bound_pair(L)
    twists = {name: Twisted(theta1=(0, 0, angle)) for name, angle in zip("abc", (1, 2, 3), strict=True)}
    levels = level_columns(("000/A1g", *(f"000~{name}/A1" for name in twists)), 2)
    elements = [f"000~{name}/A1/{n}<J{mu}>000/A1g/0" for name in twists for n, mu in ((0, 0), (0, 3), (1, 0))]
    return exact_data(box, w_df.amplitude, levels + elements, w_df.current, w_df, twists=twists)


# The examples with nucleons

_TRIPLET = Wave(0, spin=1)
_NN = 0.5, 0.5  # spins
_DEUTERON = {"c0": -0.13, "c1": 1.0}
_FORBIDDEN = 1e-9  # An element with L³ |value| below this is taken to vanish by symmetry.


def _measured(
    box: Box, w_df: OnShell, levels: list[str], elements: Iterable[str], letter: str = "J"
) -> dict[str, float]:
    """The levels, and those real and imaginary parts of the elements that symmetry does not forbid."""
    columns = [f"{part}({element})" for element in elements for part in ("re", "im")]
    values = exact_data(box, w_df.amplitude, levels + columns, {letter: w_df.current}, {letter: w_df})
    return {name: value for name, value in values.items() if abs(value) > _FORBIDDEN / box.L**3}


def _s_wave(wave: Wave, c0: float, c1: float) -> Block:
    """An S wave with q* cot δ = c0 + c1 q*²."""
    return Block([wave], k_inverse=lambda e, q2: c0 + c1 * q2[0])


def _deuteron(L: float) -> dict[str, float]:
    """A proton and a neutron that are bound in ³S₁, and the vector current on each of them and on the pair."""
    box = Box(L, channels=[Channel(1, spins=_NN, name="pn")], e_min=1.9, e_max=2.35)
    current = VectorCurrent(Dirac(Dipole(0.9), Dipole(0.9, 1.79)), Dirac(f2=Dipole(0.9, -1.91)))
    terms = {Multipole("M", 1, _TRIPLET, _TRIPLET): 0.007, Multipole("C", 0, _TRIPLET, _TRIPLET): 0.01}
    w_df = OnShell(box, Amplitude([_s_wave(_TRIPLET, **_DEUTERON)]), current, Multipoles(terms, conserved=True))
    # Each has the final irrep, the final row, μ and the initial row.
    components = [("A2", 0, 0, 2), ("A2", 0, 1, 0), ("E", 0, 0, 0), ("E", 0, 0, 1), ("E", 0, 1, 2), ("E", 0, 2, 2)]
    elements = (f"001/{irrep}/{n}/{f}<J{mu}>000/T1g/0/{i}" for n in (0, 1) for irrep, f, mu, i in components)
    return _measured(box, w_df, level_columns(("000/T1g", "001/A2", "001/E"), 2), elements)


def _fusion(L: float) -> dict[str, float]:
    """The axial current turns one of two protons in ¹S₀ into a neutron, and leaves the pair in ³S₁."""
    box = Box(
        L,
        channels=[Channel(1, spins=_NN, name="pn"), Channel(1, spins=_NN, identical=True, name="pp")],
        e_min=1.9,
        e_max=2.35,
    )
    singlet = Wave(0, channel=1)
    amplitude = Amplitude([_s_wave(_TRIPLET, **_DEUTERON), _s_wave(singlet, 0.05, 1.5)])
    current = TransitionCurrent(Dirac(g_a=Dipole(1.1, 1.27)), final=(0, 2), initial=(1, 1))
    w_df = OnShell(box, amplitude, current, Multipoles({Multipole("G", 1, _TRIPLET, singlet): 0.02}))
    levels = level_columns(("pn:000/T1g", "pn:001/A2", "pp:000/A1g", "pp:001/A1"), 2)
    pairs = itertools.product((0, 1), repeat=2)
    return _measured(box, w_df, levels, (f"pn:000/T1g/{f}/2<A3>pp:000/A1g/{i}" for f, i in pairs), "A")


def _delta(L: float) -> dict[str, float]:
    """A proton and a positive pion that resonate in the P wave with j = 3/2, and the vector current."""
    wave = Wave(1, j=1.5, spin=0.5)
    box = Box(L, channels=[Channel(3.8, 1, spins=(0.5, 0), parity=-1)], e_min=4.6, e_max=6.6)
    amplitude = Amplitude([Block([wave], k=PoleSum([5.3], [[1.0]]))])
    current = VectorCurrent(Dirac(Dipole(3.4), Dipole(3.4, 1.79)), Monopole(3.1))
    terms = {Multipole("M", 1, wave, wave): -0.025, Multipole("C", 0, wave, wave): 0.002}
    w_df = OnShell(box, amplitude, current, Multipoles(terms, conserved=True))
    elements = (f"001/G2/{n}/0<J{mu}>000/Hg/0/{row}" for n in (0, 1) for mu in (0, 1) for row in range(4))
    return _measured(box, w_df, level_columns(("000/Hg", "001/G2"), 2), elements)


TRUE_MODELS = {
    "rho": TrueModel(_rho_levels, _RHO),
    "rho-form-factors": TrueModel(_rho_elements, _RHO | {"magnetic": 0.05, "quadrupole": 0.002, "slope": -0.001}),
    "timelike": TrueModel(_timelike, _RHO | {"slope": 0.01, "Z": _TIMELIKE_Z}),
    "photoproduction": TrueModel(_photoproduction, _RHO | {"a": 0.05, "a_s": 0.001, "a_Q2": -0.002}),
    "coupled": TrueModel(
        _coupled,
        {"mass": 2.7, "g_light": 0.5, "g_heavy": 0.6, "constant": 0.3, "slope_light": 0.001, "slope_heavy": -0.002},
    ),
    "deuteron": TrueModel(_deuteron, _DEUTERON | {"two_body_magnetic": 0.007, "two_body_radius": 0.01}),
    "pp-fusion": TrueModel(_fusion, _DEUTERON | {"d0": 0.05, "d1": 1.5, "two_body_axial": 0.02}),
    "delta": TrueModel(_delta, {"mass": 5.3, "coupling": 1.0, "two_body_magnetic": -0.025, "two_body_radius": 0.002}),
    "twisted-radius": TrueModel(_twisted, _BOUND),
}


if __name__ == "__main__":
    values = {
        name: {str(L): TRUE_MODELS[name].measure(L) for L in EXAMPLES[name].sizes}
        for name in tqdm(EXAMPLES, disable=None)
    }
    text = json.dumps({"format_version": FORMAT_VERSION, "examples": values}, indent=1, allow_nan=False)
    with replacing(ROOT / "jaxff" / "_examples" / EXACT_VALUES) as file:
        file.write(f"{text}\n".encode())
