"""Examples without spin."""

import itertools

import numpy as np

from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.particle_form_factors import Monopole
from jaxff._examples import Example, level_columns
from jaxff._finite_volume.box import Box
from jaxff._production.sources import Photoproduction, Timelike
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channel, Wave
from jaxff._scattering.models import BreitWigner, PoleSum
from jaxff.fitting import exact_data

_RHO_LEVELS = level_columns(("000/T1u", "001/A1", "001/E"), 2)
_RHO = {"mass": 2.8, "coupling": 6.0}
_RHO_MODEL = """
[waves]
1 = "breit-wigner"  # true values: mass = 2.8, coupling = 6
"""


def _rho() -> Amplitude:
    return Amplitude({1: BreitWigner(_RHO["mass"], _RHO["coupling"])})


def _rho_levels(L: float) -> dict[str, float]:
    return exact_data(Box(L, 1), _rho(), _RHO_LEVELS)


def _rho_elements(L: float) -> dict[str, float]:
    box = Box(L, 1)
    current = VectorCurrent(Monopole(2.8))
    smooth = Smooth({"PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001}, conserved=True)
    kinds = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)]
    columns = [f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}" for n, (irrep, mu, row) in itertools.product((0, 1), kinds)]
    return exact_data(box, _rho(), _RHO_LEVELS + columns, current, OnShell(box, _rho(), current, smooth))


_RHO_CURRENT = """
[current]
kind = "vector"
f1 = "monopole:mass=2.8"
conserved = true

[[smooth]]
name = "magnetic"  # true value: 0.05
structure = "PP:M"

[[smooth]]
name = "quadrupole"  # true value: 0.002
structure = "PP:Q"

[[smooth]]
name = "slope"  # true value: -0.001
structure = "PP:T"
"""


def _timelike(L: float) -> dict[str, float]:
    columns = [f"abs({level}<J{3 if 'A1' in level else 1}>vac)" for level in _RHO_LEVELS]
    exact = exact_data(Box(L, 1), _rho(), columns, sources=Timelike(lambda s: 1 + 0.01 * s, omnes=8))
    return {name: value / 0.8 if "<" in name else value for name, value in exact.items()}


_TIMELIKE = """
[[source]]  # F = (1 + slope·s) × the Omnès function
form = "timelike"
omnes = 8
terms = [{ value = 1 }, { name = "slope", s = 1 }]  # true value: 0.01

[renormalisation]  # F(0) = 1 fixes it
Z = 1  # true value: 0.8
"""


def _photoproduction(L: float) -> dict[str, float]:
    kinds = [("000/T1u", 2, "001"), ("000/T1u", 2, "011"), ("001/E", 2, "000"), ("001/E", 2, "00-1")]
    columns = [f"{irrep}/{n}/0<J{mu}>pi@{d}" for (irrep, mu, d), n in itertools.product(kinds, (0, 1))]
    source = Photoproduction(lambda s, Q2: (0.05 + 0.001 * (s - 8) - 0.002 * Q2) / (1 + Q2 / 3.5**2), particle="pi")
    return exact_data(Box(L, 1), _rho(), _RHO_LEVELS + columns, sources=source, particles={"pi": 1})


_PHOTOPRODUCTION = """
[[source]]
form = "photoproduction"
particle = "pi"
s0 = 8
monopole = 3.5
terms = [
    { name = "a", start = 0.1 },  # true value: 0.05
    { name = "a_s", s = 1 },  # true value: 0.001
    { name = "a_Q2", q2 = 1 },  # true value: -0.002
]
"""


def _coupled(L: float) -> dict[str, float]:
    box = Box(L, channels=[Channel(1, 1.2), Channel(1.3, 1.5)], e_min=2, e_max=3.7)
    k = PoleSum([2.7], [[0.5, 0.6]], [[[0.3, 0.0], [0.0, 0.0]]])
    amplitude = Amplitude([Block([Wave(0), Wave(0, channel=1)], k=k)])
    current = [VectorCurrent(Monopole(2.8)), VectorCurrent(Monopole(3.5))]
    w_df = OnShell(box, amplitude, current, Smooth({"SS:T": [[0.001, 0.0], [0.0, -0.002]]}, conserved=True))
    columns = level_columns(("000/A1g", "001/A1"), 3) + [
        f"001/A1/{f}<J0>000/A1g/{i}" for f, i in np.ndindex(3, 3) if f <= i
    ]
    return exact_data(box, amplitude, columns, current, w_df)


_COUPLED = """
[particles]
a = { mass = 1.0, parity = -1 }
b = { mass = 1.2, parity = -1 }
c = { mass = 1.3, parity = -1 }
d = { mass = 1.5, parity = -1 }

[channels]
light = ["a", "b"]
heavy = ["c", "d"]

[parameters]
mass = 2.68  # true value: 2.7
g_light = 0.55  # true value: 0.5
g_heavy = 0.55  # true value: 0.6
constant = 0.2  # true value: 0.3

[[block]]
waves = [{ channel = "light", l = 0 }, { channel = "heavy", l = 0 }]
form = "k"
poles = [{ mass = "mass", couplings = ["g_light", "g_heavy"] }]
terms = [{ matrix = [["constant", 0], [0, 0]] }]

[current]
kind = "vector"
conserved = true
channels.light = { f1 = "monopole:mass=2.8" }
channels.heavy = { f1 = "monopole:mass=3.5" }

[[smooth]]
name = "slope_light"  # true value: 0.001
structure = "SS:T"
channels = ["light", "light"]

[[smooth]]
name = "slope_heavy"  # true value: -0.002
structure = "SS:T"
channels = ["heavy", "heavy"]
"""

EXAMPLES = {
    "rho": Example("the levels of a rho", _RHO, _rho_levels, _RHO_MODEL),
    "rho-form-factors": Example(
        "with its matrix elements of the vector current",
        _RHO | {"magnetic": 0.05, "quadrupole": 0.002, "slope": -0.001},
        _rho_elements,
        _RHO_MODEL + _RHO_CURRENT,
    ),
    "timelike": Example(
        "the timelike pion form factor, from moduli of a bare current",
        _RHO | {"slope": 0.01, "Z": 0.8},
        _timelike,
        _RHO_MODEL + _TIMELIKE,
        'm1 = 1\nrenormalisation = "Z"\n',
    ),
    "photoproduction": Example(
        "pi gamma* -> pi pi",
        _RHO | {"a": 0.05, "a_s": 0.001, "a_Q2": -0.002},
        _photoproduction,
        _RHO_MODEL + _PHOTOPRODUCTION,
        "m1 = 1\nparticles = { pi = 1 }\n",
    ),
    "coupled": Example(
        "the charge form factor of a scalar resonance in two channels",
        {"mass": 2.7, "g_light": 0.5, "g_heavy": 0.6, "constant": 0.3, "slope_light": 0.001, "slope_heavy": -0.002},
        _coupled,
        _COUPLED,
        "e_min = 2\ne_max = 3.7\n",
        (4.5, 5.5),
    ),
}
