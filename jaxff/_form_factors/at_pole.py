"""The form factors of a bound state or resonance, from the poles of W_df or of a production amplitude.

They are the coefficients of the Lorentz structures in ⟨R|J|R⟩, the residue of the double pole of W_df. This file has
the public functions. The scheme of A decides how the coefficients are found: see `FormFactorMethod`.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxff._currents.named.form_factors import (
    ByName,
)
from jaxff._currents.on_shell import OnShell, OnShellInputs, check_room
from jaxff._currents.transition import Invariants
from jaxff._form_factors.elements import OnPole, checked_pole
from jaxff._form_factors.schemes import form_factors_in
from jaxff._production.production import Production, named_at_pole
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import numbers, on_host, surely
from jaxff._runtime.pointwise import returns_jax_arrays
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array, Numbers
from jaxff._scattering.poles import Pole

# The form factors that an element with P_f = P_i depends on. The structures of all others vanish with P_f − P_i.
IN_FORWARD_ELEMENTS = ("scalar", "charge", "axial", "G_S", "G_A", "A", "A0")
_REAL_POLE = 1e-14  # the largest |Im E|/|E| of a pole that counts as real
_ROUNDING = 1e-7  # an imaginary part below this fraction of such a pole's largest form factor is dropped


def has_named_form_factors(form: OnShellInputs, pole: Pole) -> bool:
    return form_factors_in(form.scheme).has_names(form, pole)


def _checked(w_df: OnShell, pole: Pole) -> tuple[OnShellInputs, OnPole]:
    form, at = checked_pole(w_df, pole)
    if not has_named_form_factors(form, pole):
        raise ValueError(
            "named form factors need l ≤ 1, a scalar, vector or tensor current and a Smooth; or j ≤ 3/2, a scalar, "
            "vector or axial current that keeps the species, and Multipoles: use pole_matrix_element"
        )
    return form, at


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
    values: ByName
    if isinstance(w_df, Production):
        values = named_at_pole(w_df, pole, transfer)
    else:
        form, at = _checked(w_df, pole)
        check_room("the form factors", form.scattering, form.currents, transfer.shape)
        form.check_transfer(Invariants(at.s, at.s, transfer))
        values = form_factors_in(form.scheme).values(form, at, pole.l, transfer)
    _warn_if_not_finite(values, transfer)
    return _without_rounding(values, pole)


def _warn_if_not_finite(values: ByName, Q2: Array) -> None:
    is_finite = xp.all(xp.isfinite(xp.stack([on_host(x) for x in values.values()])), axis=0)
    if surely(~is_finite):
        warn(
            f"the form factors are not finite at Q² = {np.asarray(Q2)[~is_finite][0]:.6g}: that is on a pole or past a "
            "cut of one particle's form factor or of the model, or beyond the limits of the triangle"
        )


def _without_rounding(values: ByName, pole: Pole) -> dict[str, Array]:
    """A pole on the real axis has real form factors, down to its anomalous threshold in Q².

    The loops are complex, and the named form factors magnify their rounding, by which the imaginary parts miss 0.
    """
    e = on_host(pole.e)
    largest = xp.max(xp.abs(xp.stack(list(values.values()))), axis=0)
    is_real = xp.abs(xp.imag(e)) <= _REAL_POLE * xp.abs(e)
    cleaned: dict[str, Array] = {}
    for name, value in values.items():
        is_rounding = is_real & (xp.abs(value.imag) < _ROUNDING * largest)
        cleaned[name] = xp.where(is_rounding, value.real, value)
    return cleaned


def may_be_quick(form: OnShellInputs, pole: Pole, Q2: np.ndarray) -> bool:
    """Whether the triangles of this concrete pole are likely to need no general rule of integration."""
    return form_factors_in(form.scheme).may_be_quick(form, pole, Q2)


def with_slopes_at_zero(
    w_df: OnShell | Production, pole: Pole, Q2: Sequence[float] | np.ndarray = (), *, is_quick: bool = False
) -> tuple[ByName, ByName]:
    """`form_factors` at Q² = 0 and then at the list `Q2`; and their derivatives at 0.

    `is_quick` gives NaN where the triangles would need their general rule of integration.
    """
    points = np.r_[0.0, Q2]
    if isinstance(w_df, Production):
        values, at_points = jax.jvp(partial(named_at_pole, w_df, pole), (points,), (np.ones_like(points),))
        slopes: ByName = {name: slope[0] for name, slope in at_points.items()}
    else:
        form, at = _checked(w_df, pole)
        values, slopes = form_factors_in(form.scheme).with_slopes(form, at, pole.l, points, is_quick)
    return _without_rounding(values, pole), _without_rounding(slopes, pole)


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
