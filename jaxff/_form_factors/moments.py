"""A in terms of a pole's own static moments.

A form factor is linear in A. So if a constant c_k is added to the coefficient of one term of A for each moment,

    moment_n = (moment_n with `rest` alone) + Σ_k response_nk c_k

where response_nk is the moment n of the term k alone, without 𝒢. The real parts of these equations give the c_k.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.scheme import Explicit, in_scheme, smooth_parts
from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.named.form_factors import CHARGES, MOMENTS, by_name, smooth_within_wave
from jaxff._currents.named.smooth import Coefficient, Implicit, Smooth, free_part, over_channels
from jaxff._currents.on_shell import OnShell, OnShellInputs, with_scheme
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._currents.schemes import scheme_of
from jaxff._form_factors import multipoles
from jaxff._form_factors.at_pole import form_factors, with_slopes_at_zero
from jaxff._form_factors.elements import checked_pole, on_pole
from jaxff._form_factors.named import ChannelLegs
from jaxff._form_factors.schemes import form_factors_in
from jaxff._geometry.lapack import solve
from jaxff._runtime.checks import numbers
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number, mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Channels, Particles, Wave, as_wave
from jaxff._scattering.poles import Pole, find_pole


@pytree()
@dataclass(frozen=True)
class _Shifted:
    """A coefficient of A, plus a constant."""

    coefficient: Coefficient
    shift: jax.Array  # a number for a multipole, and else a matrix over the channels

    def __call__(self, s_f: Number, s_i: Number, Q2: Number) -> jax.Array:
        value = self.coefficient(s_f, s_i, Q2) if callable(self.coefficient) else self.coefficient
        if self.shift.ndim:
            return self.shift + over_channels("rest", value, len(self.shift))
        return self.shift + jnp.asarray(value)


@pytree("l", "sheet", "signs")
@dataclass(frozen=True)
class Moments(Implicit):
    """A, given by the real parts of one pole's `form_factors` at Q² = 0. It serves where a `Smooth` does.

    Each moment sets the constant coefficient of one structure. With several channels that is a matrix along the pole's
    couplings. The imaginary parts follow. A vector or tensor current is conserved.

    With spin, or if `rest` is `Multipoles`, each moment sets one multipole within the wave `l`: "r2" C0, "magnetic" M1,
    "quadrupole" E2, "octupole" M3, "G_A" or "axial" G1, and "G_S" or "scalar" T0.

    Args:
        values: Some of their names with values, and "r2" for −6 F'(0) of the charge or mass form factor.
        l, guess, signs: Which pole, as for `find_pole`.
        sheet: The same. The default is 2 for a complex guess, and else 1.
        rest: A `Smooth` or `Multipoles` to add to.

    Example::

        >>> pointlike = jaxff.OnShell(box, rho, photon, jaxff.Moments({"magnetic": 2.0}, l=1, guess=2.8 - 0.1j))
        >>> print(f"{jaxff.form_factors(pointlike, pole)['magnetic'].real:.4f}")
        2.0000
    """

    values: Mapping[str, Number]
    l: Wave | int
    guess: complex
    _: KW_ONLY
    sheet: int | None = None
    signs: Sequence[int] | None = None
    rest: Smooth | Multipoles | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", dict(self.values))

    def _picked(self, values: Mapping[str, Array], slopes: Mapping[str, Array]) -> jax.Array:
        """The real parts of the stated moments as a vector, from form factors at Q² = 0 and their derivatives."""
        moments = dict(values)
        if "r2" in self.values:
            moments["r2"] = -6 * next(slopes[name] for name in CHARGES if name in slopes)
        return jnp.stack([moments[name].real for name in self.values])

    def _present(self, w_df: OnShell, pole: Pole) -> jax.Array:
        """The values that the stated moments have with this W_df."""
        if "r2" not in self.values:
            return self._picked(form_factors(w_df, pole), {})
        values, slopes = with_slopes_at_zero(w_df, pole)
        return self._picked({name: value[0] for name, value in values.items()}, slopes)

    def _shifts(self, with_rest: OnShell, pole: Pole, responses: Sequence[jax.Array]) -> jax.Array:
        """The constants c_k, from the response of all moments to each term."""
        wanted = jnp.stack([numbers(name, value) for name, value in self.values.items()])
        matrix = jnp.stack(responses, axis=1)
        missing = wanted - self._present(with_rest, pole)
        return solve(matrix, missing[:, None])[:, 0]

    def _check_names(self, known: list[str]) -> None:
        if not self.values or not set(self.values) <= set(known):
            raise ValueError(f"values = {list(self.values)}: this pole and current have the moments {known}")

    def multipoles_in(self, channels: Channels) -> list[Multipole]:
        """The multipole that each moment sets.

        :meta private:
        """
        wave = as_wave(self.l, channels)
        return [multipoles.multipole_of(name, wave) for name in self.values]

    def _as_multipoles(self, with_rest: OnShell, pole: Pole) -> Multipoles:
        form, at = checked_pole(with_rest, pole)
        rest = form.smooth
        assert isinstance(rest, Multipoles)
        wave = as_wave(self.l, form.scattering.channels)
        # The charge itself is fixed by the Ward identity, so its multipole sets the radius.
        known = ["r2" if name == "charge" else name for name in multipoles.names_of(form, wave.j)]
        self._check_names(known)
        if "r2" in known and not rest.conserved:
            raise ValueError("rest must have conserved = True for a vector current, as the moments do")
        terms = self.multipoles_in(form.scattering.channels)
        if len(set(terms)) < len(terms):
            raise ValueError(f"values = {list(self.values)} states one moment under two names: give one of them")

        def response(term: Multipole) -> jax.Array:
            alone = partial(smooth_parts, form.scattering, form.currents, Multipoles({term: 1.0}))
            values, slopes = multipoles.with_slopes(form, at, np.zeros(1), alone)
            return self._picked({name: value[0] for name, value in values.items()}, slopes)

        shifts = self._shifts(with_rest, pole, [response(term) for term in terms])
        coefficients = dict(rest.coefficients)
        for term, shift in zip(terms, shifts, strict=True):
            of_rest = coefficients.get(term, 0.0)
            coefficients[term] = _Shifted(of_rest, shift) if callable(of_rest) else of_rest + shift
        return Multipoles(coefficients, conserved=rest.conserved)

    def _as_smooth(self, with_rest: OnShell, pole: Pole, rank: int) -> Smooth:
        rest = with_rest.smooth
        assert isinstance(rest, Smooth)
        structures = MOMENTS.get((rank, pole.l), {})  # the structure that each moment sets
        if rest.conserved != (rank > 0):
            raise ValueError("rest must have conserved = True for a vector or tensor current, as the moments do")
        self._check_names(list(structures))

        channels = len(with_rest.box.channels)
        weights = ChannelLegs.of(on_pole(with_rest.box, with_rest.amplitude, pole), channels)
        s = pole.e**2
        # One moment cannot fix a whole matrix over the channels, so the matrix is the projector on the couplings.
        # The residue is g gᵀ, so its largest row points along them. Dividing by an entry drops the phase.
        strongest = jnp.argmax(jnp.abs(jnp.diag(weights.residue)))
        couplings = (weights.residue[strongest] / weights.residue[strongest, strongest]).real
        projector = jnp.outer(couplings, couplings) / (couplings @ couplings)

        def response(name: str) -> jax.Array:
            alone = Smooth({structures[name]: projector}, conserved=rest.conserved)

            def form_factors_at(Q2: jax.Array) -> Mapping[str, Array]:
                terms = free_part(alone, channels, rank, s, s, Q2)
                return by_name(smooth_within_wave(terms, pole.l, weights.between), pole.l, rank, s, Q2)

            values, slopes = jax.jvp(form_factors_at, (jnp.zeros(()),), (jnp.ones(()),))
            return self._picked(values, slopes)

        shifts = self._shifts(with_rest, pole, [response(name) for name in self.values])
        coefficients = dict(rest.coefficients)
        for name, shift in zip(self.values, shifts, strict=True):
            structure = structures[name]
            coefficients[structure] = _Shifted(coefficients.get(structure, 0.0), shift * projector)
        return Smooth(coefficients, conserved=rest.conserved)

    def _rest(self, scattering: Scattering, currents: Currents) -> Smooth | Multipoles:
        if self.rest is not None:
            return self.rest
        return form_factors_in(scheme_of(scattering, currents)).default_rest(currents)

    @mixes_types
    def smooth(self, box: Particles, amplitude: Amplitude, current: CurrentsLike) -> Smooth | Multipoles:
        """The Smooth or Multipoles that has these moments.

        :meta private:
        """
        default_sheet = None
        if self.signs is None:
            default_sheet = 2 if np.iscomplexobj(self.guess) else 1
        pole = find_pole(box, amplitude, self.l, self.guess, sheet=self.sheet or default_sheet, signs=self.signs)
        currents = by_channel(current, len(box.channels))
        scattering = scattering_of(box, amplitude)
        rest = self._rest(scattering, currents)
        with_rest = OnShell(box, amplitude, current, rest)
        # The result is the rest with more coefficients, and so has its type.
        if isinstance(in_scheme(scattering, currents, rest), Smooth):
            return self._as_smooth(with_rest, pole, currents.rank)
        return self._as_multipoles(with_rest, pole)


def outline_of(box: Particles, amplitude: Amplitude, currents: Currents, ansatz: Explicit | Moments) -> OnShellInputs:
    """A form in the same scheme as this ansatz. For `Moments` it has their `rest`, so no pole needs to be found."""
    scattering = scattering_of(box, amplitude)
    smooth = ansatz._rest(scattering, currents) if isinstance(ansatz, Moments) else ansatz
    if callable(smooth):
        smooth = with_scheme(smooth, currents)
    return OnShellInputs(scattering, currents, in_scheme(scattering, currents, smooth))
