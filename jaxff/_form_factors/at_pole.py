"""The form factors of a bound state or resonance, from the poles of W_df or of a production amplitude."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxff._currents.named.form_factors import (
    HIGHEST_WAVE,
    ByName,
    by_name,
    in_order,
    loop_within_wave,
    smooth_within_wave,
)
from jaxff._currents.named.smooth import Smooth, invariants
from jaxff._currents.on_shell import Checked, OnShell
from jaxff._currents.one_body import ScalarCurrent, TensorCurrent, VectorCurrent
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Legs, Scattering
from jaxff._currents.transition import Invariants
from jaxff._currents.triangle_term import ByDiagram, diagrams, masses, triangles
from jaxff._form_factors import multipoles
from jaxff._form_factors.elements import OnPole, checked_pole, clearance
from jaxff._geometry.hermitian import outer
from jaxff._production.production import Production, named_at_pole
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import numbers, on_host, surely
from jaxff._runtime.pointwise import each_point, returns_jax_arrays
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array, Numbers
from jaxff._scattering.poles import Pole
from jaxff.loops._quick import AT_POLES
from jaxff.loops._triangle import by_key

_CIRCLE = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)  # at a sixteenth of the way to a singularity: 16⁻¹²


class Weights(NamedTuple):
    """`OnPole.legs` of a spinless wave, each over the channels of the box."""

    legs: Legs

    @classmethod
    def of(cls, at: OnPole, channels: int) -> "Weights":
        places = np.eye(channels)[[wave.channel for wave in at.waves]]
        return cls(Legs(*(leg @ places for leg in at.legs)))

    @property
    def residue(self) -> Array:
        return self.between("dressed", "dressed")

    def between(self, final: str, initial: str) -> Array:
        return outer(getattr(self.legs, final), getattr(self.legs, initial))


class _Transfer(NamedTuple):
    Q2: Array
    triangles: ByDiagram  # their coefficients there


class _Model(NamedTuple):
    """What the form factors of one pole are made of, besides the triangles."""

    scattering: Scattering
    currents: Currents
    smooth: Smooth
    weights: Weights
    s: Array


def _at_transfer(at: _Transfer, model: _Model, *, l: int) -> ByName:
    scattering, currents, smooth, weights, s = model
    total = smooth_within_wave(invariants(smooth, scattering, currents, s, s, at.Q2), l, weights.between)
    for diagram, current in diagrams(scattering.channels, currents):
        if diagram in at.triangles:
            c = by_key(at.triangles[diagram], currents.rank + 2 * l)
            loop = loop_within_wave(l, diagram.particle, current, c, at.Q2)
            total += loop * weights.residue[diagram.channel, diagram.channel]
    return by_name(total, l, currents.rank, s, at.Q2)


_named = each_point("form factors")(_at_transfer)


@each_point("radii")
def _with_slopes(point: tuple[_Transfer, _Transfer], model: _Model, *, l: int) -> tuple[ByName, ByName]:
    at, rate = point
    return jax.jvp(partial(_at_transfer, model=model, l=l), (at,), (rate,))


def has_named_form_factors(form: Checked, pole: Pole) -> bool:
    if form.has_multipoles:
        return bool(multipoles.names_of(form, pole.waves[0].j if pole.waves else pole.l))
    is_ready = any(map(form.currents.all_are, (ScalarCurrent, VectorCurrent, TensorCurrent)))
    return is_ready and pole.l <= HIGHEST_WAVE and isinstance(form.smooth, Smooth)


def _checked(w_df: OnShell, pole: Pole) -> tuple[Checked, OnPole]:
    form, at = checked_pole(w_df, pole)
    if not has_named_form_factors(form, pole):
        raise ValueError(
            "named form factors need l ≤ 1, a scalar, vector or tensor current and a Smooth; or j ≤ 3/2, a scalar, "
            "vector or axial current that keeps the species, and Multipoles: use pole_matrix_element"
        )
    return form, at


def _model(form: Checked, at: OnPole) -> _Model:
    scattering, currents, smooth = form
    assert isinstance(smooth, Smooth)
    return _Model(scattering, currents, smooth, Weights.of(at, len(scattering.channels)), at.s)


def _triangles(model: _Model, at: OnPole, l: int, Q2: Array, is_quick: bool = False) -> ByDiagram:
    invariants = Invariants(model.s, model.s, Q2)
    currents = model.currents.only(at.channels)
    return triangles(model.scattering.channels, currents, invariants, l, [at.signs] * 2, is_quick=is_quick)


@returns_jax_arrays
def form_factors(w_df: OnShell | Production, pole: Pole, Q2: Numbers = 0.0) -> dict[str, Array]:
    r"""The form factors of a pole, on any sheet.

    With spin or `Multipoles`, a vector current has "charge", "magnetic", "quadrupole" and "octupole", as far as j ≤ 3/2
    has them; a scalar one has "scalar", and an axial one "axial". For j = ½ the usual "G_S" and "G_A" stand beside
    those. The manual's page on spin defines them all.

    With a `Smooth`, S and P waves are served. With P = P_f + P_i and q = P_f − P_i, an S wave has "scalar" = ⟨J⟩, and
    "charge", "A" and "D":

    $$ \langle J^\mu \rangle = P^\mu \, \mathrm{charge}, \qquad \langle T^{\mu\nu} \rangle = \frac{1}{2} P^\mu P^\nu A +
    \frac{1}{2} (q^\mu q^\nu - g^{\mu\nu} q^2) \, D $$

    For a P wave, let f = ε_f, i = ε_i*, m the complex energy of the pole and η = Q²/4m², and symmetrise products of two
    vectors. Then "A0" is A₀, and so on:

    $$ \langle J \rangle = -\mathrm{scalar} \, (f \cdot i) + \mathrm{tensor} \, \frac{(f \cdot q)(i \cdot q)}{2m^2} $$

    $$ \langle J^\mu \rangle = -G_1 (f \cdot i) P^\mu - G_2 \left[ i^\mu (f \cdot q) - f^\mu (i \cdot q) \right] + G_3
    \frac{(f \cdot q)(i \cdot q)}{2m^2} P^\mu $$

    $$ \mathrm{magnetic} = G_2, \quad \mathrm{quadrupole} = G_1 - G_2 + (1 + \eta) G_3, \quad \mathrm{charge} = G_1 +
    \frac{2}{3} \eta \, \mathrm{quadrupole} $$

    $$ \langle T \rangle = -\frac{1}{2} P P \left[ A_0 (f \cdot i) + A_1 \frac{(f \cdot q)(i \cdot q)}{4m^2} \right] + J
    \, P \left[ f (i \cdot q) - i (f \cdot q) \right] $$

    $$ {} + \frac{1}{2} (q q - g q^2) \left[ D_0 (f \cdot i) - D_1 \frac{(f \cdot q)(i \cdot q)}{4m^2} \right] $$

    $$ {} + E \left[ q^2 f i - q f (i \cdot q) - q i (f \cdot q) + g (f \cdot q)(i \cdot q) \right] $$

    A tensor current that is not conserved has further terms, which `pole_matrix_element` includes. For a `Production`,
    the result is the "decay constant" of a `Timelike`, or the "transition" form factor of a `Photoproduction`.

    Args:
        w_df: An `OnShell` or a `Production`.
        pole: From `find_pole` or `poles`.
        Q2: Q² in mass², of any shape. A value outside the formalism's range brings a warning, or is refused.

    Returns:
        A dict by name, of complex arrays shaped as Q2.

    Example::

        >>> for name, values in jaxff.form_factors(w_df, pole, [0.0, 1.0]).items():
        ...     print(name, values.real)
        charge [1.     0.8583]
        magnetic [2.4896 2.4594]
        quadrupole [-1.3762 -1.4796]
    """
    transfer = numbers("Q2", Q2)
    values = named_at_pole(w_df, pole, transfer) if isinstance(w_df, Production) else _of_w_df(w_df, pole, transfer)
    _warn_if_not_finite(values, transfer)
    return _without_rounding(values, pole)


def _warn_if_not_finite(values: ByName, Q2: Array) -> None:
    is_finite = xp.all(xp.isfinite(xp.stack([on_host(x) for x in values.values()])), axis=0)
    if surely(~is_finite):
        warn(
            f"the form factors are not finite at Q² = {np.asarray(Q2)[~is_finite][0]:.6g}: that is on a pole or past a "
            "cut of one particle's form factor or of the model, or beyond the limits of the triangle"
        )


def _of_w_df(w_df: OnShell, pole: Pole, Q2: Array) -> ByName:
    form, at = _checked(w_df, pole)
    form.check_room("the form factors", Q2.shape)
    form.check_transfer(Invariants(at.s, at.s, Q2))
    if form.has_multipoles:
        values, _ = multipoles.with_slopes(form, at, Q2.reshape(-1))
        return {name: value.reshape(Q2.shape) for name, value in values.items()}
    model = _model(form, at)
    point = _Transfer(Q2, _triangles(model, at, pole.l, Q2))
    return in_order(_named.over(Q2.shape, on_host=True)(point, model, l=pole.l), pole.l, model.currents.rank)


def _without_rounding(values: ByName, pole: Pole) -> dict[str, Array]:
    """A pole on the real axis has real form factors, down to its anomalous threshold in Q².

    The loops are complex, and the named form factors magnify their rounding, by which the imaginary parts miss 0.
    """
    e = on_host(pole.e)
    largest = xp.max(xp.abs(xp.stack(list(values.values()))), axis=0)
    is_real = xp.abs(xp.imag(e)) <= 1e-14 * xp.abs(e)
    return {name: xp.where(is_real & (xp.abs(x.imag) < 1e-7 * largest), x.real, x) for name, x in values.items()}


def may_be_quick(form: Checked, pole: Pole, Q2: np.ndarray) -> bool:
    """Whether the triangles of this concrete pole are likely to need no general rule."""
    if form.has_multipoles:
        return False
    s = np.array(complex(pole.e) ** 2)
    channels = form.scattering.channels
    own = form.currents.only(sorted({wave.channel for wave in pole.waves}))
    pairs = (
        map(np.array, masses(channels[diagram.channel], diagram.particle)) for diagram, _ in diagrams(channels, own)
    )
    return all(AT_POLES.serves(s, s, Q2, m1, m2, rank=0).all() for m1, m2 in pairs)


def with_slopes_at_zero(
    w_df: OnShell | Production, pole: Pole, Q2: Sequence[float] | np.ndarray = (), *, is_quick: bool = False
) -> tuple[ByName, ByName]:
    """`form_factors` at Q² = 0 and then at the list `Q2`; and their derivatives at 0.

    Those of the triangles are Cauchy's integral over a small circle, which needs no program of its own.
    `is_quick` gives NaN where they would need their general rule.
    """
    values, slopes = _from_zero(w_df, pole, np.r_[0.0, Q2], is_quick)
    return _without_rounding(values, pole), _without_rounding(slopes, pole)


def _from_zero(w_df: OnShell | Production, pole: Pole, points: np.ndarray, is_quick: bool) -> tuple[ByName, ByName]:
    if isinstance(w_df, Production):
        values, slopes = jax.jvp(partial(named_at_pole, w_df, pole), (points,), (np.ones_like(points),))
        return values, {name: slope[0] for name, slope in slopes.items()}
    form, at = _checked(w_df, pole)
    if form.has_multipoles:
        return multipoles.with_slopes(form, at, points)
    model = _model(form, at)
    circle = clearance(form, at) / 16 * _CIRCLE
    count = len(points)
    every = _triangles(model, at, pole.l, xp.concatenate([points + 0j, circle]), is_quick)
    rates = {diagram: (1 / circle) @ c[count:] / len(circle) for diagram, c in every.items()}
    given = _Transfer(points, {diagram: c[:count] for diagram, c in every.items()})
    rate = _Transfer(np.ones(count), {diagram: np.eye(count, 1) * slope[None] for diagram, slope in rates.items()})
    found = _with_slopes.over((count,), on_host=True)((given, rate), model, l=pole.l)
    values, slopes = (in_order(part, pole.l, model.currents.rank) for part in found)
    return values, {name: slope[0] for name, slope in slopes.items()}


@returns_jax_arrays
def radii(w_df: OnShell | Production, pole: Pole, *, normalised: bool = True) -> dict[str, Array]:
    r"""The squared radius of each of `form_factors`.

    $$ \langle r^2 \rangle = -6 \, F'(0) / F(0) $$

    Args:
        w_df: An `OnShell` or a `Production`.
        pole: From `find_pole` or `poles`.
        normalised: False gives −6 F'(0), as a neutral state needs.

    Returns:
        A dict by name, of complex numbers in mass⁻².

    Example::

        >>> print(f"{jaxff.radii(w_df, pole)['charge']:.4f}")
        0.9189+0.0346j
    """
    values, slopes = with_slopes_at_zero(w_df, pole)
    return {name: xp.divide(-6 * slopes[name], values[name][0] if normalised else 1.0) for name in sorted(slopes)}
