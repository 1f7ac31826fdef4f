"""A in terms of a pole's own static moments."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.form_factors import CHARGES, MOMENTS, by_name, smooth_within_wave
from jaxff._currents.named.smooth import Coefficient, Implicit, Smooth, free_part, over_channels
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import CurrentsLike, by_channel
from jaxff._form_factors.at_pole import form_factors, on_pole, with_slopes_at_zero
from jaxff._runtime.checks import numbers
from jaxff._runtime.functions import pytree
from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Array, Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles, Wave
from jaxff._scattering.poles import Pole, find_pole


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Shifted:
    coefficient: Coefficient
    shift: jax.Array

    def __call__(self, s_f: Number, s_i: Number, Q2: Number) -> jax.Array:
        value = self.coefficient(s_f, s_i, Q2) if callable(self.coefficient) else self.coefficient
        return over_channels("rest", value, len(self.shift)) + self.shift


@pytree("l", "sheet", "signs")
@dataclass(frozen=True)
class Moments(Implicit):
    """The smooth part, given by the real parts of one pole's `form_factors` at Q² = 0. It serves where a `Smooth` does.

    `values` holds some of their names, such as {"magnetic": 2.0, "quadrupole": -0.4}, and "r2" for −6 F'(0) of the
    charge or mass form factor. The pole is that of `find_pole(box, amplitude, l, guess, sheet=, signs=)`; `sheet`
    defaults to 2 for a complex guess, and else to 1. A vector or tensor current is conserved.

    Each moment sets the constant coefficient of one structure, on top of those of the Smooth `rest`. With several
    channels that coefficient is a matrix along the pole's couplings. The imaginary parts follow.
    """

    values: Mapping[str, Number]
    l: Wave | int
    guess: complex
    _: KW_ONLY
    sheet: int | None = None
    signs: Sequence[int] | None = None
    rest: Smooth | None = None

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

    @mixes_types
    def smooth(self, box: Particles, amplitude: Amplitude, current: CurrentsLike) -> Smooth:
        """The Smooth that has these moments."""
        default = None if self.signs is not None else 2 if np.iscomplexobj(self.guess) else 1
        pole = find_pole(box, amplitude, self.l, self.guess, sheet=self.sheet or default, signs=self.signs)
        rank = by_channel(current).rank
        rest = self.rest or Smooth(conserved=rank > 0)
        structures = MOMENTS.get((rank, pole.l), {})
        if rest.conserved != (rank > 0):
            raise ValueError("rest must have conserved = True for a vector or tensor current, as the moments do")
        if not self.values or not set(self.values) <= set(structures):
            raise ValueError(f"values = {list(self.values)}: this pole and current have the moments {list(structures)}")

        weights = on_pole(box, amplitude, pole).weights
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

        # Form factors are linear in A, so one linear system gives the coefficients.
        wanted = jnp.stack([numbers(name, value) for name, value in self.values.items()])
        present = self._present(OnShell(box, amplitude, current, rest), pole)
        shifts = jnp.linalg.solve(jnp.stack([of_structure(name) for name in self.values], axis=1), wanted - present)
        coefficients = dict(rest.coefficients)
        for name, shift in zip(self.values, shifts, strict=True):
            coefficients[structures[name]] = _Shifted(coefficients.get(structures[name], 0.0), shift * direction)
        return Smooth(coefficients, conserved=rest.conserved)
