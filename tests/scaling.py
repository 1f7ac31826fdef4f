"""The same physics in two lattice units must give the same report in GeV and fm.

Each case is a model in which every mass is k times a fixed number, on a lattice of the spacing k × 0.1 fm. No case
states the dimension of a result. As a script this checks all cases, of which the tests take the cheapest.
"""

import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dipole, Dirac, Monopole, Multipoles, Smooth, VectorCurrent, Wave
from jaxff._data.labels import standard_name
from jaxff._data.units import Spacing
from jaxff.fitting import Ensemble, Estimate, Result, Samples
from jaxff.fitting._model import Functions
from jaxff.fitting._results.fitted import Fitted
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.fitting._results.report import report_of


class Case(NamedTuple):
    box: Box
    amplitude: Amplitude
    pole: jaxff.fitting.Pole
    columns: dict[str, float]  # The values of the matrix elements do not matter.
    current: object = None
    smooth: object = None
    source: object = None
    scalar_dimension: int = 4
    capture: bool = False


def spinless(k, l, component, current, smooth, **more):
    """A bound state in the S wave, or a ρ."""
    box = Box(6 / k, k)
    model = jaxff.BreitWigner(2.8 * k, 6.0) if l else jaxff.EffectiveRange(-2 / k, 0.1 / k)
    amplitude = Amplitude({l: model})
    pole = jaxff.find_pole(box, amplitude, l, (2.8 - 0.1j if l else 1.7) * k, sheet=l + 1)
    rest = "000/T1u/0" if l else "000/A1g/0"
    columns = {rest: 2.3 * k, "001/A1/0": 2.4 * k, f"001/A1/0<J{component}>{rest}": 1.0}
    return Case(box, amplitude, pole, columns, current, smooth, **more)


def scalar(k, l=0, dimension=4):
    """⟨π|m ψ̄ψ|π⟩ is about m_π², and ⟨π|ψ̄ψ|π⟩ is that over the quark mass."""
    at_zero = k**2 if dimension == 4 else k**2 / (0.1 * k)
    return spinless(
        k, l, "", jaxff.ScalarCurrent(Monopole(2.5 * k, at_zero)), Smooth(), scalar_dimension=dimension, capture=True
    )


def neutral_scalar(k):
    """Its form factor vanishes at Q² = 0, so it has a slope in place of a radius."""
    current = jaxff.ScalarCurrent(Monopole(2.5 * k, k**2), Monopole(2 * k, -(k**2)))
    return spinless(k, 0, "", current, Smooth())


def vector(k, l):
    return spinless(k, l, "0", VectorCurrent(Monopole(2.8 * k)), Smooth(conserved=True), capture=True)


def rank_two(k, l):
    current = jaxff.TensorCurrent(Dipole(3 * k, 0.5), Dipole(3 * k, -0.6))
    return spinless(k, l, "00", current, Smooth(), capture=True)


def produced(k, make, initial):
    """The source is scaled such that an element between states of unit norm is a density, as the current is."""
    case = spinless(k, 1, "0", None, None)
    state = jaxff.State(jaxff.levels(case.box, case.amplitude, "001", "E")[0], "001", "E")
    particle = {} if initial == "vac" else {"mass": k}
    element = np.abs(jaxff.production_element(case.box, case.amplitude, make(1.0), state, **particle)).max()
    columns = {"001/E/0": float(state.e), f"001/E/0/0<J1>{initial}": 1.0}
    return case._replace(columns=columns, source=make(float(k**3 / element)))


def timelike(k):
    return produced(k, lambda c: jaxff.Timelike(c, omnes=8 * k), "vac")


def photoproduction(k):
    def make(c):
        return jaxff.Photoproduction(lambda s, Q2: c / (1 + Q2 / (3 * k) ** 2), particle="pi")

    return produced(k, make, "pi@000")


def with_spin(k, channels, waves, current, smooth, column):
    """The first wave has a bound state."""
    box = Box(20 / k, channels=channels, e_min=1.9 * k, e_max=2.4 * k)
    inverses = (lambda e, q2: -0.13 * k + 0 * e, lambda e, q2: 0.05 * k + 0 * e)
    amplitude = Amplitude([Block([wave], k_inverse=f) for wave, f in zip(waves, inverses, strict=False)])
    pole = jaxff.find_pole(box, amplitude, waves[0], 1.98 * k, sheet=1)
    final, initial = column.split("<")[0], column.split(">")[1]
    return Case(box, amplitude, pole, {final: 2.1 * k, initial: 2.05 * k, column: 1.0}, current, smooth, capture=True)


def spin_half(k, is_scalar):
    """⟨N|m ψ̄ψ|N⟩ = σ ū′u, where the sigma term σ is a mass."""
    channels = [Channel(1.2 * k, 0.8 * k, spins=(0.5, 0))]
    current = jaxff.ScalarCurrent(Dipole(k, 0.05 * k)) if is_scalar else VectorCurrent(Dirac(g_a=Dipole(k, 1.27)))
    column = f"001/G1/0<J{'' if is_scalar else 3}>000/G1g/0"
    return with_spin(k, channels, [Wave(0, spin=0.5)], current, Multipoles(), column)


def deuteron(k):
    photon = VectorCurrent(Dirac(Dipole(0.9 * k), Dipole(0.9 * k, 1.79)), Dirac(f2=Dipole(0.9 * k, -1.91)))
    channels = [Channel(k, k, spins=(0.5, 0.5), name="pn")]
    waves = [Wave(0, spin=1), Wave(0)]
    return with_spin(k, channels, waves, photon, Multipoles(conserved=True), "001/A2/0<J0>000/T1g/0")


def fusion(k):
    channels = [Channel(k, k, spins=(0.5, 0.5), name="pn"), Channel(k, k, spins=(0.5, 0.5), identical=True, name="pp")]
    weak = jaxff.TransitionCurrent(Dirac(g_a=Dipole(1.1 * k, 1.27)), final=(0, 2), initial=(1, 1))
    waves = [Wave(0, spin=1), Wave(0, channel=1)]
    return with_spin(k, channels, waves, weak, Multipoles(), "pn:000/T1g/0<J3>pp:000/A1g/0")


CASES = {
    "scalar": scalar,
    "scalar of dimension 3": lambda k: scalar(k, dimension=3),
    "neutral scalar": neutral_scalar,
    "scalar, P wave": lambda k: scalar(k, l=1),
    **{f"vector, l = {l}": lambda k, l=l: vector(k, l) for l in (0, 1)},
    **{f"rank two, l = {l}": lambda k, l=l: rank_two(k, l) for l in (0, 1)},
    "timelike": timelike,
    "photoproduction": photoproduction,
    "scalar, spin 1/2": lambda k: spin_half(k, True),
    "axial, spin 1/2": lambda k: spin_half(k, False),
    "deuteron": deuteron,
    "fusion": fusion,
}


def report_without_a_fit(case, spacing):
    """The report of the model itself, in which every number is given an error of 1 %."""

    def with_error(value):
        value = np.asarray(value)[()] * 1.0
        error = np.abs(value.real) + 1j * np.abs(value.imag) if np.iscomplexobj(value) else np.abs(value)
        return Estimate(value, 0.01 * error)

    def derive(function):
        return jax.tree.map(with_error, function({"p": 0.0}, case.box, {}))

    values = np.array(list(case.columns.values()))
    samples = Samples.from_covariance(case.columns, 1e-3 * values)
    particles = {"pi": float(case.box.channels[0].m1)} if getattr(case.source, "particle", None) else {}
    ensemble = Ensemble(case.box, samples, current=case.current, particles=particles)
    labels = tuple(map(standard_name, case.columns))
    refits = (("bootstrap", 2),)
    result = Result(("p",), np.zeros(1), np.zeros((2, 1)), refits, (), 0.0, labels, values, values, values / 50, 0)
    smooth, sources = (None if x is None else lambda p, x=x: x for x in (case.smooth, case.source))
    functions = Functions(case.amplitude, smooth, None, sources)
    fitted = Fitted([ensemble], ensemble, functions, result, derive, (spacing,), spacing, case.scalar_dimension)
    pole = case.pole
    estimates = map(with_error, (pole.e, pole.mass, pole.width, pole.couplings, np.abs(pole.couplings)))
    return report_of(fitted, [PoleEstimate(pole, *estimates)], capture=case.capture, long=True)


def physical_numbers(report):
    """Every value and error of a report in GeV and fm, by its name and unit."""
    numbers = {}
    for section in (*report.poles, report.timelike):
        assert section.physical_quantities.keys() == section.quantities.keys()
        numbers |= {(name, x.unit): np.array(x) for name, x in section.physical_quantities.items()}
        for name, curve in section.physical_form_factors.items():
            numbers[name, curve.y.unit] = np.array(curve.y)
            numbers[f"x of {name}", curve.x_unit] = np.r_[curve.x, curve.measured]
    return numbers


def differences(name):
    """For each number of a case, the relative difference between two lattice units."""
    reports = [report_without_a_fit(CASES[name](k), Spacing(0.1 * k, 0.002 * k)) for k in (1.0, 10.0)]
    first, second = map(physical_numbers, reports)
    assert first.keys() == second.keys()
    return {key: np.abs(first[key] - second[key]).max() / (np.abs(first[key]).max() + 1e-10) for key in first}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    worst = 0.0
    for name in sys.argv[1:] or CASES:
        print(name)
        for (quantity, unit), difference in differences(name).items():
            print(f"  {quantity:<44} {unit:<7} {difference:.0e}")
            worst = max(worst, difference)
    sys.exit(not worst < 1e-4)  # The radius of a small quadrupole keeps only five digits.
