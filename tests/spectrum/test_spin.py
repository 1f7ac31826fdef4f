"""The double covers, and the box matrix with spin."""

import numpy as np
import pytest
from helpers import REST, Z, approx, reference, relative

import jaxff
from jaxff import Amplitude, Block, Box, Channel, PoleSum, State, Wave, box_matrix, free_levels, groups, levels
from jaxff._finite_volume.box import unpack_all
from jaxff._geometry.frames import frame_of
from jaxff._geometry.spin import clebsch_gordan, rotation_about
from jaxff._spectrum.phases import in_mass_units
from jaxff._spectrum.tables import Padding, Request, every_wave, tables_for

pytestmark = pytest.mark.slow

FRAMES = [REST, (0, -2, 0), (1, 0, -1), (-1, 1, 1), (2, 1, 0), (2, 1, 1), (1, 2, 2), (2, 1, 3)]
SPINS = {0: (0, 0), 0.5: (0.5, 0), 1: (0.5, 0.5), 1.5: (0.5, 1), 2: (1, 1)}
N_PI = Box(4.2, channels=[Channel(4.7, 1, spins=(0.5, 0), parity=-1)], e_min=5.4, e_max=7.6)
DELTA = Wave(1, j=1.5, spin=0.5)


def test_clebsch_gordan_coefficients():
    assert clebsch_gordan(1, 0.5, 0.5)[:, :, 1] == approx([[0, 0], [0, -(3**-0.5)], [(2 / 3) ** 0.5, 0]], abs=1e-14)
    assert clebsch_gordan(2, 1, 1)[2, 1, 1] == approx(-(0.4**0.5))


@pytest.mark.parametrize("d", FRAMES)
def test_fermionic_subduction_is_unitary_and_transforms_as_the_irrep(d):
    group, irreps = groups.little_group(d), groups.irreps(d, fermionic=True)
    assert sum(n * n for n in irreps.values()) == len(group)
    for j, parity in [(0.5, 1), (1.5, -1), (2.5, 1), (7.5, -1)]:
        rows = [groups.subduction(d, name, j, parity=parity) for name in irreps]
        every = np.concatenate([s.reshape(-1, round(2 * j) + 1) for s in rows])
        np.testing.assert_allclose(every @ every.conj().T, np.eye(round(2 * j) + 1), atol=1e-12)
        actions = groups.spin_rotations(d, j) * np.where(np.linalg.det(group) < 0, parity, 1)[:, None, None]
        for name, s in zip(irreps, rows, strict=True):
            moved = np.einsum("gnm,orm->gorn", actions, s)
            np.testing.assert_allclose(moved, np.einsum("gvr,ovn->gorn", groups.representation(d, name), s), atol=1e-12)


@pytest.mark.parametrize(
    ("d", "irrep", "j", "axis", "angle", "character"),
    [
        ("000", "G1g", 0.5, (0, 0, 1), np.pi / 2, 2**0.5),
        ("000", "G2g", 2.5, (0, 0, 1), np.pi / 2, -(2**0.5)),
        ("000", "Hg", 1.5, (1, 1, 1), 2 * np.pi / 3, -1),
        ("001", "G2", 1.5, (0, 0, 1), np.pi / 2, -(2**0.5)),
        ("111", "F1", 1.5, (1, -1, 0), np.pi, 1j),
        ("111", "F2", 1.5, (1, -1, 0), np.pi, -1j),
    ],
)
def test_the_usual_names(d, irrep, j, axis, angle, character):
    s = groups.subduction(d, irrep, j, parity=1)[0]
    assert np.trace(s.conj() @ rotation_about(np.array(axis), angle, j) @ s.T) == approx(character)


def peer_cases():
    """Grouped so that each group's matrices are padded to one shape, and compile once."""
    grouped = {}
    for case in reference("peer_spin_box"):
        grouped.setdefault((case["S"], case["lmax"], case["parity"]), []).append(case)
    return grouped.values()


def check_against_peer(case, b, waves):
    ls, js = np.array([wave.l for wave in waves]), np.array([wave.j for wave in waves])
    b = b / (2 * np.pi / case["L"]) ** (ls[:, None] + ls + 1)
    assert relative(np.linalg.eigvalsh(b), case["eigenvalues"]) < 1e-8, case
    occurrence = np.array([n - waves.index(wave) for n, wave in enumerate(waves)])
    coupled = (js[:, None] == js) & (occurrence[:, None] == occurrence) & ((ls[:, None] - ls) % 2 == 0)
    probe = coupled * np.cos(1 + 1.4 * js + 1.3 * (ls[:, None] + ls) + 0.4 * np.outer(ls, ls))
    assert relative(np.linalg.eigvalsh(b + probe), case["probe_eigenvalues"]) < 1e-8, case
    if "loop" in case:
        first, second, third = ([n for n, w in enumerate(waves) if [w.j, w.l] == own] for own in case["loop"]["waves"])
        loop = np.trace(b[np.ix_(first, second)] @ b[np.ix_(second, third)] @ b[np.ix_(third, first)])
        assert loop == approx(complex(*case["loop"]["value"]), rel=1e-7)


def request_of(case):
    channel = Channel(case["m1"], case["m2"], spins=SPINS[case["S"]], parity=case["parity"])
    box = Box(case["L"], channels=[channel], e_min=case["e"] - 0.1, e_max=case["e"] + 0.1)
    waves = every_wave(channel.species, case["lmax"], case["S"])
    return box, Request(unpack_all(box)[0], frame_of(case["d"]), case["irrep"], waves)


def test_every_box_matrix_against_two_hadrons_in_box():
    for cases in peer_cases():
        boxes, requests = zip(*map(request_of, cases), strict=True)
        for case, box, request, tables in zip(
            cases, boxes, requests, tables_for(requests, Padding.COMMON), strict=True
        ):
            size = len(case["basis"])
            b = np.asarray(in_mass_units(tables, unpack_all(box)[1], np.float64(case["e"])))
            check_against_peer(case, b[:size, :size], request.slot_waves)


def test_box_matrix_orders_its_states_by_l_and_then_j():
    for spin in (0.5, 1):
        case = max((c for c in reference("peer_spin_box") if c["S"] == spin), key=lambda c: len(c["basis"]))
        box = request_of(case)[0]
        waves = [Wave(l, j=j, spin=spin) for l, j in sorted((l, j) for j, l, _ in case["basis"])]
        b = box_matrix(box, case["e"], case["d"], case["irrep"], lmax=case["lmax"], spin=spin)
        check_against_peer(case, np.asarray(b), waves)


def test_levels_in_any_orientation_and_their_phase_shifts():
    model = Amplitude([Block([DELTA], k=PoleSum([6.35], [1.25]))])
    e = levels(N_PI, model, Z, "G2")
    assert len(e) == 3 and levels(N_PI, model, (-1, 0, 0), "G2") == approx(e, abs=1e-11)
    assert jaxff.phase_shift(N_PI, e, Z, "G2", DELTA) == approx(model.phase_shift(N_PI, e, DELTA), abs=1e-10)
    for d in [(1, -1, 1), (2, 0, 1), (1, 2, 1)]:  # Kramers' pairs
        assert levels(N_PI, model, d, "F1") == approx(levels(N_PI, model, d, "F2"), abs=1e-11)


def test_weak_coupling_gives_the_free_levels_and_the_free_norm():
    """At rest G1u holds one state for each shell up to n² = 2. In the first, six momenta have 1/√(4 ω1 ω2 L⁶)."""
    weak = Amplitude([Block([Wave(0, spin=0.5)], k=PoleSum(polynomial=[1e-7]))])
    e, free = levels(N_PI, weak, REST, "G1u"), free_levels(N_PI, REST, "G1u")
    assert e == approx(free.e, abs=1e-6) and free.multiplicity.tolist() == [1, 1, 1]
    weights = jaxff.lellouch_luscher_vector(N_PI, weak, State(e[1], REST, "G1u", row=1))
    omega_1, omega_2 = np.hypot([4.7, 1], 2 * np.pi / 4.2)
    assert np.abs(weights) == approx([np.sqrt(6 / (4 * omega_1 * omega_2)) / 4.2**3, 0], rel=1e-5, abs=1e-15)


@pytest.mark.parametrize("d", [REST, Z, (1, 1, 1)])
@pytest.mark.parametrize(("spins", "identical"), [((0.5, 1), False), ((0.5, 0.5), True), ((1, 1), True)])
def test_free_states_of_all_irreps_add_up(d, spins, identical):
    box = Box(5, channels=[Channel(1, spins=spins, identical=identical)])
    every, total = free_levels(box, d), 0
    for irrep, dimension in groups.irreps(d, fermionic=bool(sum(spins) % 1)).items():
        total += dimension * free_levels(box, d, irrep).multiplicity.sum()
    assert total == every.multiplicity.sum()
    if d == REST:  # two particles at rest
        assert every.multiplicity[0] == {(0.5, 1): 6, (0.5, 0.5): 1, (1, 1): 6}[spins]


def constant(e, q2):
    return np.eye(len(q2))


def one_block(*waves, k=constant):
    return Amplitude([Block(list(waves), k=k)])


NN = Box(6, channels=[Channel(1, spins=(0.5, 0.5))])
TWO = Box(6, channels=[Channel(1), Channel(1.2, parity=-1)])
MANY = Box(6, channels=[Channel(1, spins=(1, 1))])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: one_block(Wave(0), Wave(2)), "share j"),
        (lambda: one_block(Wave(0, spin=0.5), Wave(1, j=0.5, spin=0.5)), "share their parity"),
        (lambda: levels(TWO, one_block(Wave(0), Wave(0, channel=1)), Z, "A1"), "parities"),
        (
            lambda: levels(NN, one_block(Wave(0, spin=1), Wave(2, j=1, spin=1), k=lambda *_: np.tri(2)), Z, "E"),
            "not symmetric",
        ),
        (lambda: levels(N_PI, one_block(DELTA), Z, "A1"), "bosonic.*choose from G1, G2"),
        (lambda: levels(NN, one_block(Wave(0)), Z, "G1"), "fermionic.*choose from A1"),
        (lambda: levels(N_PI, one_block(Wave(1)), Z, "G1"), "cannot form.*total spin is one of 0.5"),
        (lambda: levels(NN, one_block(Wave(0, channel=1)), Z, "A1"), "no channel"),
        (
            lambda: levels(
                Box(6, channels=[Channel(1, spins=(0.5, 0.5), identical=True)]), one_block(Wave(0, spin=1)), Z, "E"
            ),
            "identical",
        ),
        (lambda: Wave(1, spin=1), "choose j from 0, 1, 2"),
        (lambda: Wave(1, j=2.5, spin=0.5), "choose j from 0.5, 1.5"),
        (lambda: Wave(0, spin=2.5), "up to 2"),
        (lambda: box_matrix(MANY, 2.5, (1, 2, 3), "A1", lmax=6, spin=2), "size 245, past the limit of 128"),
        (lambda: box_matrix(NN, 2.5, Z, "E", lmax=2), "give spin="),
        (lambda: box_matrix(TWO, 2.5, Z, "E", lmax=2), "give channel="),
        (lambda: Box(6, channels=[Channel(1), Channel(1, spins=(0.5, 0))]), "never mix"),
        (lambda: Block([Wave(0)], k=constant, k_inverse=constant), "one of k and k_inverse"),
        (lambda: Amplitude([Block([Wave(0)], k=constant)] * 2), "twice"),
        (lambda: levels(NN, one_block(Wave(0), k=lambda *_: np.eye(2)), Z, "A1"), "return one number"),
        (lambda: jaxff.g_function(NN, 2.5, 2.5, Z, Z), "does not serve spin"),
        (lambda: jaxff.f_function(TWO, 2.5, Z), "does not serve several channels"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
