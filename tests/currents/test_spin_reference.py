"""2 + J → 2 with spin, against a solvable field theory and a separate trial of the scheme."""

import itertools

import numpy as np
import pytest
from helpers import approx, reference

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dipole, Dirac, Multipole, Multipoles, OnShell, State, Wave

CASES = {case["name"]: case for case in reference("spin_currents")["cases"]}
QUICK = ("pp-fusion", "scheme-Delta", "deuteron-zero-range")
NAMES = {"G_C": "charge", "G_E0": "charge", "G_M": "magnetic", "G_M1": "magnetic", "G_M3": "octupole"}


def cases(key):
    names = [name for name, case in CASES.items() if key in case]
    return [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in names]


def block(entry, channel):
    waves = [Wave(wave["l"], spin=wave["spin"], j=wave["j"], channel=channel) for wave in entry["waves"]]
    matrices = np.array(entry["k_inverse"], float)
    return Block(waves, k_inverse=lambda e, q2: sum(matrix * q2[0] ** n for n, matrix in enumerate(matrices)))


def vertex(diagram):
    def factor(value):
        return value if diagram["dipole_mass2"] is None else Dipole(diagram["dipole_mass2"] ** 0.5, value)

    given = {key: factor(value) for key, value in diagram["at_zero"].items()}
    return given.get("F") or Dirac(*map(given.get, ("F1", "F2", "GA", "GP")))


def set_up(case):
    """The box, amplitude and current; a function that gives a term; and the number of the initial channel."""
    sides = [case["final"]] + [case["initial"]] * (case["initial"] != case["final"])
    channels = [Channel(*x["masses"], spins=x["spins"], identical=x["identical"], parity=x["parity"]) for x in sides]
    low, high = case["e_range"]
    box = Box(case.get("L", 20), channels=channels, e_min=low, e_max=high)
    amplitude = Amplitude([block(entry, n) for n, side in enumerate(sides) for entry in side["blocks"]])
    if len(sides) == 1:
        current = jaxff.VectorCurrent(*map(vertex, case["diagrams"]))
    else:
        (only,) = case["diagrams"]
        current = jaxff.TransitionCurrent(
            vertex(only), final=(0, only["struck_final"]), initial=(1, only["struck_initial"])
        )

    def term(entry):
        final, initial = ([x for x in amplitude.partial_waves if x.channel == n] for n in (0, len(sides) - 1))
        return Multipole(entry["kind"], entry["J"], final[entry["final_wave"]], initial[entry["initial_wave"]])

    return box, amplitude, current, term, len(sides) - 1


@pytest.mark.parametrize("name", cases("elements"))
def test_elements(name):
    case = CASES[name]
    box, amplitude, current, term, initial_channel = set_up(case)

    def rows(entry, channel):
        e = jaxff.levels(box, amplitude, entry["d"], entry["irrep"], channel=channel)[entry["n"]]
        assert e == approx(entry["e"], abs=2e-8)
        count = jaxff.groups.representation(entry["d"], entry["irrep"]).shape[1]
        return [State(e, entry["d"], entry["irrep"], row, channel=channel) for row in range(count)]

    def elements(entry, terms):
        w_df = OnShell(box, amplitude, current, Multipoles(terms, conserved=case["conserved"]))
        states = itertools.product(rows(entry["final"], 0), rows(entry["initial"], initial_channel))
        return box.L**3 * np.array([jaxff.matrix_element(box, amplitude, current, w_df, *pair) for pair in states])

    terms = {term(entry): entry["value"] for entry in case.get("smooth", ())}
    if fit := case.get("fit"):
        first, mu = case["elements"][0], fit["component"]
        base, shifted = (elements(first, {term(fit): c})[:, mu] for c in (0.0, 1.0))
        slope = shifted - base
        square = [np.vdot(slope, slope), 2 * np.vdot(slope, base), np.vdot(base, base) - first["products_re"][mu][mu]]
        terms = {term(fit): min(np.roots(np.real(square)).real, key=abs)}
        assert terms[term(fit)] == approx(fit["value"], abs=2e-6)
    for entry in case["elements"]:
        found = elements(entry, terms)
        expected = np.array(entry["products_re"]) + 1j * np.array(entry["products_im"])
        assert np.abs(found.T @ found.conj() - expected).max() < entry["accuracy"] * np.abs(expected).max()


@pytest.mark.parametrize("name", cases("form_factors"))
def test_form_factors(name):
    case = CASES[name]
    box, amplitude, current, term, _ = set_up(case)
    e = complex(*case["pole"]["e"])
    pole = jaxff.find_pole(box, amplitude, amplitude.partial_waves[0], e, sheet=case["pole"]["sheet"])
    smooth = Multipoles({term(entry): entry["value"] for entry in case["smooth"]}, conserved=True)
    found = jaxff.form_factors(OnShell(box, amplitude, current, smooth), pole, [x["Q2"] for x in case["form_factors"]])
    for n, entry in enumerate(case["form_factors"]):
        for key in entry.keys() - {"Q2"}:
            expected = complex(*entry[key])
            assert abs(found[NAMES.get(key, "quadrupole")][n] - expected) < case["accuracy"] * max(1, abs(expected))
