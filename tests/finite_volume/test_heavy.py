"""Heavy particles, whose cost follows q*L/2π and not mL; and requests that are too large for the memory."""

import itertools
import json

import jax
import numpy as np
import pytest
from helpers import INPUTS, REST, Z, approx, g_error, run_limited

import jaxff
from jaxff import Amplitude, Box, EffectiveRange, Monopole, OnShell, Smooth, State, VectorCurrent, fitting
from jaxff._finite_volume.box import unpack
from jaxff._finite_volume.free import free_momenta
from jaxff._finite_volume.g_plan import plan
from jaxff._finite_volume.zeta import zeta_tables
from jaxff._geometry.frames import frame_of

pytestmark = pytest.mark.slow

L = 10.0
UNIT = 2 * np.pi / L
BOUND = Amplitude({0: EffectiveRange(-3.0, 0.4)})


def energy(x2, m1, m2):
    return np.sqrt(m1**2 + x2 * UNIT**2) + np.sqrt(m2**2 + x2 * UNIT**2)


def box_of(m1, m2, low=-0.6, high=2.25, **options):
    return Box(L, m1, m2, e_min=energy(low, m1, m2), e_max=energy(high, m1, m2), **options)


def test_the_tables_do_not_grow_with_the_mass():
    def sizes(mass):
        design, d = unpack(box_of(mass, mass))[0], frame_of("011")
        far = plan(design, d, frame_of(REST), 0, 1).far
        return np.array([len(free_momenta(design, d)), len(zeta_tables(design, d, 0).rings.along), far.nodes.size])

    # G alone needs a wider window, by the logarithm of the mass.
    assert np.all(sizes(100) <= [1, 1, 1.5] * sizes(5)) and sizes(50)[1] < 3 * sizes(0.6)[1]


@pytest.mark.parametrize("masses", [(50, 50), (30, 70)])
def test_a_bound_state_against_its_poisson_sum(masses):
    """Below threshold, q cot δ = −κ + Σ e^(−κ|n|L)/|n|L."""
    (e, *_) = np.asarray(jaxff.levels(box := box_of(*masses), BOUND, REST, "A1g"))
    kappa = np.sqrt(-box.channels[0].q2(e))
    distances = L * np.linalg.norm([n for n in itertools.product(range(-8, 9), repeat=3) if any(n)], axis=1)
    assert -1 / 3 - 0.2 * kappa**2 == approx(-kappa + np.sum(np.exp(-kappa * distances) / distances), rel=1e-9)


def test_g_keeps_its_tolerance_and_the_charge_is_one():
    x2_f, x2_i = np.array([-0.55, -0.1, 0.05, 2.2]), np.array([-0.5, 0.4, -0.02, 1.9])
    for masses in ((2.5, 2.5), (40, 55)):
        arguments = energy(x2_f, *masses), energy(x2_i, *masses), (0, 1, 1), (1, 0, 0)
        g, exact = (jaxff.g_function(box_of(*masses, **x), *arguments) for x in ({}, {"high": 4, "tol": 1e-12}))
        assert max(g_error(*pair, masses[0]) for pair in zip(g, exact, strict=True)) < 1e-8
    box, current = box_of(40, 55), VectorCurrent(Monopole(3.0))
    state = State(jaxff.levels(box, BOUND, Z, "A1"), Z, "A1")
    w_df = OnShell(box, BOUND, current, Smooth(conserved=True))
    assert L**3 * jaxff.matrix_element(box, BOUND, current, w_df, state, state)[:, 0] == approx(1, abs=1e-7)


def test_a_mass_beyond_the_headroom():
    """A concrete one gets larger tables, and a traced one no number."""
    box, e = box_of(50, 50), 100.001
    expected = jaxff.luscher_zeta(box_of(49.7, 49.7, high=90), e, Z)
    assert jaxff.luscher_zeta(box.replace(m1=49.7, m2=49.7), e, Z) == approx(expected, rel=1e-7)
    found = jax.vmap(lambda m: jaxff.luscher_zeta(box.replace(m1=m), e, Z)[0])(np.array([49.99, 49.7]))
    assert np.isnan(found).tolist() == [False, True]
    with pytest.raises(ValueError, match="m1 = 44 is outside 45 to 55"):
        box.replace(m1=44)


def test_a_fit_whose_heavy_masses_vary_by_more_than_the_range():
    """The levels move with the threshold, so each refit has to give back the truth."""
    masses = 20 * np.r_[1, np.random.default_rng(0).normal(1, 0.003, 24)]
    columns = {"m1": masses}
    for n, (d, irrep) in enumerate([("000", "A1g"), ("001", "A1")]):
        exact = np.array([np.asarray(jaxff.levels(box_of(m, m), BOUND, d, irrep))[0] for m in masses])
        columns[f"{d}/{irrep}/0"] = exact + np.r_[0, np.random.default_rng(n + 1).normal(0, 1e-6, 24)]
    samples = fitting.Samples(columns, "bootstrap", first_row_central=True)
    ensemble = fitting.Ensemble(Box(L, 20, e_min=39.6, e_max=40.4), samples)
    analysis = fitting.Analysis(ensemble, {"a": -2.5}, amplitude=lambda p: Amplitude({0: EffectiveRange(p["a"], 0.4)}))
    assert analysis.fit().samples == approx(-3, abs=5e-3)


def test_the_command_chooses_a_range_and_a_start(cli):
    code, out, _ = cli("fit", INPUTS / "heavy.csv", *"--L 10 --m1 40 --wave 0=effective-range --json".split())
    printed = json.loads(out)
    assert code == 0 and printed["chi2"] < 1e-6
    assert [printed["parameters"][name]["value"] for name in "ar"] == approx([-3, 0.4], abs=1e-3)


TOO_LARGE = """
import jaxff, numpy as np
from jaxff._runtime.programs import Program
e, box = np.linspace(2.1, 3, 12_000), jaxff.Box(6, 1)
wide = jaxff.Box(80, 1, e_max=7)
for request in (
    lambda: jaxff.g_grid(box, e, e, (0, 0, 1), (0, 0, 0)),
    lambda: jaxff.levels(wide, jaxff.Amplitude({l: jaxff.EffectiveRange(1.0) for l in range(7)}), (1, 2, 3), "A1"),
    lambda: np.asarray(Program(lambda x: x[:, None, None] * x[:200, None] * x, "a cube")(e)),
):
    try:
        request()
    except ValueError as error:
        print("memory at hand" in str(error))
"""


@pytest.mark.parametrize(("kind", "gigabytes"), [("DATA", 2), ("AS", 6)])
def test_what_is_too_large_for_ulimit_is_refused(kind, gigabytes):
    run = run_limited(kind, gigabytes, TOO_LARGE)
    assert run.stdout.split() == ["True"] * 3, run.stderr
