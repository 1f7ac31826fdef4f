"""The calculations of `jaxff check`. Each takes its entry of check_values.json, and returns its error.

No stored value comes from jaxff, and each entry states its origin. A complex number is stored as [re, im].
"""

import json
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dipole, Multipole, PoleSum, State, Wave
from jaxff.fitting import Analysis, Ensemble, Samples

Stored: TypeAlias = dict  # as JSON has it
_S_WAVES = [Wave(0, channel=0), Wave(0, channel=1)]
_MAP_POINTS = 100  # along each axis
_LEVEL_ERROR = 0.002  # that the fit's levels are given


class Item(NamedTuple):
    error: Callable[[Stored], float]
    tolerance: float
    about: str


def stored_values() -> dict[str, Stored]:
    return json.loads(resources.files("jaxff._cli").joinpath("check_values.json").read_text(encoding="utf-8"))


def _complex(pairs: ArrayLike) -> np.ndarray:
    return np.asarray(pairs) @ np.array([1, 1j])


def _relative(computed: ArrayLike, expected: ArrayLike) -> float:
    """The largest difference, over the largest expected entry. It is NaN if any entry is."""
    computed = np.asarray(computed)
    expected = np.asarray(expected)
    if computed.shape != expected.shape:
        raise ValueError(f"the result has shape {computed.shape}, but the stored values have {expected.shape}")
    return float(np.abs(computed - expected).max() / np.abs(expected).max())


def _largest(errors: list[float]) -> float:
    return float(np.max(errors))  # Python's own max would pass over a NaN.


def _map(stored: Stored) -> float:
    """G with one Lorentz index and ℓ ≤ 1, which has 4 × 4 × 4 components."""
    box = Box(L=4, m1=1, m2=7)
    points = stored["points"]
    # The stored energies are sorted in among the others, so that they fall into different chunks of the work.
    others = np.linspace(box.e_min, box.e_max, _MAP_POINTS - len(points))
    e_f = np.sort([*others, *(point["e_f"] for point in points)])
    e_i = np.sort([*others, *(point["e_i"] for point in points)])
    grid = np.asarray(jaxff.g_grid(box, e_f, e_i, "001", "010", lmax=1, rank=1))
    if not np.isfinite(grid).all():
        return np.nan
    errors = []
    for point in points:
        computed = grid[e_f.searchsorted(point["e_f"]), e_i.searchsorted(point["e_i"])]
        errors.append(_relative(computed, _complex(point["G"])))
    return _largest(errors)


def _triangle(stored: Stored) -> float:
    points = stored["points"]
    arguments = ([point[name] for point in points] for name in ("s_f", "s_i", "Q2", "m1", "m2"))
    computed = jax.device_get(jaxff.loops.triangle_coefficients(*arguments, rank=3))
    errors = []
    for n, point in enumerate(points):
        for name, value in point["coefficients"].items():
            # The stored coefficients are those of loop libraries, which are −16π² times jaxff's.
            errors.append(_relative(-16 * np.pi**2 * computed[name][n], _complex(value)))
    return _largest(errors)


def _two_channels() -> tuple[Box, Amplitude]:
    """Two S waves with K̃ = g gᵀ/(m² − s) + c, whose pole lies just under the second threshold."""
    box = Box(L=5.0, channels=[Channel(1.0, 1.0), Channel(1.4, 1.4)], e_min=1.7, e_max=4.2)
    k = PoleSum([2.75], [np.array([0.55, 0.9])], [np.array([[0.25, 0.1], [0.1, 0.3]])])
    return box, Amplitude([Block(_S_WAVES, k=k)])


def _levels(stored: Stored) -> float:
    box, amplitude = _two_channels()
    return _relative(jaxff.levels(box, amplitude, "001", "A1"), stored["levels"])


def _spin(stored: Stored) -> float:
    """A weak current turns one of two identical fermions in ¹S₀ into a heavier one, and leaves the pair in ³S₁."""
    spins = (0.5, 0.5)
    channels = [Channel(1.0, 1.15, spins=spins), Channel(1.0, 1.0, spins=spins, identical=True)]
    box = Box(L=16, channels=channels, e_min=1.85, e_max=2.5)
    triplet = Wave(0, spin=1, j=1, channel=0)
    singlet = Wave(0, spin=0, j=0, channel=1)
    amplitude = Amplitude(
        [
            Block([triplet], k_inverse=lambda e, q2: np.eye(1) * (-0.2 + 0.5 * q2[0])),
            Block([singlet], k_inverse=lambda e, q2: np.eye(1) * (0.3 + 0.4 * q2[0])),
        ]
    )
    vertex = jaxff.Dirac(*(Dipole(3**0.5, at_zero) for at_zero in (1, 3.7, -1.27, 2)))  # F₁, F₂, G_A and G_P
    current = jaxff.TransitionCurrent(vertex, final=(0, 2), initial=(1, 1))
    w_df = jaxff.OnShell(box, amplitude, current, jaxff.Multipoles({Multipole("G", 1, triplet, singlet): 0.01}))
    final = State(stored["e_f"], (0, 1, 1), "B1", channel=0)
    initial = State(stored["e_i"], (1, 0, 0), "A1", channel=1)
    element = box.L**3 * np.asarray(jaxff.matrix_element(box, amplitude, current, w_df, final, initial))
    # No convention for the states' phases enters L⁶ ⟨f|J^μ|i⟩ ⟨f|J^ν|i⟩*.
    return _relative(np.outer(element, element.conj()), _complex(stored["products"]))


def _pole(stored: Stored) -> float:
    box, amplitude = _two_channels()
    pole = jaxff.find_pole(box, amplitude, _S_WAVES[0], guess=2.8 - 0.05j, signs=(-1, 1))
    e = _complex(stored["e"])
    # The stored residue is that of t = (K̃⁻¹ − iq*)⁻¹, and M = 8πE* t has the residue c cᵀ.
    couplings = np.asarray(pole.couplings)
    residue = np.outer(couplings, couplings) / (8 * np.pi * e)
    return _largest([_relative(pole.e, e), _relative(residue, _complex(stored["residue"]))])


@partial(jax.jit, static_argnames="count")
def _slopes(box: Box, amplitude: Amplitude, count: int) -> jax.Array:
    """∂E*/∂L of the lowest levels, under jit and in reverse mode, as in a loss that a user writes."""
    return jax.jacrev(lambda L: jaxff.levels(box.replace(L=L), amplitude, "001", "A1", size=count))(box.L)


def _gradient(stored: Stored) -> float:
    return _relative(_slopes(*_two_channels(), count=len(stored["de_dL"])), stored["de_dL"])


def _constant_k_inverse(parameters: dict[str, jax.Array]) -> Amplitude:
    matrix = jax.numpy.array([[parameters["open"], 0.3], [0.3, parameters["closed"]]])
    return Amplitude([Block(_S_WAVES, k_inverse=PoleSum([], [], [matrix]))])


def _fit(stored: Stored) -> float:
    """The diagonal of K̃⁻¹ from exact levels, with a second channel that is closed. The unit is a standard deviation."""
    box = Box(L=4.5, channels=[Channel(1.0, 1.0), Channel(1.9, 2.2)], e_min=1.7, e_max=3.9)
    levels = stored["levels"]
    samples = Samples.from_covariance(levels, _LEVEL_ERROR**2 * np.eye(len(levels)))
    start = {"open": 2.2, "closed": -1.05}
    result = Analysis(Ensemble(box, samples), start, amplitude=_constant_k_inverse).fit()
    values = np.array([result[name].value for name in start])
    errors = np.array([result[name].error for name in start])

    # With the stored J = ∂E*/∂(parameters), of shape (levels, 2), the refits must have the covariance σ² (JᵀJ)⁻¹.
    slopes = np.array(stored["slopes"])
    true_errors = _LEVEL_ERROR * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    misses = np.array([values - stored["parameters"], errors - true_errors])
    return float(np.abs(misses / true_errors).max())


ITEMS = {
    "map": Item(_map, 1e-8, f"G at {_MAP_POINTS} x {_MAP_POINTS} energies, with 64 components"),
    "triangle": Item(_triangle, 1e-9, "the triangle's coefficients up to rank 3"),
    "levels": Item(_levels, 1e-10, "the levels of two coupled channels in flight"),
    "spin": Item(_spin, 1e-6, "a weak 2 → 2 element of two fermions"),
    "pole": Item(_pole, 1e-9, "a pole of two coupled channels, and its residue"),
    "gradient": Item(_gradient, 1e-8, "dE*/dL of coupled levels, in reverse mode"),
    "fit": Item(_fit, 1e-3, "two parameters and their errors, from coupled levels"),
}
