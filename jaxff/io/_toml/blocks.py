"""The [[block]] tables of a TOML file: K or K⁻¹ as poles plus terms, whose entries are numbers or parameters."""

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
from jaxff.io._toml.particles import Content, wave_from
from jaxff.io._toml.tables import LIST, NUMBER, TEXT, WHOLE, Table, checked_table
from jaxff.io._toml.waves import number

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
_TERM = {"matrix": LIST + NUMBER + TEXT, "e": WHOLE, "s": WHOLE, "q2": WHOLE, "channel": TEXT}


class Powers(NamedTuple):
    """A term is its matrix times E*^e (s − s0)^s (q*²)^q2, with the momentum of one wave."""

    e: int
    s: int
    q2: int
    wave: int


@pytree("powers")
@dataclass(frozen=True)
class TermSum(Ready):
    poles: PoleSum
    matrices: list[list[list[Number]]]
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


def _entries(where: str, given: object, shape: tuple[int, ...]) -> list:
    array = np.array(given, dtype=object)
    if array.shape != shape and not array.size == np.prod(shape) == 1:
        raise ValueError(f"{where} = {given!r}: a block of {shape[0]} waves needs the shape {list(shape)}")
    values = [x if isinstance(x, str) else number(x, where) for x in array.ravel()]
    array = np.array(values, dtype=object).reshape(shape)
    if not np.array_equal(array, array.T):
        raise ValueError(f"{where} = {given!r} is not symmetric, as K must be")
    return array.tolist()


def _recipe(where: str, entry: object, content: Content) -> _Recipe:
    table = checked_table(where, entry, _BLOCK, ("waves", "form"))
    waves = [wave_from(f"{where} waves", wave, content) for wave in table["waves"]]
    form = table["form"].lower().replace("-", "_")
    size = len(waves)
    if form not in ("k", "k_inverse"):
        raise ValueError(f"{where}: form = {table['form']!r}: choose from k, k_inverse")
    if not waves or not (table.get("poles") or table.get("terms")):
        raise ValueError(f"{where} needs waves, and poles or terms")

    masses = []
    couplings = []
    matrices = []
    powers = []
    for pole in table.get("poles", []):
        schema = {"mass": NUMBER + TEXT, "couplings": LIST + NUMBER + TEXT}
        pole = checked_table(f"{where} poles", pole, schema, schema)
        masses += _entries(f"{where}: mass", pole["mass"], (1,))
        couplings.append(_entries(f"{where}: couplings", pole["couplings"], (size,)))
    channels = [list(content.pairs)[wave.channel] for wave in waves]
    for term in table.get("terms", []):
        term = checked_table(f"{where} terms", term, _TERM, ("matrix",))
        channel = term.get("channel", channels[0] if len(set(channels)) == 1 or "q2" not in term else None)
        if channel not in channels:
            raise ValueError(f"{where}: a term needs the channel whose q2 it means, from {', '.join(channels)}")
        matrices.append(_entries(f"{where}: matrix", term["matrix"], (size, size)))
        e, s, q2 = (
            integer(f"{where}: {key}", term.get(key, 0), low, 12) for key, low in (("e", -12), ("s", 0), ("q2", 0))
        )
        powers.append(Powers(e, s, q2, channels.index(channel)))
    function = TermSum(PoleSum(masses, couplings, (), float(table.get("s0", 0))), matrices, tuple(powers))
    return _Recipe(waves, form, table.get("convention", "standard").lower(), table.get("subtract_at"), function)


class Blocks:
    """An amplitude as a function of the [parameters], each of which has a starting value."""

    def __init__(self, where: str, entries: list[object], parameters: Table, content: Content) -> None:
        self._recipes = [_recipe(f"{where} [[block]] {n + 1}", entry, content) for n, entry in enumerate(entries)]
        self.given = {name: number(value, f"{where} [parameters] {name}") for name, value in parameters.items()}
        self.names = list(self.given)
        used = {x for r in self._recipes for x in jax.tree.leaves((r.function, r.subtract_at)) if isinstance(x, str)}
        if unknown := sorted(used - set(self.names)):
            raise ValueError(
                f"{where}: {unknown[0]!r} is neither a number nor one of the [parameters]: give its start there"
            )
        if unused := [name for name in self.names if name not in used]:
            raise ValueError(f"{where}: no [[block]] uses the parameter {unused[0]!r}: remove it")
        if not self.names:
            raise ValueError(f"{where} has no [parameters]: name what is to be fitted, with its start")

    def __call__(self, parameters: Mapping[str, Number]) -> Amplitude:
        def block(recipe: _Recipe) -> Block:
            function, subtract_at = jax.tree.map(
                lambda x: parameters[x] if isinstance(x, str) else x, (recipe.function, recipe.subtract_at)
            )
            return Block(recipe.waves, **{recipe.form: function}, convention=recipe.convention, subtract_at=subtract_at)

        return Amplitude([block(recipe) for recipe in self._recipes])

    def candidates(self, box: Box) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in self.given.items()}
