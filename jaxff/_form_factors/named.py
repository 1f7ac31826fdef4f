"""The named form factors of an S- or P-wave pole, in the scheme of named structures.

    ⟨R|J|R⟩ = Σ_ab g_a A_ab g_b + Σ_a g_a² (Σ C f 𝒢)_a

Here a and b are channels, and g are the pole's couplings without barrier factors. Both terms are kept as sums of
symbolic Lorentz structures, from which `by_name` reads the form factors. So nothing is divided by Q², and Q² = 0 is an
ordinary point.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.form_factors import (
    HIGHEST_WAVE,
    MOMENTS,
    ByName,
    by_name,
    in_order,
    loop_within_wave,
    smooth_within_wave,
)
from jaxff._currents.named.smooth import Smooth, free_part, over_channels, smooth_as_sum
from jaxff._currents.named.structures import BLOCKS
from jaxff._currents.on_shell import OnShellInputs
from jaxff._currents.one_body import ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Legs, Scattering
from jaxff._currents.transition import Invariants
from jaxff._currents.triangle_term import ByDiagram, diagrams, masses, triangles
from jaxff._form_factors.elements import OnPole, clearance
from jaxff._form_factors.terms import Dependence, value_and_slope
from jaxff._geometry.hermitian import outer
from jaxff._runtime.arrays import xp
from jaxff._runtime.pointwise import each_point
from jaxff._runtime.programs import run_once
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff._scattering.poles import Pole
from jaxff.loops._quick import AT_POLES
from jaxff.loops._triangle import by_key

# The slope of a triangle at Q² = 0 is Cauchy's integral over 12 points of a circle. Its radius is a sixteenth of the
# way to the nearest singularity, which leaves a relative error of about 16⁻¹².
_UNIT_CIRCLE = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
_CLEARANCE_OVER_RADIUS = 16


class ChannelLegs(NamedTuple):
    """`OnPole.legs` of a spinless wave, each over the channels of the box."""

    legs: Legs

    @classmethod
    def of(cls, at: OnPole, channels: int) -> "ChannelLegs":
        to_channels = np.eye(channels)[[wave.channel for wave in at.waves]]
        return cls(Legs(*(leg @ to_channels for leg in at.legs)))

    @property
    def residue(self) -> Array:
        """g gᵀ."""
        return self.between("dressed", "dressed")

    def between(self, final: str, initial: str) -> Array:
        """The weights (channels, channels) of a term of A that stands between these two fields of `Legs`."""
        return outer(getattr(self.legs, final), getattr(self.legs, initial))


class _Transfer(NamedTuple):
    """A value of Q², and the coefficients of the triangles there."""

    Q2: Array
    triangles: ByDiagram


class _PoleModel(NamedTuple):
    """What the form factors of one pole are made of, besides the triangles."""

    scattering: Scattering
    currents: Currents
    smooth: Smooth
    weights: ChannelLegs
    s: Array


def _pole_model(form: OnShellInputs, at: OnPole) -> _PoleModel:
    scattering, currents, smooth = form
    assert isinstance(smooth, Smooth)
    return _PoleModel(scattering, currents, smooth, ChannelLegs.of(at, len(scattering.channels)), at.s)


def _triangles(model: _PoleModel, at: OnPole, l: int, Q2: Array, is_quick: bool = False) -> ByDiagram:
    """The triangles of the channels that the pole couples to, on its sheet."""
    on_pole = Invariants(model.s, model.s, Q2)
    currents = model.currents.only(at.channels)
    return triangles(model.scattering.channels, currents, on_pole, l, [at.signs] * 2, is_quick=is_quick)


def _at_transfer(at: _Transfer, model: _PoleModel, *, l: int) -> ByName:
    """The form factors at one Q², by the formula at the top of this file."""
    scattering, currents, smooth, weights, s = model
    terms_of_a = smooth_as_sum(smooth, scattering, currents, s, s, at.Q2)
    total = smooth_within_wave(terms_of_a, l, weights.between)
    for diagram, current in diagrams(scattering.channels, currents):
        if diagram in at.triangles:
            coefficients = by_key(at.triangles[diagram], currents.rank + 2 * l)
            loop = loop_within_wave(l, diagram.particle, current, coefficients, at.Q2)
            total += loop * weights.residue[diagram.channel, diagram.channel]
    return by_name(total, l, currents.rank, s, at.Q2)


_at_transfers = each_point("form factors")(_at_transfer)


@each_point("radii")
def _with_slopes(point: tuple[_Transfer, _Transfer], model: _PoleModel, *, l: int) -> tuple[ByName, ByName]:
    """The form factors and their derivatives, from a `_Transfer` and its own derivative in Q²."""
    at, tangent = point
    return jax.jvp(partial(_at_transfer, model=model, l=l), (at,), (tangent,))


def _response(smooth: Smooth, l: int, rank: int, s: Array, Q2: jax.Array) -> dict[str, Array]:
    """What an A of one channel adds to the form factors of a pole whose coupling is 1."""
    terms = free_part(smooth, 1, rank, s, s, Q2)
    within_wave = smooth_within_wave(terms, l, lambda *legs: np.ones((1, 1)))
    return dict(by_name(within_wave, l, rank, s, Q2))


class FromSymbols:
    """The `FormFactorMethod` of the `NamedScheme`."""

    def has_names(self, form: OnShellInputs, pole: Pole) -> bool:
        is_ready = any(map(form.currents.all_are, (ScalarCurrent, VectorCurrent, TensorCurrent)))
        return is_ready and pole.l <= HIGHEST_WAVE and isinstance(form.smooth, Smooth)

    def values(self, form: OnShellInputs, at: OnPole, l: int, Q2: Array) -> ByName:
        model = _pole_model(form, at)
        transfers = _Transfer(Q2, _triangles(model, at, l, Q2))
        values = _at_transfers.over(Q2.shape, on_host=True)(transfers, model, l=l)
        return in_order(values, l, model.currents.rank)

    def with_slopes(
        self, form: OnShellInputs, at: OnPole, l: int, Q2: np.ndarray, is_quick: bool
    ) -> tuple[ByName, ByName]:
        model = _pole_model(form, at)
        count = len(Q2)

        # The circle is just more points for the triangles, so their slopes need no program of their own.
        circle = clearance(form, at) / _CLEARANCE_OVER_RADIUS * _UNIT_CIRCLE
        everywhere = _triangles(model, at, l, xp.concatenate([Q2 + 0j, circle]), is_quick)
        # f′(0) = ∮ f(z)/z² dz/(2πi), which is the mean of f(z)/z over the circle.
        loop_slopes = {diagram: (1 / circle) @ c[count:] / len(circle) for diagram, c in everywhere.items()}

        # Only the first point, Q² = 0, is given the triangles' slopes, and only its derivative is kept.
        transfers = _Transfer(Q2, {diagram: c[:count] for diagram, c in everywhere.items()})
        is_first = np.eye(count, 1)
        tangents = _Transfer(np.ones(count), {diagram: is_first * c[None] for diagram, c in loop_slopes.items()})
        values, slopes = _with_slopes.over((count,), on_host=True)((transfers, tangents), model, l=l)
        rank = model.currents.rank
        return in_order(values, l, rank), {name: slope[0] for name, slope in in_order(slopes, l, rank).items()}

    def may_be_quick(self, form: OnShellInputs, pole: Pole, Q2: np.ndarray) -> bool:
        s = np.array(complex(pole.e) ** 2)
        channels = form.scattering.channels
        currents = form.currents.only(sorted({wave.channel for wave in pole.waves}))
        for diagram, _ in diagrams(channels, currents):
            struck_mass, spectator_mass = map(np.array, masses(channels[diagram.channel], diagram.particle))
            if not AT_POLES.serves(s, s, Q2, struck_mass, spectator_mass, rank=0).all():
                return False
        return True

    def dependences(self, form: OnShellInputs, pole: Pole, moments: Mapping[str, Wave]) -> Iterator[Dependence]:
        """The response to each structure is read off its symbols, as the form factors themselves are."""
        scattering, currents, smooth = form
        assert isinstance(smooth, Smooth)
        s = np.array(complex(pole.e) ** 2)
        l, rank = pole.l, currents.rank
        set_by_moments = [MOMENTS[rank, l][name] for name in moments]
        coupled_channels = sorted({wave.channel for wave in pole.waves})
        entries = list(itertools.combinations_with_replacement(coupled_channels, 2))

        # A name begins with its two waves, as "PP:ee" does.
        of_current = Smooth.structures(currents.each, conserved=smooth.conserved)
        structures = [structure for structure in of_current if tuple(BLOCKS[structure[:2]]) == (l, l)]

        def of_structure(structure: str, s: Array) -> tuple[ByName, ByName, list[jax.Array]]:
            """Its responses at Q² = 0, their slopes, and the value and the slope of its coefficient."""
            alone = Smooth({structure: 1.0}, conserved=smooth.conserved)
            responses, slopes = jax.jvp(partial(_response, alone, l, rank, s), (jnp.zeros(()),), (jnp.ones(()),))
            coefficient = value_and_slope(smooth.coefficients.get(structure, 0.0), s)
            matrices = [over_channels(structure, number, len(scattering.channels)) for number in coefficient]
            return responses, slopes, matrices

        of_all = run_once(lambda s: [of_structure(structure, s) for structure in structures], s, "the terms of A")
        for structure, (responses, slopes, matrices) in zip(structures, jax.device_get(of_all), strict=True):
            is_nonzero, is_sloped = (matrix != 0 for matrix in matrices)
            for name, (a, b) in itertools.product(in_order(responses, l, rank), entries):
                yield Dependence(
                    term=structure if len(entries) == 1 else f"{structure}[{a}, {b}]",
                    form_factor=name,
                    reaches_value=responses[name] != 0,
                    reaches_slope=slopes[name] != 0,
                    has_value=is_nonzero[a, b] or is_nonzero[b, a] or structure in set_by_moments,
                    has_slope=is_sloped[a, b] or is_sloped[b, a],
                )

    def default_rest(self, currents: Currents) -> Smooth:
        return Smooth(conserved=currents.rank > 0)
