"""Poles of the amplitude on every sheet: bound states, virtual states and resonances.

`surface.py` has the method that goes from one starting point to a pole. `find_pole` starts it from the user's guess.
`poles` starts it from some hundreds of points on every sheet, and lists the distinct poles that they reach.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import computed_once
from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import chunked
from jaxff._runtime.checks import as_floats, numbers, on_host, poison, refuse_traced, surely
from jaxff._runtime.devices import filled
from jaxff._runtime.pointwise import returns_jax_arrays
from jaxff._runtime.process import progress_bar, warn
from jaxff._runtime.programs import Program, program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Numbers, mixes_types
from jaxff._scattering import k_poles
from jaxff._scattering.amplitude import Amplitude, locate
from jaxff._scattering.blocks import Block
from jaxff._scattering.branches import with_central_sign
from jaxff._scattering.channels import Channels, Particles, Wave
from jaxff._scattering.scattering import channel_numbers, sheet_signs
from jaxff._scattering.surface import ReachedPole, point_on_sheet, reach, reduced_residue

MAX_SEARCHED_CHANNELS = 8  # A block of n channels has 2ⁿ sheets.
_BATCH = 1024  # starting points; there are some 450 on each sheet
_MESH_COLUMNS = 40  # starting points along the real axis
_MESH_DEPTHS = np.array([0, 0.003, 0.03, 0.1, 0.2, 0.35, 0.6])  # below that axis, in units of the box's range

_survey = Program(k_poles.survey, "the search for poles", static=("effort",))
_reduced_residue = Program(reduced_residue, "a pole", work="little")


@pytree("l", "sheet", "signs", "waves")
@dataclass(frozen=True)
class Pole:
    """A pole of one block, as `find_pole` defines it.

    Attributes:
        e: Its complex energy E_R.
        coupling, l: c and ℓ of the wave that was asked for.
        sheet: 1 if all `signs` are +1. With two channels, 2, 3 and 4 are (−, +), (−, −) and (+, −).
        couplings: c for each of `waves`, in mass.
        signs: Of Im q* in each of the block's channels.
        waves: Those of the block.

    Example::

        >>> print(f"{abs(pole.coupling):.3f}", pole.signs, pole.flaw)
        6.630 (-1,) None
    """

    e: Array
    coupling: Array
    l: int
    sheet: int
    couplings: Array | None = None
    signs: tuple[int, ...] = ()
    waves: tuple[Wave, ...] = ()

    @property
    def mass(self) -> Array:
        """Re e."""
        return self.e.real

    @property
    def width(self) -> Array:
        """−2 Im e."""
        return -2 * self.e.imag

    @property
    def acausal(self) -> bool:
        """Whether it is a complex pole on the physical sheet, which no causal amplitude has."""
        return self.sheet == 1 and abs(complex(self.e).imag) > 1e-9 * abs(complex(self.e))

    @property
    def ghost(self) -> bool:
        """Whether it lies where a bound state does, but with the residue of a state of negative norm."""
        couplings = np.atleast_1d(self.coupling if self.couplings is None else self.couplings)
        ls = np.array([wave.l for wave in self.waves] or [self.l])
        norm = np.sum(couplings**2 * (-1.0) ** ls).real  # a bound state has (coupling/q*^l)² > 0, with q*² < 0
        return bool(self.sheet == 1 and not self.acausal and norm < 0)

    @property
    def flaw(self) -> str | None:
        """Why it is no state, and so has no form factors; None for a bound or virtual state or a resonance."""
        if self.acausal:
            return "a complex pole on the physical sheet, which no causal amplitude has"
        if self.ghost:
            return "a ghost: its residue has the wrong sign for a bound state, so it is an artefact of the model"
        return None


def _sheet_number(signs: Sequence[int]) -> int:
    """The number of a sheet, from 1. The signs are read as a Gray code, so that neighbours differ in one sign."""
    is_negative = np.array(signs) < 0
    # Binary digit n is the parity of the number of negative signs from channel n on.
    digits = np.cumsum(is_negative[::-1])[::-1] % 2
    return 1 + int(digits @ 2 ** np.arange(len(signs)))


def _signs(u: Array) -> Array:
    """The sheet of a point on or below the real axis: the sign of Im u or, if u is real, that just below the axis.

    Below the axis Re u and Im u have opposite signs, so Im u − Re u has the right sign in both cases.
    """
    return (u.imag - u.real > 0) * 2 - 1


def _pole(block: Block, index: int, signs: Sequence[int], e: Array, couplings: Array) -> Pole:
    """The public record of a pole, for the wave at this `index` of the block."""
    signs = tuple(int(value) for value in signs)
    return Pole(e, couplings[index], block.waves[index].l, _sheet_number(signs), couplings, signs, block.waves)


@program("a pole", work="little")
def _find(block: Block, channels: Channels, guess: Array, signs: Array) -> tuple[jax.Array, jax.Array]:
    """The energy and couplings of the pole that a guess leads to; NaN if that lies on another sheet."""
    pole = reach(block, channels, point_on_sheet(block, channels, guess, signs))
    guard = poison(jnp.all(_signs(pole.u) == signs))
    return computed_once(pole.e * guard), with_central_sign(pole.couplings) * guard


@returns_jax_arrays
def find_pole(
    box: Particles,
    amplitude: Amplitude,
    l: Wave | int,
    guess: Numbers,
    *,
    sheet: int | None = None,
    signs: Sequence[int] | None = None,
) -> Pole:
    r"""The pole near a complex energy.

    $$ M_{ab} \to \frac{c_a \, c_b}{E_R^2 - s} $$

    It is differentiable in the amplitude and the masses, and works under jit and vmap. Of a resonance's two mirror
    poles, that below the real axis is returned.

    Args:
        box: A `Box`, of which only the particles matter.
        amplitude: An `Amplitude` for its particles.
        l: A wave of the block, as a `Wave` or an integer.
        guess: One energy to start from.
        sheet: With one channel, 1 for a bound state and 2 for a resonance or a virtual state.
        signs: In its place, the sign of Im q* in each of the block's channels.

    Returns:
        A `fitting.Pole`.

    Example::

        >>> found = jaxff.find_pole(box, rho, 1, guess=2.8 - 0.1j, sheet=2)
        >>> print(f"mass {found.mass:.4f}, width {found.width:.4f}")
        mass 2.7792, width 0.2206
    """
    channels, block, index = locate(box, amplitude, l)
    signs = sheet_signs(block, sheet, signs)
    guess = numbers("guess", guess, allow_complex=True)
    if guess.ndim:
        raise ValueError(f"guess has shape {guess.shape}: give one energy, and vmap for several")
    e, couplings = _find(block.compiled(complex), as_floats(channels), guess + 0j, np.array(signs))
    if surely(xp.isnan(on_host(e))):
        raise ValueError(
            f"no pole of {block} was found on sheet {_sheet_number(signs)} near guess = {guess}: "
            "poles(box, amplitude, l) lists them"
        )
    return _pole(block, index, signs, e, on_host(couplings))


class PoleResidue(NamedTuple):
    """The residue of a block's M at one of its poles, without barrier factors."""

    block: Block
    signs: tuple[int, ...]  # of Im q* in each of the block's channels
    matrix: Array  # g gᵀ over the block's waves, with g = couplings/q*^l


def residue_of(box: Particles, amplitude: Amplitude, pole: Pole) -> PoleResidue:
    """The amplitude's residue at a pole. This refuses a pole that the amplitude does not have, or that is no state."""
    channels, block, _ = locate(box, amplitude, pole.waves[0] if pole.waves else pole.l)
    signs = pole.signs or sheet_signs(block, pole.sheet, None)
    e = numbers("pole.e", pole.e, allow_complex=True) + 0j
    matrix = on_host(_reduced_residue(block.compiled(complex), as_floats(channels), e, np.array(signs)))
    if surely(xp.isnan(matrix)):
        raise ValueError(f"pole.e = {pole.e} is no pole of the amplitude in w_df: find it with that amplitude")
    # On the physical sheet only a bound state is a state, and its g gᵀ is real and positive.
    is_bound = (xp.abs(e.imag) <= 1e-9 * e.real) & (matrix.trace().real > 0)
    is_state = -1 in signs or is_bound
    if surely(xp.logical_not(is_state)):
        raise ValueError(f"the pole at {pole.e} is a ghost or is not causal, so it is no state and has no form factors")
    return PoleResidue(block, signs, matrix * poison(is_state))


def couplings_of(residue: PoleResidue) -> jax.Array:
    """g = couplings/q*^l, with the sign that makes the first wave's Re g positive, or its Im g if Re g is 0."""
    # The largest row of g gᵀ has the most digits, also if the first wave does not couple.
    strongest = xp.argmax(xp.abs(xp.diag(residue.matrix)))
    g = residue.matrix[strongest] / xp.sqrt(residue.matrix[strongest, strongest])
    sign = xp.where(g[0].real + 1e-9 * g[0].imag < 0, -1, 1)
    return with_central_sign(g * sign)


@program("the search for poles", work="steps")
def _reach_all(block: Block, channels: Channels, starts: Array) -> ReachedPole:
    return chunked(jax.vmap(partial(reach, block, channels)), starts, cost=256 * len(block.waves) ** 2)


def _starting_energies(box: Particles, block: Block, depth: float) -> np.ndarray:
    """A mesh down to `depth` below the real axis, and half rings where a pole could hide between its points."""
    width = box.e_max - box.e_min
    along_axis = box.e_min + width * (np.arange(_MESH_COLUMNS)[:, None] + k_poles.OFF_ROUND) / _MESH_COLUMNS
    below_axis = np.concatenate([width * _MESH_DEPTHS, np.geomspace(width, depth, 3)])
    energies = [np.ravel(along_axis - 1j * below_axis)]

    # A shallow bound or virtual state lies close to a threshold.
    directions = np.exp(-1j * np.pi * np.linspace(0, 1, 5))
    for n in channel_numbers(block):
        energies.append(np.ravel(box.channels[n].threshold + width * np.outer([1e-2, 1e-4], directions)))

    # A narrow resonance lies close to a pole of the block's function. If that pole cannot be divided out, only a start
    # at about the distance of the resonance finds it. So there are rings of all sizes.
    if not block.states("denominator"):
        light = min(jax.tree.leaves(box.channels))
        survey = jax.device_get(_survey(block.compiled(), box.channels, light, box.e_min, box.e_max, k_poles.CLOSEST))
        if survey is not None:
            poles_of_function = survey.e[1:][np.diff(survey.passed) != 0]
            radii = width * 0.4 ** np.arange(4, 34)
            energies += [np.ravel(e + np.outer(radii, directions)) for e in poles_of_function]
    return np.concatenate(energies)


@mixes_types
def poles(box: Particles, amplitude: Amplitude, l: Wave | int) -> list[Pole]:
    """All poles of one block, on every sheet; not for jit.

    The search covers Re e in the box's range, and −Im e up to the larger of its width and the lightest mass.
    One that is no state, because it is `acausal` or a `ghost`, says so in its `flaw`, and brings a warning.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        l: A wave of the block, as a `Wave` or an integer.

    Returns:
        A list of `fitting.Pole`s, by ascending mass.

    Example::

        >>> for found in jaxff.poles(box, rho, 1):
        ...     print(f"{found.e:.4f} on sheet {found.sheet}")
        2.7792-0.1103j on sheet 2
    """
    channels, block, index = locate(box, amplitude, l)
    refuse_traced((box, amplitude), "the number of poles is not known for traced parameters: use find_pole")

    def reach_all(starts: np.ndarray) -> ReachedPole:
        batches = filled(starts, len(starts) + -len(starts) % _BATCH).reshape(-1, _BATCH, starts.shape[1])
        reach_batch = partial(_reach_all, block.compiled(complex), as_floats(channels))
        shown = progress_bar(batches, desc="sheets", shown=len(batches) > 4)
        results = [jax.device_get(reach_batch(batch)) for batch in shown]
        return jax.tree.map(lambda *of_batches: np.concatenate(of_batches), *results)

    return search(box, block, index, reach_all)


def search(box: Particles, block: Block, index: int, reach_all: Callable[[np.ndarray], ReachedPole]) -> list[Pole]:
    """The distinct poles of a block on all sheets. `reach_all` does what `reach` does, for a list of points u."""
    channels = box.channels
    thresholds = np.array([channels[n].threshold for n in channel_numbers(block)])
    if len(thresholds) > MAX_SEARCHED_CHANNELS:
        raise ValueError(f"{block} has more than {MAX_SEARCHED_CHANNELS} channels, too many sheets: use find_pole")
    light = float(min(jax.tree.leaves(channels)))
    depth = max(float(box.e_max - box.e_min), light)
    # On the physical sheet u = i √(threshold − e). Each other sheet has some of its signs reversed.
    physical = 1j * np.sqrt(thresholds - _starting_energies(box, block, depth)[:, None])
    starts = np.concatenate([physical * signs for signs in itertools.product((1, -1), repeat=len(thresholds))])
    e, u, couplings = reach_all(starts)

    # Many starts reach the same pole. Take the first, drop all that ended at its point, and repeat.
    remaining = np.flatnonzero((e.real >= box.e_min) & (e.real <= box.e_max) & (e.imag >= -depth))
    distinct = []
    while len(remaining):
        first = remaining[0]
        distinct.append(_pole(block, index, _signs(u[first]).tolist(), e[first], couplings[first]))
        distances = np.abs(u[remaining] - u[first]).max(axis=1)
        remaining = remaining[distances > 1e-9 * light**0.5]
    for pole in distinct:
        if pole.flaw:
            warn(f"the pole of {block} at {pole.e:.8g} is {pole.flaw}")
    return sorted(distinct, key=lambda pole: float(pole.mass))
