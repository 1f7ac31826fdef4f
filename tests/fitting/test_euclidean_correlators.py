"""The conventions of lattice data, against Euclidean field theory with explicit γ matrices.

A deeply bound state is one particle up to terms of order e^(−κL). So jaxff's elements, which come from the two-hadron
formalism, must equal the plateaus of a free particle that has the form factors of the pole. The plateaus here are made
from propagators, spinors and Euclidean momenta with p₄ = iE, and use no table of phases.
"""

import importlib.util
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import jaxff
from jaxff import fitting, groups

_spec = importlib.util.spec_from_file_location("correlators", Path(__file__).parents[2] / "docs/how-to/correlators.py")
free = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(free)

GAMMA, PAULI, L = free.GAMMA, free.PAULI, free.L
SITES = 16  # On an anisotropic lattice, L = ξ × SITES in temporal spacings.
M1, M2, MASS = 0.45, 0.6, 0.8  # The lighter particle has the spin, so that no exchange cut lies above MASS.
KAPPA = np.sqrt(((M1 + M2) ** 2 - MASS**2) * (MASS**2 - (M1 - M2) ** 2)) / (2 * MASS)  # κL = 13
TOLERANCE = 2e-5  # relative to the largest element; e^(−κL) is 2e-6
REST = (0, 0, 0)
NORMS = [("unit", None), ("volume", None), ("relativistic", None)]
NORMS += [(norm, SITES) for norm, _ in NORMS]
slow = pytest.mark.slow


def bound(e, q2):
    """q* cot δ of an S wave with a pole at MASS."""
    return -KAPPA


def box_of(spins):
    return jaxff.Box(L, channels=[jaxff.Channel(M1, M2, spins=spins)], e_min=0.75, e_max=0.9)


def momentum(d, sign=1):
    return free.on_shell(sign * np.array(d), MASS)


def q_squared(d_f, d_i):
    q = momentum(d_f) - momentum(d_i)
    return (q @ q).real


def slash(p):
    return np.tensordot(p, GAMMA, 1)


def plateau(d_f, d_i, vertex):
    """The ratio of three- and two-point functions, at [components, final spin, initial spin] with spins along z."""
    t, tau = 11, 4

    def c2(d, time):
        return free.propagator(d, time, MASS)[0, 0].real

    c3 = (free.propagator(d_f, t - tau, MASS) @ vertex @ free.propagator(d_i, tau, MASS))[..., :2, :2]
    root = np.sqrt(c2(d_i, t - tau) * c2(d_f, tau) * c2(d_f, t) / (c2(d_f, t - tau) * c2(d_i, tau) * c2(d_i, t)))
    return c3 / c2(d_f, t) * root


def boost(d):
    """The matrix that takes a spinor from rest to the momentum d."""
    p = momentum(d)
    return (MASS * np.eye(4) - 1j * slash(p) @ GAMMA[3]) / np.sqrt(2 * MASS * (MASS + p[3].imag))


def between_spinors(d_f, d_i, vertex):
    """ū vertex u with ūu = 2M, in the shape of `plateau`."""
    u_f, u_i = (np.sqrt(2 * MASS) * boost(d)[:, :2] for d in (d_f, d_i))
    return u_f.conj().T @ GAMMA[3] @ vertex @ u_i


def turned(generators, angles):
    """The active rotation R_z(φ) R_y(θ) R_z(ψ), from the three generators of some spin."""
    phi, theta, psi = angles
    return expm(-1j * phi * generators[2]) @ expm(-1j * theta * generators[1]) @ expm(-1j * psi * generators[2])


def predicted(combinations, **model):
    """jaxff's complex value of each of a list of combinations."""
    named = {f"c{n}": weights for n, weights in enumerate(combinations)}
    columns = [f"{part}({name})" for name in named for part in ("re", "im")]
    values = fitting.exact_data(columns=columns, combinations=named, **model)
    return np.array([values[f"re({name})"] + 1j * values[f"im({name})"] for name in named])


def assert_same(found, expected):
    expected = np.ravel(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCE * abs(expected).max())


def test_the_free_particle_obeys_the_identities_of_the_textbook():
    anticommutators = GAMMA[:, None] @ GAMMA[None, :] + GAMMA[None, :] @ GAMMA[:, None]
    np.testing.assert_allclose(anticommutators, 2 * np.multiply.outer(np.eye(4), np.eye(4)))
    np.testing.assert_allclose(GAMMA, GAMMA.conj().transpose(0, 2, 1))

    # The propagator solves (γ₄ ∂_t + i γ·p + M) S = 0 for t > 0, as the sink's e^(−ip·x) requires.
    d_f, d_i = (1, -2, 1), (0, 1, 1)
    p_f, p_i = momentum(d_f), momentum(d_i)
    before, now, after = free.propagator(d_f, 3 + np.array([-1e-4, 0, 1e-4]), MASS)
    spatial = 1j * np.tensordot(2 * np.pi * np.array(d_f) / L, GAMMA[:3], 1)
    np.testing.assert_allclose(GAMMA[3] @ (after - before) / 2e-4 + spatial @ now + MASS * now, 0, atol=1e-9)

    # Gordon's identity fixes the sign of the Pauli term: with G_M = 0, only the convection current is left.
    tau = q_squared(d_f, d_i) / (4 * MASS**2)
    vertex = free.vector_vertex(p_f - p_i, electric=1 + tau, magnetic=0, mass=MASS)
    convection = np.multiply.outer(-1j * (p_f + p_i) / (2 * MASS), np.eye(4))
    np.testing.assert_allclose(plateau(d_f, d_i, vertex), plateau(d_f, d_i, convection), atol=1e-14)


class SpinHalf:
    """A bound state of spin ½ with one current."""

    def __init__(self, dirac, terms, conserved):
        box, wave, current = box_of((0.5, 0)), jaxff.Wave(0, spin=0.5), jaxff.VectorCurrent(dirac)
        amplitude = jaxff.Amplitude([jaxff.Block([wave], k_inverse=bound)])
        smooth = {jaxff.Multipole(*term, wave, wave): value for term, value in terms.items()}
        self.w_df = jaxff.OnShell(box, amplitude, current, jaxff.Multipoles(smooth, conserved=conserved))
        self.pole = jaxff.find_pole(box, amplitude, wave, guess=MASS, sheet=1)
        self.model = {"box": box, "amplitude": amplitude, "current": current, "w_df": self.w_df}

    def form_factor(self, name, d_f, d_i):
        return float(jaxff.form_factors(self.w_df, self.pole, q_squared(d_f, d_i))[name].real)

    def elements(self, d_f, d_i, components, **convention):
        """jaxff's elements in its own rows, at [component, final row, initial row]."""
        rows = itertools.product(components, range(2), range(2))
        headings = [f"{level(d_f)}/{f}<J{mu}>{level(d_i)}/{i}" for mu, f, i in rows]
        return predicted([{heading: 1} for heading in headings], **self.model, **convention)


def level(d):
    """The label of the lowest level of spin ½."""
    return groups.label(d, {0: "G1g", 1: "G1"}.get(np.count_nonzero(d), "G")) + "/0"


def in_rows(d_f, d_i, elements):
    """Elements between jaxff's rows, from those between spins along z."""
    s_f, s_i = (groups.subduction(d, level(d).split("/")[1], 0.5, parity=1)[0, :, ::-1] for d in (d_f, d_i))
    return s_f.conj() @ elements @ s_i.T


@pytest.fixture(scope="module")
def vector():
    dirac = jaxff.Dirac(jaxff.Dipole(0.9), jaxff.Dipole(0.8, 0.6))
    return SpinHalf(dirac, {("C", 0): 0.02, ("M", 1): 0.005}, conserved=True)


@pytest.fixture(scope="module")
def axial():
    return SpinHalf(jaxff.Dirac(g_a=jaxff.Dipole(1.1, 1.27)), {}, conserved=False)


def vector_vertex(state, d_f, d_i, sign=1):
    electric, magnetic = (state.form_factor(name, d_f, d_i) for name in ("charge", "magnetic"))
    return free.vector_vertex(momentum(d_f, sign) - momentum(d_i, sign), electric, magnetic, MASS)


@slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("d_f", "d_i"), [((1, -1, 1), REST), ((-1, 0, 0), (0, 1, 1)), ((1, 1, 0), (1, 1, 0))])
def test_vector_current_with_either_sign_of_the_momenta(vector, d_f, d_i, sign):
    z = np.array([0.9, 0.7, 0.9, 0.8])
    bare = vector_vertex(vector, d_f, d_i, sign) / z[:, None, None]
    expected = in_rows(d_f, d_i, plateau(sign * np.array(d_f), sign * np.array(d_i), bare))
    convention = fitting.Convention("euclidean", "volume", momentum_sign=sign)
    factors = {"J4": 0.8, "J2": 0.7, "Js": 0.9}
    assert_same(vector.elements(d_f, d_i, "1234", convention=convention, renormalisation=factors), expected)


@slow
@pytest.mark.parametrize(("norm", "sites"), NORMS)
def test_norms_also_with_an_anisotropy(vector, norm, sites):
    d_f, d_i = (0, 0, 2), (1, 0, 1)
    vertex = vector_vertex(vector, d_f, d_i)
    # A three-point function sums the current over space, so its plateau is the volume times the element at one point.
    expected = {
        "unit": plateau(d_f, d_i, vertex) / (sites or L) ** 3,
        "volume": plateau(d_f, d_i, vertex),
        "relativistic": between_spinors(d_f, d_i, vertex),
    }
    found = vector.elements(d_f, d_i, "1234", convention=fitting.Convention("euclidean", norm, sites=sites))
    assert_same(found, in_rows(d_f, d_i, expected[norm]))


@slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("gamma5", "order"), [(1, [3, 0, 1, 2]), (-1, [0, 1, 2, 3])])
def test_axial_current_with_either_gamma5(axial, gamma5, order, sign):
    convention = fitting.Convention("euclidean", "volume", gamma5=gamma5, momentum_sign=sign)
    vertex = GAMMA @ np.linalg.multi_dot(GAMMA[order])
    # The term in G_P lies along q, so it is absent from these components.
    for d_f, d_i, components in [((1, -1, 1), (1, -1, 1), [1, 2, 3, 4]), ((1, 0, 1), (1, 0, -1), [1, 2, 4])]:
        g_a = axial.form_factor("G_A", d_f, d_i)
        assert g_a > 0.5  # It has the sign of the constituent's.
        expected = plateau(sign * np.array(d_f), sign * np.array(d_i), g_a * vertex[np.array(components) - 1])
        assert_same(axial.elements(d_f, d_i, components, convention=convention), in_rows(d_f, d_i, expected))


# The Euler angles of a rotation that takes ẑ to each momentum, as some program might choose them.
ROTATIONS = {
    REST: (0, 0, 0),
    (0, 0, -1): (0, np.pi, 0),
    (0, 1, 0): (np.pi / 2, np.pi / 2, 0),
    (-1, 0, 0): (np.pi, np.pi / 2, np.pi / 2),
    (1, 0, -1): (0, 3 * np.pi / 4, np.pi / 2),
    (-1, 1, 1): (3 * np.pi / 4, np.arccos(3**-0.5), 0),
}
# Those of the standard orientations, which jaxff is not told.
STANDARD = {
    (0, 0, 1): (0, 0, 0),
    (0, 1, 1): (np.pi / 2, np.pi / 4, -np.pi / 2),
    (1, 1, 1): (np.pi / 4, np.arccos(3**-0.5), 0),
}
STATED = {d: angles for d, angles in ROTATIONS.items() if any(d)}
ANGLES = ROTATIONS | STANDARD


@slow
@pytest.mark.parametrize(
    ("d_f", "d_i"),
    [((0, 1, 0), REST), ((1, 0, -1), (0, 0, -1)), ((-1, 1, 1), (-1, 0, 0)), ((1, 1, 1), (0, 1, 1))],
)
def test_helicity_rows_of_spin_half(vector, d_f, d_i):
    spinors_f, spinors_i = (turned(PAULI / 2, ANGLES[d]) for d in (d_f, d_i))  # [spin along z, helicity]
    expected = spinors_f.conj().T @ plateau(d_f, d_i, vector_vertex(vector, d_f, d_i)) @ spinors_i
    rows = itertools.product("1234", range(2), range(2))
    headings = [f"{level(d_f)}/{f}<J{mu}>{level(d_i)}/{i}" for mu, f, i in rows]
    weights = [fitting.helicity_weights(heading, "1/2+", rotations=STATED) for heading in headings]
    assert_same(predicted(weights, **vector.model, convention=fitting.Convention("euclidean", "volume")), expected)


@slow
def test_rank_two():
    box, amplitude = box_of((0, 0)), jaxff.Amplitude({0: bound})
    current = jaxff.TensorCurrent(*[jaxff.Dipole(1.0), jaxff.Dipole(1.0, -0.8)] * 2)
    w_df = jaxff.OnShell(box, amplitude, current, jaxff.Smooth({"SS:D": 0.01}, conserved=True))
    pole = jaxff.find_pole(box, amplitude, 0, guess=MASS, sheet=1)

    def elements(d_f, d_i, norm, **signs):
        final, initial = (groups.label(d, "A1") + "/0" for d in (d_f, d_i))
        headings = [{f"{final}<J{mu}{nu}>{initial}": 1} for mu in "1234" for nu in "1234"]
        convention = fitting.Convention("euclidean", norm, **signs)
        return predicted(headings, box=box, amplitude=amplitude, current=current, w_df=w_df, convention=convention)

    # Between equal states, every particle has the energy-momentum tensor of ψ̄ γ_μ ∂_ν ψ, in which ∂_ν is i p_ν.
    d = (1, -1, 1)
    of_dirac = plateau(d, d, np.einsum("mab,n->mnab", GAMMA, 1j * momentum(d)))[..., 0, 0]
    assert_same(elements(d, d, "volume", tensor_sign=-1), of_dirac)
    assert_same(elements(d, d, "volume"), -of_dirac)

    # A free scalar field has ∂_μφ* ∂_νφ + ∂_νφ* ∂_μφ − δ_μν ℒ, which is this tensor with A = 1 and D = −1.
    d_f, d_i = (1, -1, 1), (0, 1, 0)
    found = jaxff.form_factors(w_df, pole, q_squared(d_f, d_i))
    a, d_term = float(found["A"].real), float(found["D"].real)
    for sign in (1, -1):
        total, q = momentum(d_f, sign) + momentum(d_i, sign), momentum(d_f, sign) - momentum(d_i, sign)
        expected = (a * np.outer(total, total) + d_term * (np.outer(q, q) - np.eye(4) * (q @ q))) / 2
        assert_same(elements(d_f, d_i, "relativistic", tensor_sign=-1, momentum_sign=sign), expected)


@pytest.fixture(scope="module")
def meson():
    """A bound state of spin 1 in a P wave: its model, and its pole."""
    box = box_of((0, 0))
    amplitude = jaxff.Amplitude({1: lambda e, q2: KAPPA**3 - 2 * (q2 + KAPPA**2)})
    return {"box": box, "amplitude": amplitude}, jaxff.find_pole(box, amplitude, 1, guess=MASS, sheet=1)


def polarisation(d, at_rest):
    """ψ̄ γ_μ ψ between the vacuum and a vector of momentum d, if at rest it is the three-vector `at_rest`."""
    boosted = boost(d) @ np.tensordot(at_rest, GAMMA[:3], 1) @ np.linalg.inv(boost(d))
    return -1j * np.einsum("mab,ba->m", GAMMA, boosted) / 4  # γ_j = −iγ^j


def helicity_row(d, amplitudes):
    """The three-vector of the bra of Σ amplitude |λ⟩."""
    generators = -1j * np.cross(np.eye(3)[:, None], np.eye(3)[None, :])  # (J_k)_ij = −i ε_kij
    along_z = {1: -np.array([1, 1j, 0]) / 2**0.5, 0: np.array([0, 0, 1]), -1: np.array([1, -1j, 0]) / 2**0.5}
    return (turned(generators, ANGLES[d]) @ sum(c * along_z[m] for m, c in amplitudes.items())).conj()


PLUS, MINUS = {1: 0.5**0.5, -1: 0.5**0.5}, {1: 0.5**0.5, -1: -(0.5**0.5)}
# Each level has its orientations, and the helicity amplitudes of its rows. arXiv:1107.1930 exchanges B1 and B2.
VECTOR_LEVELS = [
    ("T1u", [REST], [{1: 1}, {0: 1}, {-1: 1}]),
    ("A1", [(0, 0, 1), (0, 0, -1), (0, 1, 0)], [{0: 1}]),
    ("E", [(0, 0, 1), (0, 1, 0), (-1, 0, 0)], [PLUS, MINUS]),
    ("E", [(1, 1, 1), (-1, 1, 1)], [PLUS, MINUS]),
    ("B1", [(0, 1, 1), (1, 0, -1)], [MINUS]),
    ("B2", [(0, 1, 1), (1, 0, -1)], [PLUS]),
]


def produced(model, irrep, orientations, rows, initial, convention):
    """jaxff's elements at [orientation, helicity row, component]."""
    labels = itertools.product(orientations, range(len(rows)), "1234")
    headings = [f"{groups.label(d, irrep)}/0/{row}<J{mu}>{initial}" for d, row, mu in labels]
    weights = [fitting.helicity_weights(heading, "1-", rotations=STATED) for heading in headings]
    return predicted(weights, **model, convention=convention)


def sign_between(found, expected):
    """The sign of a level is open, but all its rows, orientations and conventions must share it."""
    return np.sign(np.vdot(expected, found).real)


@slow
@pytest.mark.parametrize(("irrep", "orientations", "rows"), VECTOR_LEVELS)
def test_decay_constant_in_helicity_rows(meson, irrep, orientations, rows):
    model, pole = meson
    source = jaxff.Timelike(0.3)
    constant = complex(jaxff.form_factors(jaxff.Production(*model.values(), source), pole)["decay constant"])
    energy = momentum(orientations[0])[3].imag

    level_sign = None
    for (norm, sites), sign in [*((norm, 1) for norm in NORMS), (("volume", None), -1)]:
        # With every momentum reversed, the wave function of a P wave is turned over too.
        vectors = [polarisation(sign * np.array(d), sign * helicity_row(d, row)) for d in orientations for row in rows]
        covariant = constant * MASS * np.array(vectors)
        # Σₓ ⟨J(x, t) J(0)†⟩ is |overlap|² e^(−Et). Of its two factors a_s³, the sum over sites takes up one.
        overlap = covariant * np.sqrt((L / (sites or L)) ** 3 / (2 * energy))
        expected = {
            "unit": overlap / (sites or L) ** 1.5,
            "volume": overlap,
            "relativistic": overlap * np.sqrt(2 * energy),
        }[norm]
        convention = fitting.Convention("euclidean", norm, sites=sites, momentum_sign=sign)
        found = produced(model | {"sources": source}, irrep, orientations, rows, "vac", convention)
        level_sign = level_sign or sign_between(found, expected)
        assert_same(level_sign * found, expected)


@slow
@pytest.mark.parametrize(("irrep", "orientations", "rows"), VECTOR_LEVELS[1:3])
def test_transition_from_a_pseudoscalar(meson, irrep, orientations, rows):
    model, pole = meson
    source = jaxff.Photoproduction(lambda s, Q2: 0.3, particle="pi")
    constant = complex(jaxff.form_factors(jaxff.Production(*model.values(), source), pole, 0.1)["transition"])
    model = model | {"sources": source, "particles": {"pi": M2}}
    gamma5, d_pion = np.linalg.multi_dot(GAMMA), np.array([1, 1, -1])

    def quark_loop(d, row, sign):
        """Tr[γ₅ γ_μ p̸ P̸ ε̸]/4, with the ε that goes with momenta that have p₄ = iE."""
        epsilon = 1j * polarisation(sign * np.array(d), sign * helicity_row(d, row))
        others = slash(free.on_shell(sign * d_pion, M2)) @ slash(momentum(d, sign)) @ slash(epsilon)
        return np.einsum("mab,ba->m", gamma5 @ GAMMA, others) / 4

    level_sign = None
    for sign in (1, -1):
        expected = constant * np.array([quark_loop(d, row, sign) for d in orientations for row in rows])
        convention = fitting.Convention("euclidean", "relativistic", momentum_sign=sign)
        found = produced(model, irrep, orientations, rows, "pi@11-1", convention)
        level_sign = level_sign or sign_between(found, expected)
        assert_same(level_sign * found, expected)
