"""One box with its data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxff._data.arguments import (
    check_by_name,
    check_factors,
    check_mass_columns,
    check_one_positive,
    checked_constants,
)
from jaxff._data.columns import Columns, CurrentOf, Factor, Sample, channel_of, same_level
from jaxff._data.energies import Boxes, Given, chosen_levels
from jaxff._data.labels import Element, Label, Level, Produced, parse_label
from jaxff._data.samples import Samples
from jaxff._data.shifts import Reference
from jaxff._finite_volume.box import Box, rebuilt, unpack_all, with_tables_of
from jaxff._finite_volume.design import Leaves, energies
from jaxff._runtime.checks import numbers, positive, refuse
from jaxff._runtime.types import Array, Number
from jaxff._scattering.validity import above_inelastic, below_cut, pair_threshold, small_volume


def levels_of(label: Label) -> list[Level]:
    """The levels that a column needs."""
    if isinstance(label, Element):
        return [label.final, label.initial]
    return [label if isinstance(label, Level) else label.final]


@dataclass(frozen=True)
class Ensemble:
    """A box and the samples measured in it. Different ensembles are statistically independent.

    A column "001/A1/0" holds a level (d/irrep/level). A column "001/E/0/1<J2>000/T1u/0/2" holds a matrix element
    (final, Lorentz indices, initial; the fourth field of a state is its row), between levels that are columns too. The
    initial state may also be "vac", or a particle and its momentum, as "pi@001"; and the whole may be wrapped in
    abs(…), re(…) or im(…). Any letter names a current. Spectra that do not mix are told apart by a channel's name or
    number before a state, as in "pp:000/A1g/0". A column "L" lets L vary by sample.

    Args:
        box: A `Box`.
        samples: `Samples` with such columns.
        current: For 2 → 2 elements: a `Current`, a list with one for each channel, a dict of those by letter, or a
            function that builds any of these from a dict of one sample's columns.
        box_frame: Whether the levels are energies in the frame of the box, and not c.m. energies.
        name: For reports.
        masses: The columns of each channel's two masses, with None for a fixed one. With one channel they may simply be
            called "m1" and "m2", and "m1" alone sets two equal masses.
        anisotropy: The column of ξ. The box then has L = ξ × sites, which varies with it.
        irreps: Which to fit, such as ["000/G1u", "G"].
        window: The lowest and the highest central E* to fit.
        pins: From a level's column to an energy: the fit takes the model's level nearest to that.
        particles: The mass of each initial particle, as a number or a column.
        renormalisation: The factor from the data to the physical current: a number, the name of a column or of a fitted
            parameter, or a dict of those by letter.
        inelastic: The c.m. energy at which a channel opens that the box lacks. Levels above it get a warning.
        exchange: The mass of the lightest particle that the two hadrons can exchange, such as the pion's for two
            nucleons. The exchange makes a cut below threshold, where the quantization condition fails.
        constants: Numbers that a model can read beside the columns, such as {"a": 0.05}; see `Analysis`.
        q2: Whether a level's column holds q*² of the first channel.
        dispersion: With "lattice", everything is in lattice units, and q* follows from cosh E* = cosh E − 2 Σ
            sin²(P_i/2) and cosh E_n = cosh m_n + 2 sin²(q*/2).
        shifts: Whether a level's column holds its energy less that of a free level: by default the one of the same
            number in its irrep, counted from 0 as `free_levels` lists them, each as often as its multiplicity. Every
            sample adds the free energy of its own masses and L. With `box_frame`, both energies are in that frame.
        shift_from: From a level's column to another free level. That is a number, or the squared momenta of particles
            1 and 2 in units of 2π/L, such as (1, 0); with several channels, such as ("piSigma", 1, 0).

    Example::

        >>> print(*fitting.Ensemble(box, samples, window=(2.0, 3.0)).levels)
        000/T1u/0 001/E/0
    """

    box: Box
    samples: Samples
    _: KW_ONLY
    current: CurrentOf | None = None
    box_frame: bool = False
    name: str = ""
    masses: Sequence[Sequence[str | None]] | None = None
    anisotropy: str | None = None
    irreps: Sequence[str] | None = None
    window: Sequence[float] | None = None
    pins: Mapping[str, float] = field(default_factory=dict)
    particles: Mapping[str, Factor] = field(default_factory=dict)
    renormalisation: Factor | Mapping[str, Factor] = 1.0
    inelastic: float | None = None
    exchange: float | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    q2: bool = False
    dispersion: str = "continuum"
    shifts: bool = False
    shift_from: Mapping[str, Reference] | None = None

    def __post_init__(self) -> None:
        volume, _ = unpack_all(self.box)
        if not isinstance(self.samples, Samples):
            raise TypeError(f"samples = {self.samples!r}: give Samples, or read them with jaxff.io.read_samples")
        object.__setattr__(self, "constants", checked_constants(self.constants))
        if twice := [name for name in self.constants if name in self.samples.names]:
            raise ValueError(f"{twice[0]!r} is both a constant and a column: keep one")
        self._check_arguments()
        # Fits trace the masses, so the tables must have room for those of every sample from the start.
        for_all_samples = self.box.replace(L=self.sizes, masses=self.mass_samples.transpose(1, 2, 0))
        object.__setattr__(self, "box", with_tables_of(self.box, for_all_samples))
        for level, e in self._energies.items():
            energies(volume.designs[0], f"a sample of {level}", e)
            if channel_of(level.tower, self._columns.channel_names) and self.q2:
                raise ValueError(f"q2 means q*² of the first channel, and {level} is of another: give energies")
        if absent := [level for level in self.pinned if level not in map(same_level, self.levels)]:
            raise ValueError(f"{absent[0]} is pinned, but is none of the levels {', '.join(map(str, self.levels))}")

    def _check_arguments(self) -> None:
        self._given.check(len(self.box.channels), self.anisotropy is not None)
        check_one_positive("inelastic", self.inelastic, "energy")
        check_one_positive("exchange", self.exchange, "mass")
        check_by_name("pins", self.pins, '{"002/E/0": 0.31}')
        if self.particles is not None:
            check_by_name("particles", self.particles, '{"pi": 0.14}')
        check_factors("the mass", self.particles)
        check_factors("renormalisation", self.renormalisation)
        if self.masses is not None:
            check_mass_columns(self.masses, len(self.box.channels))

    def _column(self, name: str | None, otherwise: Number) -> np.ndarray:
        return np.full(len(self.samples) + 1, float(otherwise)) if name is None else self.samples[name]

    @cached_property
    def leaves(self) -> dict[str, np.ndarray]:
        """The columns "L", "m1" and "m2".

        :meta private:
        """
        leaves: dict[str, np.ndarray] = {
            name: self.samples[name] for name in ("L", "m1", "m2") if name in self.samples.names
        }
        first = self.box.channels[0]
        return {"m2": leaves["m1"]} | leaves if "m1" in leaves and first.m1 == first.m2 else leaves

    @cached_property
    def sizes(self) -> np.ndarray:
        """L (rows,)."""
        if self.anisotropy is None:
            return self._column("L" if "L" in self.leaves else None, self.box.L)
        if not isinstance(self.anisotropy, str) or "L" in self.leaves:
            raise ValueError(
                f"anisotropy = {self.anisotropy!r}: build the Box with L = ξ × sites, and name a column here only "
                'if ξ varies by sample and there is no column "L"'
            )
        return float(self.box.L) * self.samples[self.anisotropy] / self.samples[self.anisotropy][0]

    @cached_property
    def mass_samples(self) -> np.ndarray:
        """(rows, channels, 2)."""
        channels = self.box.channels
        if self.masses is None:
            if len(channels) > 1 and {"m1", "m2"} & set(self.leaves):
                raise ValueError('with several channels, columns "m1" and "m2" are ambiguous: give masses=[...]')
            pairs = [[self.leaves.get(n, self._column(None, getattr(c, n))) for n in ("m1", "m2")] for c in channels]
        else:
            pairs = [
                [self._column(first, channel.m1), self._column(second, channel.m2)]
                for channel, (first, second) in zip(channels, self.masses, strict=True)
            ]
        return np.transpose(pairs, (2, 0, 1))

    @cached_property
    def box_varies(self) -> bool:
        """Whether L or a mass differs between samples."""
        return bool(np.ptp(self.sizes) or np.ptp(self.mass_samples, axis=0).any())

    @cached_property
    def central_box(self) -> Box:
        """The box with the central L and masses."""
        return self.box.replace(L=self.sizes[0], masses=self.mass_samples[0].tolist())

    @cached_property
    def _rows(self) -> np.ndarray:
        """(rows, columns and constants), in the order of `Columns.names`."""
        return np.c_[self.samples.rows, np.tile(list(self.constants.values()), (len(self.samples.rows), 1))]

    @property
    def _central_columns(self) -> dict[str, Number]:
        return dict(zip(self._columns.names, self._rows[0], strict=True))

    @property
    def _given(self) -> Given:
        return Given(self.box_frame, self.q2, self.dispersion, self.shifts, self.shift_from)

    @cached_property
    def _energies(self) -> dict[Level, np.ndarray]:
        boxes = Boxes(self.sizes, self.box.channels, self.mass_samples)
        return chosen_levels(self.samples, self._given, boxes, self.irreps, self.window)

    @cached_property
    def levels(self) -> list[Level]:
        """The measured levels."""
        return list(self._energies)

    @cached_property
    def energies(self) -> np.ndarray:
        """E* (rows, levels)."""
        return np.stack(list(self._energies.values()), axis=1)

    @cached_property
    def _measured(self) -> list[Label]:
        """All labels, less the matrix elements of levels that `irreps` and `window` leave out."""
        labels = [parse_label(name) for name in self.samples.names if "/" in name]
        # An element whose level is no column at all stays in, so that it is refused by name and not dropped.
        every = {same_level(label) for label in labels if isinstance(label, Level)}
        left_out = every - set(map(same_level, self.levels))
        return [label for label in labels if not left_out & set(map(same_level, levels_of(label)))]

    @cached_property
    def elements(self) -> list[Element]:
        """The 2 → 2 matrix elements."""
        return [label for label in self._measured if isinstance(label, Element)]

    @cached_property
    def produced(self) -> list[Produced]:
        """The 0 → 2 and 1 → 2 matrix elements."""
        return [label for label in self._measured if isinstance(label, Produced)]

    def mass_of(self, particle: str, row: Array) -> Number:
        """Of an initial particle, in the sample with these columns.

        :meta private:
        """
        return self._columns.mass(particle, self.particles.get(particle, particle), row)

    def renormalisation_of(self, current: str) -> Factor:
        """The number, column or parameter for the current of this letter.

        :meta private:
        """
        given = self.renormalisation
        if isinstance(given, Mapping):
            present = {label.current for label in self._measured if not isinstance(label, Level)}
            if unknown := [name for name in given if str(name).upper() not in present]:
                raise ValueError(
                    f"renormalisation has {unknown[0]!r}, but the currents are {', '.join(sorted(present))}"
                )
            given = {str(name).upper(): z for name, z in given.items()}.get(current, 1.0)
        if isinstance(given, str):
            return given
        z = float(numbers("renormalisation", given))
        refuse("renormalisation", z, z == 0, "leaves no current: give a factor that is not 0")
        return z

    def renormalisation_in(self, current: str, row: Array, parameters: Mapping[str, Number]) -> Number:
        """Its value in the sample with these columns, at these parameters.

        :meta private:
        """
        return self._columns.renormalisation(current, self.renormalisation_of(current), row, parameters)

    @cached_property
    def pinned(self) -> dict[Level, float]:
        """`pins`, by level.

        :meta private:
        """
        found = {}
        for name, e in self.pins.items():
            if not isinstance(level := parse_label(name), Level) or numbers(f"the pin of {name}", e).ndim:
                raise ValueError(f"pins has {name!r} = {e!r}: give a level, and the energy of the model's level")
            found[same_level(level)] = float(positive(f"the pin of {name}", e))
        return found

    @property
    def warnings(self) -> list[str]:
        """Of what lies outside the range of the formalism: a small box, and levels below a cut or above `inelastic`."""
        channels = self.central_box.channels
        found = small_volume(channels, self.sizes[0], self.exchange)
        for number in dict.fromkeys(channel_of(level.tower, self._columns.channel_names) for level in self.levels):
            levels = [level for level in self.levels if channel_of(level.tower, self._columns.channel_names) == number]
            own = channels if number is None else channels[number : number + 1]
            energies = {str(level): self._energies[level][0] for level in levels}
            found += [f"{text}: leave them out (window=, --window)" for text in below_cut(own, energies, self.exchange)]
        above = above_inelastic({str(level): e[0] for level, e in self._energies.items()}, self.inelastic)
        return found + [f"{text}: leave them out (window=, --window), or add the channel" for text in above]

    @property
    def notes(self) -> list[str]:
        """Of levels at which four particles can be made, unless the `inelastic` threshold has been stated."""
        threshold = pair_threshold(self.central_box.channels, self.exchange)
        above = int(np.sum(self.energies[0] > threshold))
        if self.inelastic is not None or not above:
            return []
        return [
            f"{above} of the levels {'lie' if above > 1 else 'lies'} above E* = {threshold:.6g}, where two more of the "
            "lightest particles can be made. The formalism takes those states to be uncoupled"
        ]

    def column_of(self, level: Level) -> int:
        """Where the energy of a state is found: under its own label, or that of another orientation.

        :meta private:
        """
        return self._columns.column_of(level)

    @cached_property
    def _columns(self) -> Columns:
        names = (*self.samples.names, *self.constants)
        species, channel_names = zip(*((own.species, own.name) for own in self.box.channels), strict=True)
        return Columns(names, tuple(self.levels), species, channel_names)


def sampled_leaves(ensemble: Ensemble, rows: int) -> list[Leaves]:
    """Each channel's leaves in the first `rows` samples, with a leading axis over those."""
    masses = ensemble.mass_samples[:rows].transpose(1, 2, 0)
    return [
        Leaves(ensemble.sizes[:rows], m1, m2, np.tile(box.limits, (rows, 1, 1)), np.full(rows, box.xi))
        for box, (m1, m2) in zip(unpack_all(ensemble.box)[1], masses, strict=True)
    ]


def samples_of(ensemble: Ensemble) -> Sample:
    return Sample(ensemble.energies, ensemble._rows, ensemble.sizes, ensemble.mass_samples)


def prefix_of(ensembles: Sequence[Ensemble], n: int) -> str:
    """Of the labels of one ensemble's data."""
    name = ensembles[n].name or (f"ensemble {n}" if len(ensembles) > 1 else "")
    return f"{name}: " if name else ""


def named_columns(ensemble: Ensemble) -> dict[str, np.ndarray]:
    """What a model can read, each (rows,): the constants, and the columns that are no levels or elements."""
    return {
        name: column for name, column in zip(ensemble._columns.names, ensemble._rows.T, strict=True) if "/" not in name
    }


def at_constants(ensemble: Ensemble, constants: Mapping[str, float] | None) -> Ensemble:
    """With other values for some constants or columns. If one of those is a mass, the box follows."""
    if not (changed := checked_constants({} if constants is None else constants)):
        return ensemble
    known = named_columns(ensemble)
    if unknown := [name for name in changed if name not in known]:
        raise ValueError(f"{unknown[0]!r} is no constant or column of the ensemble, which has: {', '.join(known)}")
    columns = {name: np.full(len(known[name]), x) for name, x in changed.items() if name not in ensemble.constants}
    own = {name: changed.get(name, value) for name, value in ensemble.constants.items()}
    return replace(ensemble, samples=ensemble.samples.assign(columns), constants=own)


def with_range(ensemble: Ensemble, low: float, high: float) -> Ensemble:
    """In a box whose range holds these energies too."""
    box = ensemble.box
    if box.e_min <= low and high <= box.e_max:
        return ensemble
    return replace(ensemble, box=rebuilt(box, e_min=min(low, box.e_min), e_max=max(high, box.e_max)))
