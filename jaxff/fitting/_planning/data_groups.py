"""The groups into which the data of a forecast fall, such as those of one volume or of one frame."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Label, LabelMomentum, Level, Produced, levels_of, standard_name
from jaxff._data.shape import Shape
from jaxff._geometry.momenta import WithTwist, momentum_label
from jaxff.fitting._results.ensembles import size_in_words
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._wording import some

GROUPINGS = ("ensemble", "volume", "frame", "frames", "twist", "irrep", "kind", "component", "datum")
PRIORS = "priors"


def _twist_of(d: LabelMomentum, shape: Shape) -> str:
    name, angles = shape._twist_of(d)
    return f"twist = {name or ('unnamed' if angles.turns.any() else 'none')}"


def _of_label(label: Label, shape: Shape) -> dict[str, list[str]]:
    """The groups that a level or an element belongs to, for each grouping."""
    towers = [shape.same_tower(level.tower) for level in levels_of(label)]
    groups = {"frame": [momentum_label(tower.d) for tower in towers], "irrep": list(map(str, towers))}
    groups["twist"] = [_twist_of(tower.d, shape) for tower in towers]
    if isinstance(label, Produced) and isinstance(label.d_i, WithTwist):
        groups["twist"].append(_twist_of(label.d_i, shape))
    if isinstance(label, Level):
        return groups | {"kind": ["levels"]}
    if isinstance(label, Element):
        kind, start = "2 -> 2", momentum_label(label.initial.d)
    elif label.particle is None:
        kind, start = "0 -> 2", "vac"
    else:
        kind, start = "1 -> 2", f"{label.particle}@{momentum_label(label.d_i)}"
    pair = f"{momentum_label(label.final.d)} <- {start}"
    component = label.current + "".join(map(str, label.component))
    return groups | {"kind": [kind], "frames": [pair], "component": [component]}


def _of_columns(ensemble: Ensemble, number: int) -> dict[str, list[dict[str, list[str]]]]:
    """The groups of each of an ensemble's data, by its heading. A combination is in those of all its terms."""
    of_box = {"ensemble": [ensemble.name or f"ensemble {number}"], "volume": [size_in_words(ensemble)]}
    of_label = partial(_of_label, shape=ensemble._shape)
    of_levels = {str(level): [of_box, of_label(level)] for level in ensemble.levels}
    return of_levels | {column.name: [of_box, *map(of_label, column.terms)] for column in ensemble._measurements}


class DataGroups(NamedTuple):
    """For each grouping and each of its groups, which data belong to it. An element belongs to those of both states."""

    labels: tuple[str, ...]
    headings: tuple[str, ...]  # the labels without the names of their ensembles
    masks: dict[str, dict[str, np.ndarray]]  # each of the shape (data,)

    @classmethod
    def of(cls, objective: Objective, ensembles: Sequence[Ensemble]) -> "DataGroups":
        count = len(objective.labels)
        masks: dict[str, dict[str, np.ndarray]] = {by: defaultdict(lambda: np.zeros(count, bool)) for by in GROUPINGS}
        headings: list[str] = []
        for term, source, _, span in objective.entries:
            is_prior = source == len(ensembles)
            of_columns = {} if is_prior else _of_columns(ensembles[source], source)
            for n, heading in enumerate(term.names, span.start):
                masks["datum"][objective.labels[n]][n] = True
                for groups in [{"kind": [PRIORS]}] if is_prior else of_columns[heading]:
                    for by, names in groups.items():
                        for name in names:
                            masks[by][name][n] = True
            headings += term.names
        if not any(ensemble._shape.twists for ensemble in ensembles):
            masks["twist"].clear()
        return cls(tuple(objective.labels), tuple(headings), {by: dict(groups) for by, groups in masks.items()})

    @property
    def is_prior(self) -> np.ndarray:
        return self.masks["kind"].get(PRIORS, np.zeros(len(self.labels), bool))

    def _found(self, name: str) -> list[tuple[str, str]]:
        """The grouping and the group that a name means. A bare heading means that column of every ensemble."""
        if not isinstance(name, str):
            raise TypeError(f"{name!r} names no data: give a label or the name of a group, as a string")
        for spelling in (name, re.sub(r"\s*(=|<-|->)\s*", r" \1 ", name)):
            for by in reversed(GROUPINGS):
                if spelling in self.masks[by]:
                    return [(by, spelling)]
        heading = standard_name(name)
        if heading in self.headings:
            return [
                ("datum", label) for label, other in zip(self.labels, self.headings, strict=True) if other == heading
            ]
        choices = [group for by in GROUPINGS[:-1] for group in self.masks[by]]
        raise ValueError(
            f"{name!r} is no datum and no group: give one of the labels, or choose from {some(choices, 40)}"
        )

    def _in_any(self, groups: Iterable[tuple[str, str]]) -> np.ndarray:
        return np.any([np.zeros(len(self.labels), bool), *(self.masks[by][group] for by, group in groups)], axis=0)

    def named(self, names: Iterable[str]) -> np.ndarray:
        """Which data belong to any of these groups."""
        return self._in_any(group for name in names for group in self._found(name))

    def beside(self, names: Iterable[str]) -> np.ndarray:
        """Which data belong to another group than these, in a grouping that one of these is of. Priors never do."""
        found = {group for name in names for group in self._found(name)}
        of_groupings = {(by, group) for by, _ in found for group in self.masks[by]}
        return self._in_any(of_groupings - found) & ~self.is_prior
