"""The [[block]] tables of a TOML file. Each gives K̃, or K̃⁻¹, of some coupled waves as

    Σ_poles g gᵀ/(m² − s) + Σ_terms C · E*^e (s − s0)^s (q*²)^q2,

in which the exponents e, s and q2 are keys of the term:

    [[block]]
    waves = [{ channel = "light", l = 0 }, { channel = "heavy", l = 0 }]
    form = "k"
    poles = [{ mass = "m", couplings = ["g", 0.6] }]
    terms = [{ matrix = [["c", 0], [0, 0]], s = 1 }]

Each entry of m, g and C is a number, or the name of one of the [parameters]. The block is built once as a pytree with
those names among its leaves, and each evaluation replaces them by the parameters' values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._runtime.checks import integer
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Wave
from jaxff._scattering.models import PoleSum, Ready
from jaxff.io._toml.particles import Content, channel_names, wave_from
from jaxff.io._toml.tables import LIST, MAX_POWER, NUMBER, TEXT, WHOLE, TomlTable, checked_table, number

Value = float | str  # a number, or the name of a parameter
_BLOCK = {
    "waves": LIST,
    "form": TEXT,
    "convention": TEXT,
    "subtract_at": NUMBER + TEXT,
    "s0": NUMBER,
    "poles": LIST,
    "terms": LIST,
}
_POLE = {"mass": NUMBER + TEXT, "couplings": LIST + NUMBER + TEXT}
_TERM = {"matrix": LIST + NUMBER + TEXT, "e": WHOLE, "s": WHOLE, "q2": WHOLE, "channel": TEXT}


class Powers(NamedTuple):
    """The exponents of a term. Its q* is the momentum of the wave with the index `wave`."""

    e: int
    s: int
    q2: int
    wave: int


@pytree("powers")
@dataclass(frozen=True)
class TermSum(Ready):
    """The sum of poles and terms above, of shape (waves, waves)."""

    poles: PoleSum
    matrices: list[list[list[Number]]]  # C, of shape (terms, waves, waves)
    powers: tuple[Powers, ...]

    def __call__(self, e: jax.Array, q2: jax.Array) -> jax.Array:
        total = self.poles(e, q2)
        for matrix, power in zip(self.matrices, self.powers, strict=True):
            total += jnp.array(matrix) * e**power.e * (e * e - self.poles.s0) ** power.s * q2[power.wave] ** power.q2
        return total

    def poles_below(self, e: Number, q2: Number) -> Number:
        return self.poles.poles_below(e, q2)

    def denominator(self, e: Number, q2: Number) -> Number:
        return self.poles.denominator(e, q2)


class _Recipe(NamedTuple):
    """A block, with names where its parameters go."""

    waves: list[Wave]
    form: str
    convention: str
    subtract_at: Value | None
    function: TermSum


def _entries(where: str, written: object, shape: tuple[int, ...]) -> list:
    """Nested lists of numbers and names, of this shape. A single entry needs no brackets."""
    array = np.array(written, dtype=object)
    is_single = array.size == np.prod(shape) == 1
    if array.shape != shape and not is_single:
        raise ValueError(f"{where} = {written!r}: a block of {shape[0]} waves needs the shape {list(shape)}")
    values = [entry if isinstance(entry, str) else number(entry, where) for entry in array.ravel()]
    array = np.array(values, dtype=object).reshape(shape)
    if not np.array_equal(array, array.T):
        raise ValueError(f"{where} = {written!r} is not symmetric, as K must be")
    return array.tolist()


def _matrix_and_powers(where: str, entry: object, channels: list[str]) -> tuple[list, Powers]:
    """One term of a block whose waves are in these channels."""
    term = checked_table(f"{where} terms", entry, _TERM, ("matrix",))
    is_ambiguous = "q2" in term and len(set(channels)) > 1
    channel = term.get("channel", None if is_ambiguous else channels[0])
    if channel not in channels:
        raise ValueError(f"{where}: a term needs the channel whose q2 it means, from {', '.join(channels)}")
    matrix = _entries(f"{where}: matrix", term["matrix"], (len(channels), len(channels)))
    powers = Powers(
        e=integer(f"{where}: e", term.get("e", 0), -MAX_POWER, MAX_POWER),
        s=integer(f"{where}: s", term.get("s", 0), 0, MAX_POWER),
        q2=integer(f"{where}: q2", term.get("q2", 0), 0, MAX_POWER),
        wave=channels.index(channel),
    )
    return matrix, powers


def _recipe(where: str, entry: object, content: Content) -> _Recipe:
    table = checked_table(where, entry, _BLOCK, ("waves", "form"))
    waves = [wave_from(f"{where} waves", wave, content) for wave in table["waves"]]
    form = table["form"].lower().replace("-", "_")
    if form not in ("k", "k_inverse"):
        raise ValueError(f"{where}: form = {table['form']!r}: choose from k, k_inverse")
    if not waves or not (table.get("poles") or table.get("terms")):
        raise ValueError(f"{where} needs waves, and poles or terms")

    masses = []
    couplings = []
    for written_pole in table.get("poles", []):
        pole = checked_table(f"{where} poles", written_pole, _POLE, ("mass", "couplings"))
        masses += _entries(f"{where}: mass", pole["mass"], (1,))
        couplings.append(_entries(f"{where}: couplings", pole["couplings"], (len(waves),)))
    channels = [channel_names(content)[wave.channel] for wave in waves]
    terms = [_matrix_and_powers(where, term, channels) for term in table.get("terms", [])]
    function = TermSum(
        poles=PoleSum(masses, couplings, (), float(table.get("s0", 0))),
        matrices=[matrix for matrix, _ in terms],
        powers=tuple(powers for _, powers in terms),
    )
    return _Recipe(waves, form, table.get("convention", "standard").lower(), table.get("subtract_at"), function)


class Blocks:
    """An amplitude as a function of the [parameters], each of which has a starting value."""

    def __init__(self, where: str, entries: list[object], parameters: TomlTable, content: Content) -> None:
        self._recipes = [_recipe(f"{where} [[block]] {n + 1}", entry, content) for n, entry in enumerate(entries)]
        self.given = {name: number(value, f"{where} [parameters] {name}") for name, value in parameters.items()}
        self.names = list(self.given)
        leaves = jax.tree.leaves([(recipe.function, recipe.subtract_at) for recipe in self._recipes])
        used = {leaf for leaf in leaves if isinstance(leaf, str)}
        if unknown := sorted(used - set(self.names)):
            raise ValueError(
                f"{where}: {unknown[0]!r} is neither a number nor one of the [parameters]: give its start there"
            )
        if unused := [name for name in self.names if name not in used]:
            raise ValueError(f"{where}: no [[block]] uses the parameter {unused[0]!r}: remove it")
        if not self.names:
            raise ValueError(f"{where} has no [parameters]: name what is to be fitted, with its start")

    def __call__(self, parameters: Mapping[str, Number]) -> Amplitude:
        def value_of(leaf: Value) -> Number:
            return parameters[leaf] if isinstance(leaf, str) else leaf

        def block(recipe: _Recipe) -> Block:
            function, subtract_at = jax.tree.map(value_of, (recipe.function, recipe.subtract_at))
            return Block(recipe.waves, **{recipe.form: function}, convention=recipe.convention, subtract_at=subtract_at)

        return Amplitude([block(recipe) for recipe in self._recipes])

    def candidates(self, box: Box) -> dict[str, np.ndarray]:
        """The one starting point, in the form in which `Waves` gives many."""
        return {name: np.array([value]) for name, value in self.given.items()}
