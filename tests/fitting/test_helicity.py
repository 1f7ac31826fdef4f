"""The weights of helicity rows, against polarisation vectors and against the symmetries of real matrix elements."""

import itertools

import numpy as np
import pytest
from helpers import approx
from scipy.spatial.transform import Rotation

import jaxff
from jaxff import Amplitude, Box, groups
from jaxff.fitting import Analysis, Convention, Ensemble, add_noise, exact_data, helicity_weights

POLARISATIONS = {1: -np.array([1, 1j, 0]) / 2**0.5, 0: np.array([0, 0, 1]), -1: np.array([1, -1j, 0]) / 2**0.5}
PLUS = (POLARISATIONS[1] + POLARISATIONS[-1]) / 2**0.5
MINUS = (POLARISATIONS[1] - POLARISATIONS[-1]) / 2**0.5
# The Euler angles of R_ref, and the rows of a vector meson, as arXiv:1107.1930 has them. Its B1 at 011 is our B2.
REFERENCE = {
    (0, 0, 0): ((0, 0, 0), {"T1u": list(POLARISATIONS.values())}),
    (0, 0, 1): ((0, 0, 0), {"A1": [POLARISATIONS[0]], "E": [PLUS, MINUS]}),
    (0, 1, 1): ((np.pi / 2, np.pi / 4, -np.pi / 2), {"A1": [POLARISATIONS[0]], "B2": [PLUS], "B1": [MINUS]}),
    (1, 1, 1): ((np.pi / 4, np.arccos(3**-0.5), 0), {"A1": [POLARISATIONS[0]], "E": [PLUS, MINUS]}),
    (0, 1, 2): ((np.pi / 2, np.arccos(2 / 5**0.5), 0), {"A2": [PLUS]}),
    (1, 1, 2): ((-3 * np.pi / 4, -np.arccos((2 / 3) ** 0.5), 0), {"A2": [PLUS]}),
}


def ket(d, irrep, row, jp, **options):
    """The amplitudes over m of a helicity row, from the weights of its bra and from jaxff's rows."""
    j = float(jp[:-1].removesuffix("/2")) / (2 if "/" in jp else 1)
    rows = groups.subduction(d, irrep, j, parity=int(jp[-1] + "1"))[0]
    weights = helicity_weights(f"{groups.label(d, irrep)}/0/{row}<J>vac", jp, **options)
    return sum(np.conj(weight) * rows[int(heading.split("<")[0][-1])] for heading, weight in weights.items())


def as_vector(amplitudes):
    return amplitudes @ np.array([POLARISATIONS[m] for m in (-1, 0, 1)])


@pytest.mark.parametrize("standard", REFERENCE)
def test_the_rows_of_a_vector_meson_are_rotated_polarisation_vectors(standard):
    angles, rows = REFERENCE[standard]
    orientations = {
        tuple(np.multiply(order, signs).tolist())
        for order in itertools.permutations(standard)
        for signs in itertools.product((1, -1), repeat=3)
    }
    for d, (irrep, vectors) in itertools.product(orientations, rows.items()):
        rotation = groups.rotation(d) @ Rotation.from_euler("ZYZ", angles).as_matrix()
        for row, vector in enumerate(vectors):
            assert as_vector(ket(d, irrep, row, "1-")) == approx(rotation @ vector, abs=1e-12)


def test_an_axial_meson_and_a_users_own_rotations():
    angles = (np.pi / 2, np.pi / 2, 0)
    rotation = Rotation.from_euler("ZYZ", angles).as_matrix()
    for row, vector in enumerate([MINUS, PLUS]):  # η̃ = −1 exchanges the two signs.
        assert as_vector(ket("010", "E", row, "1+", rotations={"010": angles})) == approx(rotation @ vector, abs=1e-12)
    # The same state is given in three ways.
    by_amplitudes = ket("010", "E", 0, "1+", final={1: 1.0, -1: 0.0}, rotations={(0, 1, 0): angles})
    assert by_amplitudes == approx(ket("010", "E", 1, "1+", final=1, rotations={"010": angles}))
    assert as_vector(by_amplitudes) == approx(rotation @ POLARISATIONS[1], abs=1e-12)


@pytest.mark.parametrize("jp", ["1/2+", "1/2-"])
@pytest.mark.parametrize(("d", "irrep"), [((0, -1, 0), "G1"), ((1, 0, -1), "G"), ((-1, 1, 1), "G")])
def test_the_spin_of_a_fermion_points_along_its_momentum(d, irrep, jp):
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    for row, sign in enumerate((1, -1)):
        spinor = ket(d, irrep, row, jp)[::-1]
        assert spinor.conj() @ pauli @ spinor == approx(sign * np.array(d) / np.linalg.norm(d), abs=1e-12)


@pytest.mark.parametrize(
    ("heading", "jp", "options", "message"),
    [
        ("001/E/0<J1>vac", "1", {}, "a spin up to 8 and a parity"),
        ("001/B1/0<J1>vac", "1-", {}, "holds no state"),
        ("001/E/0/2<J1>vac", "1-", {}, "the row of 001/E/0"),
        ("011/B1/0<J1>vac", "1-", {"final": 1}, "no state of one level"),
        ("001/E/0<J1>vac", "1-", {"final": 0.5}, "has no helicity"),
        ("001/E/0<J1>vac", "1-", {"initial": 1}, "leave out initial"),
        ("000/T2g/0<J1>vac", "2+", {}, "no rows are built in"),
        ("010/E/0<J1>vac", "1-", {"rotations": {"010": (0, 1.57, 0)}}, "turns the z axis"),
        ("re(001/E/0<J1>vac)", "1-", {}, "bare heading"),
        ("001/E/0", "1-", {}, "only matrix elements"),
    ],
)
def test_bad_input(heading, jp, options, message):
    with pytest.raises(ValueError, match=message):
        helicity_weights(heading, jp, **options)


def complex_values(combinations, *model, **options):
    columns = [f"{part}({name})" for name in combinations for part in ("re", "im")]
    values = exact_data(*model[:2], columns, *model[2:], combinations=combinations, **options)
    return {name: values[f"re({name})"] + 1j * values[f"im({name})"] for name in combinations}


@pytest.mark.slow
def test_a_current_makes_a_vector_meson_along_the_conjugate_polarisation():
    """⟨p, λ|J^j|0⟩ is one constant times ε*^j(p, λ) for λ = ±1, in every orientation."""
    model = Box(6, 1, 1.2), Amplitude({1: jaxff.BreitWigner(2.8, 6.0)})
    ratios = []
    for d, helicity in itertools.product([(0, 0, 1), (0, -1, 0)], (1, -1)):
        heading = groups.label(d, "E") + "/0<J{}>vac"
        sums = {f"j{j}": helicity_weights(heading.format(j), "1-", final=helicity) for j in (1, 2, 3)}
        vector = np.array(list(complex_values(sums, *model, sources=jaxff.Timelike(0.02)).values()))
        polarisation = groups.rotation(d) @ POLARISATIONS[helicity]
        ratios.append(vector @ polarisation)
        assert vector == approx(ratios[-1] * polarisation.conj(), abs=1e-12)
    assert ratios == approx([ratios[0].real] * 4) and abs(ratios[0]) > 1e-4


@pytest.mark.slow
def test_with_spin_a_euclidean_axial_current_measures_the_helicity():
    """A nucleon and a pion in an S wave. Along the momentum, ⟨λ|A|λ⟩ has the sign of λ, and no λ turns into another."""
    wave = jaxff.Wave(0, spin=0.5)
    box = Box(6, channels=[jaxff.Channel(3.8, 1, spins=(0.5, 0), parity=-1)], e_min=4.6, e_max=5.3)
    amplitude = Amplitude([jaxff.Block([wave], k=jaxff.PoleSum(polynomial=[-0.1]))])
    axial = jaxff.VectorCurrent(jaxff.Dirac(g_a=1.27))

    def smooth(p):
        return jaxff.Multipoles({jaxff.Multipole("G", 1, wave, wave): p["g"]})

    heading = "100/G1/0/{}<J1>100/G1/0/{}"
    sums = {f"h{f}{i}": helicity_weights(heading.format(f, i), "1/2-") for f, i in ((0, 0), (1, 1), (0, 1))}
    convention = Convention("euclidean", "volume", gamma5=-1)
    model = box, amplitude, axial, jaxff.OnShell(box, amplitude, axial, smooth({"g": 0.1}))
    values = complex_values(sums, *model, convention=convention)
    # With γ5 = γ1γ2γ3γ4, a free nucleon has A_j = +i g_A along its spin.
    assert values["h00"] == approx(1.27j, rel=0.1) and values["h11"] == approx(-values["h00"])
    assert abs(values["h01"]) < 1e-10

    exact = exact_data(*model[:2], ["100/G1/0"]) | {f"im({name})": values[name].imag for name in ("h00", "h11")}
    samples = add_noise(exact, noise=0.03, samples=50)
    del sums["h01"]
    ensemble = Ensemble(box, samples, current=axial, convention=convention, combinations=sums)
    predictor = Analysis(ensemble, {"g": 0.1}, amplitude=amplitude, smooth=smooth).predictor()
    assert predictor({"g": 0.1}) == approx(list(exact.values())[1:], rel=1e-7)


LONG = (1, 1, 2)
TWISTS = {"a": jaxff.Twisted(theta1=(0, 0.7, 0)), "b": jaxff.Twisted(theta1=(-0.3, -0.3, -0.3))}


def ket_in_a_box(heading, d, eta, jp="1-", **options):
    """As `ket`, for a state d/irrep/level/row whose momentum may name one of `TWISTS`."""
    j = 0.5 if "/" in jp else 1
    rows = groups.subduction(d, heading.split("/")[1], j, parity=int(jp[-1] + "1"), eta=eta)[0]
    weights = helicity_weights(f"{heading}<J>vac", jp, eta=eta, twists=TWISTS, **options)
    return sum(np.conj(weight) * rows[int(term.split("<")[0][-1])] for term, weight in weights.items())


@pytest.mark.parametrize(
    ("name", "d", "eta", "p"),
    [
        ("100", "100", LONG, (1, 0, 0)),
        ("0-10", "0-10", LONG, (0, -1, 0)),
        ("00-1", "00-1", LONG, (0, 0, -1)),
        ("000~a", TWISTS["a"], LONG, (0, 1, 0)),
        ("000~b", TWISTS["b"], (1, 1, 1), (-1, -1, -1)),
    ],
)
def test_the_spin_points_along_the_true_momentum(name, d, eta, p):
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    irrep = next(iter(groups.irreps(d, fermionic=True, eta=eta)))
    for row, sign in enumerate((1, -1)):
        spinor = ket_in_a_box(f"{name}/{irrep}/0/{row}", d, eta, "1/2+")[::-1]
        assert spinor.conj() @ pauli @ spinor == approx(sign * np.array(p) / np.linalg.norm(p), abs=1e-12)
    longitudinal = as_vector(ket_in_a_box(f"{name}/A1/0/0", d, eta))
    assert longitudinal == approx(np.array(p) / np.linalg.norm(p), abs=1e-12)


def test_rotations_and_rest_in_an_elongated_box():
    # The momentum 011 points along (0, 2, 1) here, and its one mirror leaves the polarisation along x in A2.
    angles = (np.pi / 2, np.arctan(2), 0)
    expected = Rotation.from_euler("ZYZ", angles).as_matrix() @ PLUS
    assert as_vector(ket_in_a_box("011/A2/0/0", "011", LONG, rotations={"011": angles})) == approx(expected, abs=1e-12)
    with pytest.raises(ValueError, match="turns the z axis"):
        ket_in_a_box("011/A2/0/0", "011", LONG, rotations={"011": (np.pi / 2, np.pi / 4, 0)})

    assert as_vector(ket_in_a_box("000/A2u/0/0", "000", LONG)) == approx([0, 0, 1], abs=1e-12)
    assert as_vector(ket_in_a_box("000/Eu/0/0", "000", LONG, final=1)) == approx(POLARISATIONS[1], abs=1e-12)
    for heading, eta in (("000/Eu/0/0", LONG), ("000/A2u/0/0", (2, 1, 1))):
        with pytest.raises(ValueError, match="give the amplitude of each m"):
            ket_in_a_box(heading, "000", eta)


def test_weights_for_the_cube_are_refused_where_they_would_be_wrong():
    def ensemble(d, sides, twists=None, **made_for):
        weights = helicity_weights(f"{d}/A1/0<J0>{d}/A1/0", "1-", **made_for)
        samples = add_noise({f"{d}/A1/0": 2.7, "mean": 0.01})
        halved = {heading: weight / 2 for heading, weight in weights.items()}
        return Ensemble(Box(6, 1, eta=sides), samples, combinations={"mean": halved}, twists=twists)

    for arguments in (("011", LONG), ("100", LONG), ("001", (1, 1, 1), {"": TWISTS["a"]})):
        with pytest.raises(ValueError, match="made for another box"):
            ensemble(*arguments)
    assert ensemble("011", LONG, eta=LONG).combinations and ensemble("001", LONG).combinations
