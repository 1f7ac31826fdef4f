"""The poles of q*^(2ℓ+1) cot δ_ℓ, where δ passes a multiple of π. Counting levels has to know of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Leaves
from jaxff._geometry.kinematics import momentum_squared
from jaxff._spectrum.amplitude import Amplitude

_CELLS, _REFINED, _PIECES = 512, 12, 8
ROUNDS = 14


def pole_counters(box: Leaves, amplitude: Amplitude, rounds: int = ROUNDS) -> dict[int, Callable[[jax.Array], Any]]:
    """For each wave, a function of e: its jumps from −∞ to +∞ below e, less the jumps back."""
    box, amplitude = jax.lax.stop_gradient((box, amplitude))

    def counter(l: int, wave: Any) -> Callable[[jax.Array], Any]:
        if hasattr(wave, "poles_below"):
            return lambda e: wave.poles_below(e, momentum_squared(e, box.m1, box.m2))
        scale = jnp.minimum(box.m1, box.m2) ** (2 * l + 1)
        return _search(
            lambda e: wave(e, momentum_squared(e, box.m1, box.m2)) / scale + 0 * e,
            box.limits[0, 3],
            box.limits[1, 3],
            rounds,
        )

    return {l: counter(l, wave) for l, wave in amplitude.waves.items()}


def _search(wave: Callable[[jax.Array], jax.Array], low: Any, high: Any, rounds: int) -> Callable[[jax.Array], Any]:
    """For a function that says nothing of its poles.

    A narrow resonance on a background is a zero and a pole side by side, with no change of sign across the pair.
    Its tails show, though, as a mismatch between a cell's change of phase and the slopes at its ends, so each
    round divides the cells where that mismatch is largest.
    """
    fresh = _REFINED * (_PIECES - 1)

    def refine(n: Any, e: jax.Array) -> jax.Array:
        w, slope = jax.jvp(wave, (e,), (jnp.ones_like(e),))
        turn, rate, width = jnp.arctan(jnp.diff(w) / (1 + w[1:] * w[:-1])), slope / (1 + w * w), jnp.diff(e)
        mismatch = jnp.nan_to_num(jnp.abs(turn - width * (rate[1:] + rate[:-1]) / 2), nan=1.0)
        cells = jax.lax.top_k(jnp.where(width > 4e-15 * high, mismatch, -1.0), _REFINED)[1]
        new = e[cells, None] + width[cells, None] * (np.arange(1, _PIECES) / _PIECES)[None]
        return jnp.sort(e.at[-fresh:].set(new.ravel()))

    e = jnp.r_[jnp.linspace(low, high, _CELLS + 1), jnp.full(rounds * fresh, high)]
    e = jax.lax.fori_loop(0, rounds, refine, e) if rounds else e
    w, slope = jax.jvp(wave, (e,), (jnp.ones_like(e),))
    negative, slope = (w < 0) * 1, jnp.nan_to_num(slope, posinf=0, neginf=0)
    fall = jnp.diff(negative)
    is_pole = fall * (slope[1:] + slope[:-1]) > 0  # the sign changes against the slope
    passed = jnp.cumsum(jnp.r_[0, -fall * is_pole])

    def count(x: jax.Array) -> jax.Array:
        cell = jnp.clip(jnp.searchsorted(e, x, side="right") - 1, 0, len(fall) - 1)
        return passed[cell] + is_pole[cell] * (negative[cell] - (wave(x) < 0))

    return count
