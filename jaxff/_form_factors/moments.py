"""A in terms of a pole's own static moments."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.multipoles.scheme import Explicit, in_scheme, needs_multipoles, smooth_parts
from jaxff._currents.multipoles.terms import Multipole, Multipoles
from jaxff._currents.named.form_factors import CHARGES, MOMENTS, by_name, smooth_within_wave
from jaxff._currents.named.smooth import Coefficient, Implicit, Smooth, free_part, over_channels
from jaxff._currents.on_shell import Checked, OnShell, with_scheme
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._form_factors import multipoles
from jaxff._form_factors.at_pole import Weights, form_factors, with_slopes_at_zero
from jaxff._form_factors.elements import checked_pole, on_pole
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
    coefficient: Coefficient
    shift: jax.Array  # a number for a multipole, and else a matrix over the channels

    def __call__(self, s_f: Number, s_i: Number, Q2: Number) -> jax.Array:
        value = self.coefficient(s_f, s_i, Q2) if callable(self.coefficient) else self.coefficient
        return self.shift + (over_channels("rest", value, len(self.shift)) if self.shift.ndim else jnp.asarray(value))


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

    def _of(self, values: Mapping[str, Array], slopes: Mapping[str, Array]) -> jax.Array:
        """These moments, from form factors at Q² = 0 and their derivatives."""
        found = dict(values)
        if "r2" in self.values:
            found["r2"] = -6 * next(slopes[name] for name in CHARGES if name in slopes)
        return jnp.stack([found[name].real for name in self.values])

    def _present(self, w_df: OnShell, pole: Pole) -> jax.Array:
        if "r2" not in self.values:
            return self._of(form_factors(w_df, pole), {})
        values, slopes = with_slopes_at_zero(w_df, pole)
        return self._of({name: value[0] for name, value in values.items()}, slopes)

    def _shifts(self, w_df: OnShell, pole: Pole, responses: Sequence[jax.Array]) -> jax.Array:
        """Form factors are linear in A, so one linear system gives the coefficients."""
        wanted = jnp.stack([numbers(name, value) for name, value in self.values.items()])
        return solve(jnp.stack(responses, axis=1), (wanted - self._present(w_df, pole))[:, None])[:, 0]

    def multipoles_in(self, channels: Channels) -> list[Multipole]:
        """The one that each moment sets.

        :meta private:
        """
        wave = as_wave(self.l, channels)
        return [Multipole(*multipoles.TERMS[name], wave, wave) for name in self.values]

    def _multipoles(self, w_df: OnShell, pole: Pole) -> Multipoles:
        form, at = checked_pole(w_df, pole)
        rest = form.smooth
        assert isinstance(rest, Multipoles)
        wave = as_wave(self.l, form.scattering.channels)
        known = ["r2" if name == "charge" else name for name in multipoles.names_of(form, wave.j)]
        if not self.values or not set(self.values) <= set(known):
            raise ValueError(f"values = {list(self.values)}: this pole and current have the moments {known}")
        if "r2" in known and not rest.conserved:
            raise ValueError("rest must have conserved = True for a vector current, as the moments do")
        terms = self.multipoles_in(form.scattering.channels)
        if len(set(terms)) < len(terms):
            raise ValueError(f"values = {list(self.values)} states one moment under two names: give one of them")

        def of_term(term: Multipole) -> jax.Array:
            alone = partial(smooth_parts, form.scattering, form.currents, Multipoles({term: 1.0}))
            values, slopes = multipoles.with_slopes(form, at, np.zeros(1), alone)
            return self._of({name: value[0] for name, value in values.items()}, slopes)

        coefficients = dict(rest.coefficients)
        for term, shift in zip(terms, self._shifts(w_df, pole, list(map(of_term, terms))), strict=True):
            given = coefficients.get(term, 0.0)
            coefficients[term] = _Shifted(given, shift) if callable(given) else given + shift
        return Multipoles(coefficients, conserved=rest.conserved)

    def _rest(self, scattering: Scattering, currents: Currents) -> Smooth | Multipoles:
        if self.rest is not None:
            return self.rest
        if needs_multipoles(scattering, currents):
            return Multipoles(conserved=currents.rank > 0 and 1 in parities(currents))
        return Smooth(conserved=currents.rank > 0)

    @mixes_types
    def smooth(self, box: Particles, amplitude: Amplitude, current: CurrentsLike) -> Smooth | Multipoles:
        """The Smooth or Multipoles that has these moments.

        :meta private:
        """
        default = None if self.signs is not None else 2 if np.iscomplexobj(self.guess) else 1
        pole = find_pole(box, amplitude, self.l, self.guess, sheet=self.sheet or default, signs=self.signs)
        currents = by_channel(current, len(box.channels))
        scattering = scattering_of(box, amplitude)
        rest = self._rest(scattering, currents)
        if needs_multipoles(scattering, currents, rest):
            return self._multipoles(OnShell(box, amplitude, current, rest), pole)
        rank = currents.rank
        assert isinstance(rest, Smooth)
        structures = MOMENTS.get((rank, pole.l), {})
        if rest.conserved != (rank > 0):
            raise ValueError("rest must have conserved = True for a vector or tensor current, as the moments do")
        if not self.values or not set(self.values) <= set(structures):
            raise ValueError(f"values = {list(self.values)}: this pole and current have the moments {list(structures)}")

        weights = Weights.of(on_pole(box, amplitude, pole), len(box.channels))
        s = pole.e**2
        # The residue is g gᵀ, so its largest row points along the couplings. Dividing by an entry drops the phase.
        strongest = jnp.argmax(jnp.abs(jnp.diag(weights.residue)))
        along = (weights.residue[strongest] / weights.residue[strongest, strongest]).real
        direction = jnp.outer(along, along) / (along @ along)

        def of_structure(name: str) -> jax.Array:
            unit = Smooth({structures[name]: direction}, conserved=rest.conserved)

            def at(Q2: jax.Array) -> Mapping[str, Array]:
                terms = free_part(unit, len(along), rank, s, s, Q2)
                return by_name(smooth_within_wave(terms, pole.l, weights.between), pole.l, rank, s, Q2)

            return self._of(*jax.jvp(at, (jnp.zeros(()),), (jnp.ones(()),)))

        shifts = self._shifts(OnShell(box, amplitude, current, rest), pole, list(map(of_structure, self.values)))
        coefficients = dict(rest.coefficients)
        for name, shift in zip(self.values, shifts, strict=True):
            coefficients[structures[name]] = _Shifted(coefficients.get(structures[name], 0.0), shift * direction)
        return Smooth(coefficients, conserved=rest.conserved)


def outline_of(box: Particles, amplitude: Amplitude, currents: Currents, ansatz: Explicit | Moments) -> Checked:
    """A form of the same scheme as that ansatz, which needs no pole to be found."""
    scattering = scattering_of(box, amplitude)
    smooth = ansatz._rest(scattering, currents) if isinstance(ansatz, Moments) else ansatz
    smooth = with_scheme(smooth, currents) if callable(smooth) else smooth
    return Checked(scattering, currents, in_scheme(scattering, currents, smooth))
