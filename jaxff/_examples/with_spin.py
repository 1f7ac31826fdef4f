"""The true models of the examples with nucleons. Each function gives the exact data in a box of the side L.

The lightest particle has the mass 1.
"""

import itertools
from collections.abc import Iterable

from jaxff._currents.dirac import Dirac
from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.operator import TransitionCurrent
from jaxff._currents.particle_form_factors import Dipole, Monopole
from jaxff._examples import Example, level_columns
from jaxff._finite_volume.box import Box
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channel, Wave
from jaxff._scattering.models import PoleSum
from jaxff.fitting import exact_data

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


EXAMPLES = {
    "deuteron": Example(
        summary="the form factors of a bound state of two nucleons",
        template="deuteron.toml",
        true=_DEUTERON | {"two_body_magnetic": 0.007, "two_body_radius": 0.01},
        measure=_deuteron,
        sizes=(16, 20),
    ),
    "pp-fusion": Example(
        summary="two protons turn into that bound state by the axial current",
        template="pp-fusion.toml",
        true=_DEUTERON | {"d0": 0.05, "d1": 1.5, "two_body_axial": 0.02},
        measure=_fusion,
        sizes=(16, 20),
    ),
    "delta": Example(
        summary="the form factors of a doubly charged Delta resonance",
        template="delta.toml",
        true={"mass": 5.3, "coupling": 1.0, "two_body_magnetic": -0.025, "two_body_radius": 0.002},
        measure=_delta,
        sizes=(6, 7),
    ),
}
