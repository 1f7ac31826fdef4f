import itertools

import numpy as np
import pytest
from scipy.special import sph_harm_y

from jaxff import groups

FRAMES = {
    (0, 0, 0): 48,
    (0, -2, 0): 8,
    (1, 0, -1): 4,
    (-1, 1, 1): 6,
    (2, 1, 0): 2,
    (1, 2, 2): 2,
    (2, 1, 1): 2,
    (2, 1, 3): 1,
}
K = np.array([0.3, -0.5, 0.8])


def harmonics(l, k):
    return sph_harm_y(l, np.arange(-l, l + 1), np.arccos(k[2] / np.linalg.norm(k)), np.arctan2(k[1], k[0]))


@pytest.mark.parametrize(("d", "order"), FRAMES.items())
def test_subduction_is_unitary_and_transforms_as_the_irrep(d, order):
    group, irreps = groups.little_group(d), groups.irreps(d)
    assert len(group) == order == sum(n * n for n in irreps.values())
    for l in range(7):
        rows = np.concatenate([groups.subduction(d, name, l).reshape(-1, 2 * l + 1) for name in irreps])
        np.testing.assert_allclose(rows @ rows.conj().T, np.eye(2 * l + 1), atol=1e-12)
        for name in irreps:
            s = groups.subduction(d, name, l)
            f = s @ harmonics(l, K)
            np.testing.assert_allclose(f.imag, 0, atol=1e-12)
            for r, gamma in zip(group, groups.representation(d, name), strict=True):
                np.testing.assert_allclose(s @ harmonics(l, r @ K), f @ gamma.T, atol=1e-12)


def test_every_orientation_follows_from_its_rotation():
    for d in itertools.product(range(-2, 3), repeat=3):
        r = groups.rotation(d)
        assert round(np.linalg.det(r)) == 1
        for name in groups.irreps(d):
            rows = groups.subduction(d, name, 2) @ harmonics(2, r @ K)
            np.testing.assert_allclose(rows, groups.subduction(r.T @ d, name, 2) @ harmonics(2, K), atol=1e-12)


@pytest.mark.quick
def test_named_rows():
    x, y, z = K / np.linalg.norm(K)

    def rows(d, irrep, l):
        return (groups.subduction(d, irrep, l)[0] @ harmonics(l, K)).real * np.sqrt(4 * np.pi / (2 * l + 1))

    np.testing.assert_allclose(rows("000", "T1u", 1), [x, y, z])
    np.testing.assert_allclose(rows("001", "B1", 2), np.sqrt(3) / 2 * (x * x - y * y))
    np.testing.assert_allclose(rows("011", "B1", 1), x)
    np.testing.assert_allclose(rows("011", "B2", 1), (z - y) / np.sqrt(2))
    assert len(groups.subduction("000", "T2g", 6)) == len(groups.subduction("000", "T1u", 5)) == 2


@pytest.mark.parametrize("d", [(0, 0, 1), (0, 0, -1), (1, -1, 0), (1, 2, 3)])
def test_helicity_is_angular_momentum_along_d(d):
    axis, h = np.array(d) / np.linalg.norm(d), groups.helicity_basis(d, 2)
    turned = K * np.cos(0.7) + np.cross(axis, K) * np.sin(0.7) + axis * (axis @ K) * (1 - np.cos(0.7))
    np.testing.assert_allclose(h @ harmonics(2, turned), np.exp(0.7j * np.arange(-2, 3)) * (h @ harmonics(2, K)))


def test_spellings():
    same = [("PSQ0", "T1up", "T1u"), ("p000", "T1MINUS", "T1u"), ("D0", "A1p", "A1g"), ("P0", "A1PLUS", "A1g")]
    for d, other, ours in [*same, ("P1", "E2", "E"), ("P100", "A1p", "A1"), ("D3", "e", "E")]:
        assert np.array_equal(groups.representation(d, other), groups.representation(d, ours))
    for d, irrep, choices in [
        ("000", "A1", "A1g, A2g"),
        ("001", "T1u", "A1, A2, B1, B2, E"),
        ("011", "E", "A1, A2, B1, B2$"),
    ]:
        with pytest.raises(ValueError, match=choices):
            groups.representation(d, irrep)
