"""What is compiled and when, the size of chunks, and what a waiting user is told."""

import io
import sys
import time

import jax
import numpy as np
import pytest
from helpers import REST, Z, approx, compilations, difference, relative

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange, Monopole, OnShell, Smooth, State, VectorCurrent, fitting
from jaxff._finite_volume.g import _kept_table
from jaxff._geometry.arithmetic import logarithm, square_root
from jaxff._runtime import devices, process
from jaxff._runtime.programs import Program

pytestmark = pytest.mark.slow

BOX = Box(6, 1)
A100 = devices.accelerator_entries(30 * 2**30) * 16 / 2**20  # megabytes


def model(mass=2.8, coupling=6.0, box=BOX):
    rho, photon = Amplitude({1: BreitWigner(mass, coupling)}), VectorCurrent(Monopole(mass))
    return rho, photon, OnShell(box, rho, photon, Smooth({"PP:M": 0.05}, conserved=True))


def element(final, initial, box=BOX, count=None, **parameters):
    rho, photon, w_df = model(box=box, **parameters)
    states = (State(np.asarray(jaxff.levels(box, rho, *x))[slice(count) if count else 0], *x) for x in (final, initial))
    return jaxff.matrix_element(box, rho, photon, w_df, *states)


def test_first_calls_compile_little_and_other_frames_nothing():
    jax.clear_caches()
    _kept_table.cache_clear()  # or an earlier test's table would put off its compilation
    with compilations() as compiled:
        first = element((Z, "A1"), (REST, "T1u"))
        rho, _, w_df = model()
        pole = fitting.find_pole(BOX, rho, 1, 2.8 - 0.1j, sheet=2)
        found = fitting.form_factors(w_df, pole, np.linspace(0, 2, 20)), fitting.radii(w_df, pole)
    assert len(compiled) <= 15 and all(isinstance(x, jax.Array) for x in jax.tree.leaves((first, pole, found)))
    with compilations() as compiled:
        element(((0, 1, 1), "B1"), (Z, "E"), mass=3, coupling=np.float64(5))
        element(((1, 1, 1), "E"), ((1, 0, 0), "A1"), box=Box(5, 1, 1.2), count=2, mass=jax.device_put(2.9))
        fitting.form_factors(w_df, pole, 0.5)
    assert compiled == []


def own_model(mass):
    """`model`, written as a user would."""
    rho = Amplitude({1: lambda e, q2: 6 * np.pi * e * (mass**2 - e * e) / 36})
    photon = VectorCurrent(lambda Q2: 1 / (1 + Q2 / mass**2))
    return rho, photon, OnShell(BOX, rho, photon, Smooth({"PP:M": lambda s_f, s_i, Q2: 0.05}, conserved=True))


def observables(rho, photon, w_df):
    final, initial = (State(np.asarray(jaxff.levels(BOX, rho, *x))[0], *x) for x in ((Z, "A1"), (REST, "T1u")))
    pole = fitting.find_pole(BOX, rho, 1, 2.8 - 0.1j, sheet=2)
    timelike = jaxff.Timelike(lambda s, scale=float(final.e): 0.1 + s / scale)
    return {
        "element": jaxff.matrix_element(BOX, rho, photon, w_df, final, initial),
        "produced": jaxff.production_element(BOX, rho, timelike, final),
        **fitting.form_factors(w_df, pole, [0.0, 1.0]),
        **fitting.form_factors(jaxff.Production(BOX, rho, timelike), pole),
        **{f"radius {name}": value for name, value in fitting.radii(w_df, pole).items()},
    }


def test_a_users_functions_are_compiled_once_for_all_their_numbers():
    with compilations() as compiled:
        observables(*own_model(2.8))
    assert len(compiled) <= 20
    with compilations() as compiled:
        found = observables(*own_model(2.9))
    assert compiled == []
    for name, expected in observables(*model(2.9)).items():
        assert relative(found[name], expected) < 1e-9, name


@pytest.mark.parametrize("scheme", ["luscher", "kss", "covariant"])
def test_filled_tables_give_what_exact_ones_do(scheme):
    """A few energies take tables that are shared among irreps, and more take their own."""
    box, amplitude = Box(5, 1, 1.3, scheme=scheme), Amplitude({1: BreitWigner(3.1, 5.0)})
    e = np.linspace(2.4, 3.6, 33)
    few, many = (jaxff.residue(box, amplitude, State(x, (0, 1, 1), "B2"), strict=False) for x in (e[:32], e))
    assert relative(few, many[:32]) < 1e-10


@pytest.mark.parametrize(
    ("box", "wave", "guess", "sheet"),
    [
        (Box(6, 1, 1.4), {1: BreitWigner(3.1, 6.0)}, 3.1 - 0.1j, 2),
        (Box(6, 1, 1.4), {1: BreitWigner(2.41, 6.0)}, 2.41 - 1e-4j, 2),
        (BOX, {0: EffectiveRange(-1.2)}, 1.2, 1),
        (BOX, {0: EffectiveRange(5.0)}, 1.96, 2),
    ],
    ids=["resonance", "at threshold", "deep", "virtual"],
)
def test_radii_from_a_circle_are_the_slopes_of_the_form_factors(box, wave, guess, sheet):
    amplitude, current = Amplitude(wave), VectorCurrent(Monopole(2.5), Monopole(3.0, 0.4))
    w_df = OnShell(box, amplitude, current, Smooth(conserved=True))
    pole = fitting.find_pole(box, amplitude, amplitude.lmax, guess, sheet=sheet)
    for name, radius in fitting.radii(w_df, pole, normalised=False).items():
        slope = difference(lambda Q2, name=name: np.asarray(fitting.form_factors(w_df, pole, Q2)[name]), 0.0, 2e-4)
        assert radius == approx(-6 * slope, rel=1e-7, abs=1e-9), name


def hot_paths():
    e, frames = np.linspace(1.8, 3.5, 2500), ((0, 1, 1), (1, 0, 0))
    box = BOX.replace(m1=1 + 1e-15 * devices.workspace_entries().bit_length())  # so that its table is a new one
    current = jaxff.ScalarCurrent(Monopole(2.5))
    truth = {"000/A1g/0": 2.02, "000/A1g/1": 2.96, "000/A1g/0<J>000/A1g/0": 0.002}
    analysis = fitting.Analysis(
        fitting.Ensemble(BOX, fitting.add_noise(truth, samples=99), current=current),
        {"a": -0.3, "w": 1.0},
        amplitude=lambda p: Amplitude({0: EffectiveRange(p["a"])}),
        w_df=lambda p, *_: p["w"] * np.ones((1, 1)),
    )
    result = analysis.fit()
    predictions = analysis._terms.predictions
    return predictions._size(2).problems(512), {
        "map": jaxff.g_grid(box, e[::25], e[::25], *frames, lmax=1, rank=1),
        "zeta": jaxff.luscher_zeta(box, e, Z, lmax=2),
        "refits": result.samples,
        "derived": result.derive(lambda p: p["a"] * p["w"]),
    }


def test_the_chunks_of_an_accelerator_give_the_same_numbers():
    chunk, usual = hot_paths()
    with jaxff.workspace(A100):
        wide_chunk, wide = hot_paths()
    assert A100 == 2048 and chunk < 100 and wide_chunk >= 100
    for name in usual:
        assert relative(wide[name], usual[name]) < 1e-9, name


def test_the_workspace_can_be_capped(monkeypatch):
    def scratch():
        program = jax.jit(lambda e: jaxff.luscher_zeta(BOX, e, Z)).lower(np.full(20_000, 2.5)).compile()
        return program.memory_analysis().temp_size_in_bytes

    usual = scratch()
    with jaxff.workspace(1):
        assert scratch() < min(2**20, usual / 2)
    with pytest.raises(ValueError, match="megabytes = 0"):
        jaxff.workspace(0)
    monkeypatch.setenv("JAXFF_WORKSPACE", "0.5")
    assert devices._default_entries.__wrapped__() == 2**15
    monkeypatch.setenv("JAXFF_WORKSPACE", "lots")
    with pytest.raises(ValueError, match="JAXFF_WORKSPACE = 'lots'"):
        devices._default_entries.__wrapped__()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_compilation_is_announced_on_a_terminal_alone(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(process, "DELAY", 0.01)
    monkeypatch.delenv("JAXFF_QUIET", raising=False)
    slow = Program(lambda x: time.sleep(0.5) or 2 * x, "a slow thing")
    assert slow(2.0) == 4
    shown = stream.getvalue()
    assert ("jaxff: compiling a slow thing" in shown and shown.endswith("\r")) if is_terminal else shown == ""
    assert slow(3.0) == 6 and stream.getvalue() == shown


def test_complex_functions_against_numpy():
    rng = np.random.default_rng(0)
    z = np.r_[np.exp(rng.uniform(-80, 80, 200) + 1j * rng.uniform(-4, 4, 200)), -4, 9, -4 - 1e-200j, 2j]
    np.testing.assert_allclose(jax.jit(square_root)(z), np.sqrt(z), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(logarithm)(z), np.log(z), rtol=1e-15, atol=1e-15)
    assert square_root(0j) == 0 and jax.grad(square_root, holomorphic=True)(3 + 4j) == approx(0.5 / (2 + 1j))


@pytest.mark.quick
def test_a_few_elements_equal_the_first_of_many():
    box = Box(5, 1, 1.2)
    rho, photon, w_df = model(mass=3.0, box=box)
    e_f, e_i = np.linspace(2.5, 3.1, 33), np.linspace(2.9, 2.4, 33)

    def elements(count):
        states = State(e_f[:count], "011", "A1", like=e_f[:count]), State(e_i[:count], Z, "E", 1, like=e_i[:count])
        return jaxff.matrix_element(box, rho, photon, w_df, *states, strict=False)

    assert relative(elements(32), elements(33)[:32]) < 1e-10
    with pytest.raises(ValueError, match="final.e = 2.5 is not a level"):
        jaxff.matrix_element(box, rho, photon, w_df, State(2.5, "011", "A1"), State(2.9, Z, "E"))
