"""One box with its data."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxff._checks import Momentum
from jaxff._finite_volume.box import Box, energies, unpack
from jaxff._geometry.cubic import orientation
from jaxff._labels import Element, Level, parse_label
from jaxff._transitions.currents import Current
from jaxff.fitting._samples import Samples


def standard(d: Momentum) -> Momentum:
    """The orientation that stands for all that have the same spectrum."""
    x, y, z = np.abs(orientation(d)[1]).tolist()
    return x, y, z


@dataclass(frozen=True)
class Ensemble:
    """A box and the samples measured in it. Different ensembles are statistically independent.

    A column "001/A1/0" holds a level (d/irrep/level), as a c.m. energy or, with `box_frame`, in the frame of the box.
    A column "001/E/0/1<J2>000/T1u/0/2" holds a matrix element (final, Lorentz indices, initial; the fourth field
    of a state is its row), between levels that are columns too. Columns "L", "m1" and "m2" make the box vary by
    sample; with equal masses, "m1" alone sets both. `current` is a Current, or a function that builds one from a
    dict of one sample's columns.
    """

    box: Box
    samples: Samples
    _: KW_ONLY
    current: Current | Callable[[Mapping[str, Any]], Current] | None = None
    box_frame: bool = False
    name: str = ""

    def __post_init__(self) -> None:
        design = unpack(self.box)[0]
        if not isinstance(self.samples, Samples):
            raise TypeError(f"samples = {self.samples!r}: give Samples, or read them with jaxff.io.read_samples")
        if not self.levels:
            raise ValueError(f"no column is a level, headed as in 001/A1/0: found {', '.join(self.samples.names)}")
        self.box.replace(**self.leaves)
        for level, column in zip(self.levels, self.energies.T, strict=True):
            energies(design, f"a sample of {level}", column)

    @cached_property
    def _labels(self) -> list[Level | Element]:
        return [parse_label(name) for name in self.samples.names if "/" in name]

    @cached_property
    def levels(self) -> list[Level]:
        return [label for label in self._labels if isinstance(label, Level)]

    @cached_property
    def elements(self) -> list[Element]:
        return [label for label in self._labels if isinstance(label, Element)]

    @cached_property
    def leaves(self) -> dict[str, np.ndarray]:
        """Those of L, m1 and m2 that vary by sample."""
        leaves: dict[str, np.ndarray] = {
            name: self.samples[name] for name in ("L", "m1", "m2") if name in self.samples.names
        }
        return {"m2": leaves["m1"]} | leaves if "m1" in leaves and self.box.m1 == self.box.m2 else leaves

    @cached_property
    def energies(self) -> np.ndarray:
        """E* (rows, levels)."""
        e = np.stack([self.samples[str(level)] for level in self.levels], axis=1)
        if not self.box_frame:
            return e
        unit = 2 * np.pi / np.reshape(self.leaves.get("L", self.box.L), (-1, 1))
        return np.sqrt((e**2 - unit**2 * [np.dot(level.d, level.d) for level in self.levels]).clip(0))

    def column_of(self, level: Level) -> int:
        """Where the energy of a state is found: under its own label, or that of another orientation."""
        same = [
            n
            for n, other in enumerate(self.levels)
            if (standard(other.d), *other[1:]) == (standard(level.d), *level[1:])
        ]
        if not same:
            raise ValueError(f"a matrix element needs the energy of {level}, which is no column: add it")
        return self.levels.index(level) if level in self.levels else same[0]
