"""An energy does not name a state if two states have it. Such a level is refused, and one that is split is served."""

import jax
import numpy as np
import pytest
from helpers import REST, approx

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dipole, Dirac, State, Wave, fitting

pytestmark = pytest.mark.slow

BOX = Box(L=18, channels=[Channel(1, spins=(0.5, 0.5))], e_min=1.9, e_max=2.3)
PHOTON = jaxff.VectorCurrent(Dirac(Dipole(0.9), Dipole(0.9, 1.79)), Dirac(f2=Dipole(0.9, -1.91)))
TRIPLET = Block([Wave(0, spin=1)], k_inverse=jaxff.PoleSum(polynomial=[-0.13]))
DEUTERON = Amplitude([TRIPLET])


@pytest.mark.parametrize("d", ["012", "112"])
def test_a_wave_that_an_irrep_holds_twice_has_no_state(d):
    e = np.asarray(jaxff.levels(BOX, DEUTERON, d, "A2"))
    assert e[0] == approx(e[1], rel=1e-12)
    state = State(e[0], d, "A2")
    at_rest = State(jaxff.levels(BOX, DEUTERON, REST, "T1g")[0], REST, "T1g")
    w_df = jaxff.OnShell(BOX, DEUTERON, PHOTON, jaxff.Multipoles({}, conserved=True))
    for call in (
        lambda: jaxff.residue(BOX, DEUTERON, state),
        lambda: jaxff.residue_factor(BOX, DEUTERON, State(e[0] + 0.003, d, "A2"), strict=False),
        lambda: jaxff.lellouch_luscher_vector(BOX, DEUTERON, state),
        lambda: jaxff.production_element(BOX, DEUTERON, jaxff.Source(lambda p_f: np.ones(3)), state),
        lambda: jaxff.matrix_element(BOX, DEUTERON, PHOTON, w_df, state, at_rest),
    ):
        with pytest.raises(ValueError, match="degenerate level.*add the interaction that splits them"):
            call()


def test_under_jit_it_is_nan_and_a_fit_refuses_it_at_once():
    e = jaxff.levels(BOX, DEUTERON, "012", "A2")[0]
    assert np.isnan(jax.jit(lambda e: jaxff.residue(BOX, DEUTERON, State(e, "012", "A2")))(e)).all()
    columns = {"012/A2/0": e, "000/T1g/0": 1.97, "012/A2/0/0<J0>000/T1g/0/0": 1e-5}
    ensemble = fitting.Ensemble(BOX, fitting.add_noise(columns, samples=20), current=PHOTON)
    with pytest.raises(ValueError, match="each state of 012/A2 is a degenerate level"):
        smooth = jaxff.Multipoles({}, conserved=True)
        fitting.Analysis(ensemble, {"x": 0.0}, amplitude=DEUTERON, smooth=lambda p: smooth).fit()


def test_two_waves_with_one_interaction_are_refused_until_they_differ():
    """¹S₀ and ³S₁ share the irrep A1 of d = 012. A small difference gives each level its own wave."""

    def weights(inverse_length):
        amplitude = Amplitude([TRIPLET, Block([Wave(0, spin=0)], k_inverse=jaxff.PoleSum(polynomial=[inverse_length]))])
        state = State(np.asarray(jaxff.levels(BOX, amplitude, "012", "A1"))[:2], "012", "A1")
        squares = np.abs(np.asarray(jaxff.residue_factor(BOX, amplitude, state))) ** 2
        return squares[:, 3] / squares.sum(axis=1)

    with pytest.raises(ValueError, match="degenerate level"):
        weights(-0.13)
    assert weights(-0.13 + 1e-7) == approx([0, 1], abs=1e-9)
