"""An ensemble in the two parts that compiled programs take: what its columns mean, and the numbers of one sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxff._currents.dirac import Dirac, value_of
from jaxff._currents.one_body import Current, FormFactor
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._data.labels import Level, Tower
from jaxff._data.shape import Shape
from jaxff._finite_volume.design import Volume
from jaxff._runtime.checks import positive
from jaxff._runtime.types import Array, Number
from jaxff._runtime.user_code import Facts, Watched, watched
from jaxff._scattering.amplitude import Amplitude, coupled_to
from jaxff._scattering.channels import Channels, Species, channels_with
from jaxff._spectrum.tables import Request

NamedCurrents = CurrentsLike | Mapping[str, CurrentsLike]
CurrentOf = NamedCurrents | Callable[[Mapping[str, Number]], NamedCurrents]
Factor = float | str  # a number, or the name of a column or a parameter
Value = TypeVar("Value")


def channel_of(tower: Tower, names: Sequence[str | None]) -> int | None:
    """The number of the channel that a tower's columns name, or None if they name none.

    `names` are those of the box's channels. An exact name counts first, then one in another case, then a number.
    """
    if not tower.channel:
        return None
    numbers = list(map(str, range(len(names))))
    folded = [(name or "").casefold() for name in names]
    for spellings, wanted in (
        (list(names), tower.channel),
        (folded, tower.channel.casefold()),
        (numbers, tower.channel),
    ):
        if spellings.count(wanted) == 1:
            return spellings.index(wanted)
    choices = ", ".join([*filter(None, names), *numbers])
    raise ValueError(f"the columns of {tower} name no one channel of the box: choose from {choices}")


def by_letter(what: str, setting: Mapping[str, Value] | Value, current: str) -> Value:
    """One current's entry in a setting that is a dict by letter. A setting that is no dict belongs to J."""
    if isinstance(setting, Mapping):
        entries = {str(name).upper(): value for name, value in setting.items()}
    else:
        entries = {"J": setting}
    if current not in entries:
        raise ValueError(
            f"there are 2 → 2 elements of the current {current}, but {what} is for {', '.join(entries)}: "
            "give a dict with an entry for each letter"
        )
    return entries[current]


def current_of(current: CurrentOf | None, columns: Mapping[str, Number], letter: str) -> CurrentsLike:
    """An ensemble's current in the sample with these columns."""
    if current is None:
        raise ValueError("matrix elements need the single-particle form factors: give the Ensemble a current")
    if callable(current) and not isinstance(current, Current):
        current = current(columns)
    return cast(CurrentsLike, by_letter("the Ensemble's current", current, letter))


class Sample(NamedTuple):
    """The numbers of one row of an ensemble. With a leading axis on each field, it holds several rows."""

    e: Array  # (levels,): the c.m. energies
    columns: Array  # (columns + constants,), in the order of `Columns.names`
    L: Array
    masses: Array  # (channels, 2)


class SampledParticles(NamedTuple):
    """What infinite-volume physics needs of one sample."""

    channels: Channels
    e_min: Number  # the lowest and the highest of the sample's levels
    e_max: Number


@dataclass(frozen=True)
class Columns:
    """What an ensemble's columns mean. It holds none of its numbers, so ensembles with equal ones share programs."""

    names: tuple[str, ...]  # of the columns, and then of the constants
    levels: tuple[Level, ...]  # in the order of `Sample.e`
    species: tuple[Species, ...]
    channel_names: tuple[str | None, ...]
    shape: Shape

    def request(self, volume: Volume, tower: Tower, amplitude: Amplitude) -> Request:
        """The request for the tables of B that the levels of one tower need."""
        channels = coupled_to(amplitude, len(self.species), channel_of(tower, self.channel_names))
        return Request(volume, self.shape.frame(tower.d), tower.irrep, amplitude.partial_waves, channels=channels)

    def column_of(self, level: Level) -> int:
        """Where the energy of a state is found: under its own label, or that of another orientation."""
        same_level = self.shape.same_level
        orientations = [n for n, other in enumerate(self.levels) if same_level(other) == same_level(level)]
        if not orientations:
            raise ValueError(f"a matrix element needs the energy of {level}, which is no column: add it")
        return self.levels.index(level) if level in self.levels else orientations[0]

    def particles(self, sample: Sample) -> SampledParticles:
        """The channels with the masses of this sample, and the range of its levels."""
        return SampledParticles(channels_with(self.species, sample.masses), sample.e.min(), sample.e.max())

    def mass(self, particle: str, mass: Factor, row: Array) -> Number:
        """The mass of an initial particle in the sample `row`. It is given as a number or as the name of a column."""
        if not isinstance(mass, str):
            return float(positive(f"the mass of {particle}", mass))
        if mass not in self.names:
            raise ValueError(
                f"the mass of the initial particle {particle} is unknown, as there is no column {mass!r}: give it, "
                f"as particles={{{particle!r}: a number or a column}}"
            )
        return row[self.names.index(mass)]

    def renormalisation(self, current: str, factor: Factor, row: Array, parameters: Mapping[str, Number]) -> Number:
        """The renormalisation of a current in the sample `row`. Its factor is a number, a column or a parameter."""
        if not isinstance(factor, str):
            return factor
        if (factor in self.names) == (factor in parameters):
            kinds = "both a column and a parameter" if factor in parameters else "neither a column nor a parameter"
            raise ValueError(f"the renormalisation of {current} is {factor!r}, which is {kinds}: name one of the two")
        return parameters[factor] if factor in parameters else row[self.names.index(factor)]

    def current_now(self, current: CurrentOf | None, letter: str) -> Watched[Currents]:
        """The ensemble's current as a function of a sample's row, in the form that a compiled program takes.

        The user's functions are traced as they are at this moment, so that a program is not reused once they change.
        """

        def of_row(row: Array) -> Currents:
            columns = dict(zip(self.names, row, strict=True))
            return by_channel(current_of(current, columns, letter), len(self.species))

        return watched(of_row, np.zeros(len(self.names)), vertices, np.ones(4), np.ones(4))


def vertices(currents: Currents, p_f: jax.Array, p_i: jax.Array) -> object:
    """All that a program can see of a current: its kind, its tensors and its form factors.

    This is only traced, to tell whether two currents are the same function. The values mean nothing, so p_f[0] can
    stand for Q².
    """

    def of_factor(factor: FormFactor) -> object:
        if isinstance(factor, Dirac):
            return [None if entry is None else value_of(entry, p_f[0]) for entry in vars(factor).values()]
        return None if factor is None else value_of(factor, p_f[0])

    def of_current(current: Current) -> object:
        form_factors = [list(map(of_factor, factors)) for factors in current.form_factors]
        kind = Facts((type(current), current.degree, current.traceless))
        return kind, form_factors, [tensor(p_f, p_i) for tensor in current.tensors]

    within_channels = [None if current is None else of_current(current) for current in currents.each]
    between_channels = [(Facts((line.final, line.initial)), of_current(line.current)) for line in currents.transitions]
    return within_channels, between_channels
