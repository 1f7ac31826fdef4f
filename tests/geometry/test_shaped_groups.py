"""The little groups of elongated and twisted boxes, and the free levels in their irreps."""

import itertools

import numpy as np
import pytest
from helpers import REST, Z
from scipy.special import sph_harm_y

from jaxff import Box, Channel, Twisted, free_levels, groups
from jaxff._data.labels import parse_label
from jaxff._data.shape import Shape

PI = np.pi
CUBE, LONG, BRICK = (1, 1, 1), (1, 1, 2), (1, 1.2, 1.5)
K = np.array([0.3, -0.5, 0.8])
NEW = [  # d, eta and the order of the group
    (REST, LONG, 16),
    (REST, (1, 0.8, 1), 16),
    (Twisted(REST, (PI, 0, 0), (-PI, 0, 0)), CUBE, 16),
    (REST, BRICK, 8),
    (Twisted((-1, 0, 0), (PI, 0, 0), (PI, 0, 0)), LONG, 8),
    ((1, 0, 0), LONG, 4),
    ((0, -1, 0), BRICK, 4),
    (Twisted(Z, (0, PI, 0), (0, -PI, 0)), CUBE, 4),
]


def harmonics(l, k):
    return sph_harm_y(l, np.arange(-l, l + 1), np.arccos(k[2] / np.linalg.norm(k)), np.arctan2(k[1], k[0]))


def test_exactly_ten_groups_occur():
    generator = np.random.default_rng(0)
    found = set()
    for _ in range(1500):
        eta = generator.choice([1, 1, 1, 1, 1.5, 2], 3)
        theta = generator.choice([0, 0, 0, PI, 0.4, -0.4], 3)
        d = Twisted(generator.choice([0, 0, 0, 1, -1], 3), theta * generator.choice([-1, 0, 1]), theta)
        group, irreps = groups.little_group(d, eta=eta), groups.irreps(d, eta=eta)
        assert len(group) == sum(n * n for n in irreps.values())
        found.add((len(group), int(np.all(np.abs(group) == np.eye(3), axis=(1, 2)).sum())))
    assert len(found) == 10


@pytest.mark.parametrize(("d", "eta", "order"), NEW)
def test_the_rows_of_the_new_groups_are_complete_and_transform_as_their_irreps(d, eta, order):
    group = groups.little_group(d, eta=eta)
    assert len(group) == order
    for j, parity in itertools.product((0, 1, 2, 3, 4, 0.5, 1.5, 2.5), (1, -1)):
        irreps = groups.irreps(d, eta=eta, fermionic=bool(j % 1))
        rows = {name: groups.subduction(d, name, j, parity=parity, eta=eta) for name in irreps}
        every_row = np.concatenate([s.reshape(-1, int(2 * j + 1)) for s in rows.values()])
        np.testing.assert_allclose(every_row @ every_row.conj().T, np.eye(int(2 * j + 1)), atol=1e-12)
        action = groups.spin_rotations(d, j, eta=eta) * np.where(np.linalg.det(group) < 0, parity, 1)[:, None, None]
        for name, s in rows.items():
            gamma = groups.representation(d, name, eta=eta)
            turned = np.einsum("gmn,orn->gorm", action, s)
            np.testing.assert_allclose(turned, np.einsum("osm,gsr->gorm", s, gamma), atol=1e-12)


def test_the_new_irreps_go_as_their_stated_functions():
    x, y, z = K / np.linalg.norm(K)

    def rows(d, eta, irrep, l):
        (s,) = groups.subduction(d, irrep, l, eta=eta)
        return np.abs(s @ harmonics(l, K)) * np.sqrt(4 * PI / (2 * l + 1))

    for d, eta, irrep, l, expected in [
        (REST, LONG, "A2u", 1, z),
        (REST, LONG, "Eu", 1, [x, y]),
        (REST, LONG, "B1g", 2, 3**0.5 / 2 * (x * x - y * y)),
        (REST, LONG, "B2g", 2, 3**0.5 * x * y),
        (REST, (2, 1, 1), "B1g", 2, 3**0.5 / 2 * (y * y - z * z)),
        (REST, BRICK, "B1u", 1, z),
        (REST, BRICK, "B2u", 1, y),
        (REST, BRICK, "B3u", 1, x),
        ("100", LONG, "B1", 1, y),
        ("100", LONG, "B2", 1, z),
        ("0-10", LONG, "B1", 1, x),
        ("001", BRICK, "B1", 1, x),
    ]:
        np.testing.assert_allclose(rows(d, eta, irrep, l), np.abs(expected))
    assert groups.irreps(REST, eta=LONG, fermionic=True) == dict.fromkeys(["G1g", "G2g", "G1u", "G2u"], 2)
    assert groups.subduction(REST, "G1g", 0.5, parity=1, eta=LONG).shape == (1, 2, 2)
    assert list(groups.irreps(REST, eta=BRICK, fermionic=True)) == ["Gg", "Gu"]


@pytest.mark.parametrize(
    ("d", "eta", "integers"),
    [
        (Twisted(REST, (0, 0, -0.3)), LONG, (0, 0, -1)),
        (Twisted(REST, (0.3, 0.3, 0.3), (-0.3, -0.3, -0.3)), CUBE, (1, 1, 1)),
        (Twisted((-1, -1, -1), (PI, PI, PI), (PI, PI, PI)), CUBE, REST),
        ((1, -1, 0), LONG, (1, -1, 0)),
        ((0, 1, 1), LONG, (0, 2, 1)),
        (Twisted((0, 1, 0), (0.4, -1.1, 2.3)), CUBE, (1, 3, 2)),
    ],
)
def test_the_old_groups_keep_the_names_and_rows_of_an_integer_momentum(d, eta, integers):
    for fermionic, j in ((False, 2), (True, 1.5)):
        irreps = groups.irreps(d, eta=eta, fermionic=fermionic)
        assert irreps == groups.irreps(integers, fermionic=fermionic)
        for name in irreps:
            found = groups.subduction(d, name, j, parity=1, eta=eta)
            assert np.array_equal(found, groups.subduction(integers, name, j, parity=1))


def test_a_label_shows_that_there_is_a_twist():
    assert groups.label(Twisted(Z, (0, 0, 0.7)), "a1") == "001~theta/A1" and groups.label(Twisted(Z)) == "001"


def counted_by_hand(box, d):
    """The free energies up to e_max, each with its number of momenta."""
    d = d if isinstance(d, Twisted) else Twisted(d)
    sides = box.L * np.array(box.eta)
    n = np.array(list(itertools.product(range(-7, 8), repeat=3)))
    k = (2 * PI * n + d.theta2) / sides
    p = (2 * PI * np.array(d.d) + d.theta1 + d.theta2) / sides
    e_box = np.hypot(box.m1, np.linalg.norm(p - k, axis=1)) + np.hypot(box.m2, np.linalg.norm(k, axis=1))
    e = np.sqrt(e_box**2 - p @ p)
    return np.unique(e[e < box.e_max].round(9), return_counts=True)


@pytest.mark.parametrize(("d", "eta", "_"), NEW)
@pytest.mark.parametrize("spins", [(0, 0), (0.5, 0), (0.5, 0.5)])
def test_the_irreps_share_out_all_free_states(d, eta, _, spins):
    box = Box(4.5, channels=[Channel(1.3, 1, spins=spins)], eta=eta, e_max=5.5)
    energies, momenta = counted_by_hand(box, d)
    states = np.zeros(len(energies), int)
    for irrep, rows in groups.irreps(d, eta=eta, fermionic=bool(sum(spins) % 1)).items():
        e, multiplicity = free_levels(box, d, irrep)
        states[np.searchsorted(energies, e - 1e-8)] += rows * multiplicity
    assert len(energies) > 2 and np.array_equal(states, momenta * (2 * spins[0] + 1) * (2 * spins[1] + 1))


def held(box, d, number):
    """The irreps of one free level, each as often as it occurs."""
    e = free_levels(box, d).e[number]
    irreps = groups.irreps(d, eta=box.eta, fermionic=bool(sum(box.channels[0].spins) % 1))
    counts = {
        name: sum(m for x, m in zip(*free_levels(box, d, name), strict=True) if abs(x - e) < 1e-9) for name in irreps
    }
    return " ".join(name for name, count in counts.items() for _ in range(count))


def test_the_first_free_levels_hold_the_irreps_of_their_polynomials():
    long, brick = Box(6, 1, 1.2, eta=(1, 1, 1.3)), Box(6, 1, 1.2, eta=(1, 1.1, 1.3))
    assert [held(long, REST, n) for n in range(3)] == ["A1g", "A1g A2u", "A1g B1g Eu"]
    assert held(long, REST, 3) == "A1g B1g Eg A2u B2u Eu" and held(long, REST, 4) == "A1g B2g Eu"
    assert [held(brick, REST, n) for n in range(1, 5)] == ["Ag B1u", "Ag B2u", "Ag B3u", "Ag B3g B1u B2u"]
    assert [held(long, "100", n) for n in (0, 2, 3)] == ["A1", "A1 B2", "A1 B2"]
    with_spin = Box(6, channels=[Channel(1.2, 1, spins=(0.5, 0))], eta=(1, 1, 1.3))
    assert [held(with_spin, REST, n) for n in range(3)] == ["G1g", "G1g G1u", "G1g G2g G1u G2u"]
    # The eight momenta (±½, ±½, ±½) of a G-parity box, of which Bose symmetry keeps the even half.
    g_parity = Twisted(REST, (PI, PI, PI), (-PI, -PI, -PI))
    assert held(Box(6, 1, identical=True), g_parity, 0) == "A1g T2g"
    assert held(Box(6, 1), g_parity, 0) == "A1g T2g A2u T1u"


@pytest.mark.parametrize(
    ("eta", "twist", "first", "second", "is_same"),
    [
        (CUBE, None, "2-1-2/A2", "221/A2", True),
        (LONG, None, "100/B1", "0-10/B1", True),
        (LONG, None, "100/A1", "001/A1", False),
        ((1, 2, 1), None, "100/B1", "001/B2", True),  # Both go as y.
        ((1, 2, 1), None, "100/B1", "001/B1", False),
        (CUBE, (0, 0, 0.3), "001~a/A1", "00-1~a/A1", False),
        (CUBE, (0, 0, 0.3), "100~a/A2", "0-10~A/A2", True),
        (CUBE, (0, 0, 0.3), "001~a/A1", "001/A1", False),
        (CUBE, (0, 0, PI), "000~a/E", "00-1~a/E", True),
    ],
)
def test_two_headings_are_one_level_if_a_symmetry_of_the_box_relates_them(eta, twist, first, second, is_same):
    shape = Shape.of(eta, twist and {"a": {"theta1": twist}})
    levels = [parse_label(f"{name}/0") for name in (first, second)]
    assert (shape.same_level(levels[0]) == shape.same_level(levels[1])) == is_same
    box = Box(6, 1, 1.2, eta=eta)
    lowest = [free_levels(box, shape.frame(level.d), level.irrep).e[0] for level in levels]
    assert np.isclose(*lowest, rtol=1e-12) == is_same
