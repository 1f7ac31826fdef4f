import numpy as np
import pytest
from helpers import g_error
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxff
from jaxff import Box, g_function

pytestmark = pytest.mark.slow

frames = st.tuples(*[st.integers(-2, 2)] * 3).filter(lambda d: np.dot(d, d) <= 4)


@settings(max_examples=8)
@given(
    ratio=st.floats(1, 8),
    swap=st.booleans(),
    size=st.floats(3, 15),
    d_f=frames,
    d_i=frames,
    indices=st.sampled_from([(0, 0), (0, 2), (1, 1)]),
    tol=st.sampled_from([1e-5, 1e-8]),
    shift=st.floats(0.96, 1.04),
)
@example(ratio=1, swap=False, size=3, d_f=(0, -2, 0), d_i=(2, 0, 0), indices=(0, 0), tol=1e-8, shift=1.04)
@example(ratio=8, swap=True, size=15, d_f=(1, 1, 1), d_i=(0, 0, 0), indices=(0, 0), tol=1e-8, shift=0.96)
def test_tightening_tol_moves_g_by_less_than_tol(ratio, swap, size, d_f, d_i, indices, tol, shift):
    m1, m2 = (ratio, 1) if swap else (1, ratio)
    boxes = [Box(size, m1, m2, tol=t).replace(m1=m1 * shift) for t in (tol, tol / 1000)]
    e_f, e_i = np.random.default_rng(1).uniform(boxes[0].e_min, boxes[0].e_max, (2, 40))
    e_f[:2], e_i[:2] = boxes[0].e_min, (boxes[0].e_min, boxes[0].e_max)
    lmax, rank = indices
    loose, tight = (np.asarray(g_function(box, e_f, e_i, d_f, d_i, lmax=lmax, rank=rank)) for box in boxes)
    assert max(g_error(a, b, 1.0, rank) for a, b in zip(loose, tight, strict=True)) < tol


def test_a_change_of_species_just_above_the_heavier_channels_pseudo_threshold():
    """Kπ → ππ at physical masses. The element must not depend on where the box's range begins."""
    waves = [jaxff.Wave(0, channel=n) for n in (0, 1)]
    amplitude = jaxff.Amplitude([jaxff.Block([wave], k_inverse=jaxff.PoleSum(polynomial=[3.0])) for wave in waves])
    current = jaxff.TransitionCurrent(jaxff.VectorCurrent(jaxff.Monopole(6.0)), final=(0, 1), initial=(1, 1))
    states = jaxff.State(3.3, "001", "A1", channel=0), jaxff.State(4.6, "000", "A1g", channel=1)

    def element(e_min):
        box = jaxff.Box(5, channels=[jaxff.Channel(1, 1), jaxff.Channel(3.54, 1)], e_min=e_min, e_max=5.5)
        w_df = jaxff.OnShell(box, amplitude, current, jaxff.Multipoles({}))
        return np.asarray(jaxff.matrix_element(box, amplitude, current, w_df, *states, strict=False))

    assert np.abs(element(2.6) - element(3.0)).max() < 1e-6 * np.abs(element(3.0)).max()
    with pytest.raises(ValueError, match=r"not above \|m1 − m2\| = 2.54.*lighter channel"):
        element(1.9)
