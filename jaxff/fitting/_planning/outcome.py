"""`Forecast`, the outcome of `forecast`: its errors, its rankings, its other designs, and its printout."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxff._data.units import Spacing, factor_to
from jaxff._runtime.checks import positive
from jaxff._version import __version__
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._planning.data_groups import GROUPINGS, DataGroups
from jaxff.fitting._planning.design import LinearisedFit
from jaxff.fitting._planning.quantities import Quantities
from jaxff.fitting._wording import some

FORMAT_VERSION = 1  # of the JSON
_ROWS = 8  # the most groups of one grouping that are printed
_PRINTED = ("volume", "ensemble", "frame", "frames", "twist", "kind", "component", "datum")
Groups = str | Mapping[str, str | Sequence[str]]


class Cost(NamedTuple):
    """What it would cost to leave out a datum or a group."""

    name: str
    data: int  # how many data that are
    error: float  # the error without them
    ratio: float  # that error over the present one
    reason: str  # why the error is infinite, if it is


class _Numbers(NamedTuple):
    """Real numbers that depend on the parameters."""

    names: list[str]
    values: np.ndarray
    gradients: np.ndarray  # (numbers, free parameters)
    moduli: np.ndarray  # of the complex numbers that they are parts of


def _flat(names: Sequence[str | Sequence[str]]) -> list[str]:
    """Names that are given one by one, or in lists."""
    return [name for entry in names for name in (entry if isinstance(entry, list | tuple | set) else [entry])]  # type: ignore[misc]


def _percent(error: float, value: float) -> str:
    """An error as a fraction of its value, or nothing if that has no meaning."""
    return f"{100 * error / abs(value):.3g} %" if value and 0 < error < math.inf else ""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` gives. It prints as a table of the errors, and of what leaving out each group would cost.

    Its methods make other designs from this one by linear algebra alone, in milliseconds. They take the names of data
    and of groups that `ranking` gives. A bare heading means that column of every ensemble.

    Attributes:
        warnings: What to look into before quoting the forecast.

    Example::

        >>> planned = fitting.forecast(analysis, lambda p: p["coupling"])
        >>> print(f"{planned.error:.3f} {planned.without('001').error:.3f} {planned.scaled(0.5).error:.3f}")
        0.075 0.091 0.037
    """

    warnings: tuple[str, ...]
    _design: LinearisedFit
    _groups: DataGroups
    _quantities: Quantities
    _start: Mapping[str, float]  # of all parameters
    _ranked: int = 0  # the place among `_numbers` of the one that the data are ranked for
    _spacing: Spacing | None = None  # that of the analysis, if the quantities are those of a report

    @cached_property
    def _numbers(self) -> _Numbers:
        """The real parts of the quantities, then the free parameters, and then the imaginary parts."""
        names, values, gradients, *_ = self._quantities
        free = self._design.names
        start = np.array([self._start[name] for name in free])
        return _Numbers(
            names=[*names, *free, *(f"im({name})" for name in names)],
            values=np.r_[values.real, start, values.imag],
            gradients=np.r_[gradients.real, np.eye(len(free)), gradients.imag],
            moduli=np.abs(np.r_[values, 0 * start, values]),
        )

    @cached_property
    def _errors(self) -> tuple[np.ndarray, list[str]]:
        """The error of each of `_numbers`, and the reason if it is infinite."""
        return self._design.errors_of(self._numbers.gradients, self._numbers.moduli)

    @property
    def _of_quantities(self) -> tuple[np.ndarray, list[str]]:
        """`_errors` of the quantities, with those of the two parts joined in one complex number."""
        errors, reasons = self._errors
        count = len(self._quantities.names)
        imaginary = len(errors) - count
        joined = np.array(list(map(complex, errors[:count], errors[imaginary:])), complex)
        return joined, [first or second for first, second in zip(reasons[:count], reasons[imaginary:], strict=True)]

    @property
    def value(self) -> Parameters:
        """What the function returns at the start."""
        return self._quantities.as_tree(self._quantities.values)

    @property
    def error(self) -> Parameters:
        """The errors, in the form of `value`. A complex one holds those of the real and of the imaginary part."""
        return self._quantities.as_tree(self._of_quantities[0])

    @property
    def undetermined(self) -> dict[str, str]:
        """The reason for each infinite error, by the name of the quantity."""
        return {
            name: reason for name, reason in zip(self._quantities.names, self._of_quantities[1], strict=True) if reason
        }

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The start of each parameter, with the error that a fit would give it."""
        of_free = dict(zip(self._design.names, self._errors[0][len(self._quantities.names) :].tolist(), strict=False))
        return {name: Estimate(value, of_free.get(name, 0.0)) for name, value in self._start.items()}

    @property
    def labels(self) -> list[str]:
        """The names of the design's data, with the priors last."""
        return [label for label, is_kept in zip(self._groups.labels, self._design.is_kept, strict=True) if is_kept]

    @property
    def target(self) -> tuple[str, Estimate]:
        """The name and the estimate of the real number that the data are ranked for. That is at first the first one."""
        n = self._ranked
        return self._numbers.names[n], Estimate(float(self._numbers.values[n]), float(self._errors[0][n]))

    def ranked_for(self, name: str) -> "Forecast":
        """The same forecast, whose data are ranked for another number.

        Args:
            name: A quantity or a free parameter, as it is printed. A complex one means its real part, or with im(…)
                around it its imaginary part.
        """
        if name not in self._numbers.names:
            choices = dict.fromkeys([*self._quantities.names, *self._design.names])
            raise ValueError(f"{name!r} is no quantity and no free parameter: choose from {some(choices, 20)}")
        return replace(self, _ranked=self._numbers.names.index(name))

    def ranking(self, by: Groups = "datum") -> list[Cost]:
        """What leaving out each datum or each group would cost the `target`, with the dearest first.

        Args:
            by: "datum", "ensemble", "volume", "frame", "frames" (the pair of an element), "twist", "irrep", "kind"
                or "component". Or a dict from the names of your own groups to lists of data and groups.

        Returns:
            For each, its `name`, the number of its `data`, the `error` without them, the `ratio` of that to the present
            error, and the `reason` if it is infinite.
        """
        if isinstance(by, Mapping):
            masks = {str(name): self._groups.named(_flat([members])) for name, members in by.items()}
        elif by in GROUPINGS:
            masks = self._groups.masks[by]
        else:
            raise ValueError(f"by = {by!r}: choose from {', '.join(GROUPINGS)}, or give a dict of your own groups")
        chosen = slice(self._ranked, self._ranked + 1)
        present = self.target[1].error
        costs = []
        for name, mask in masks.items():
            if count := int(np.sum(mask & self._design.is_kept)):
                errors, reasons = self._design.errors_of(
                    self._numbers.gradients[chosen], self._numbers.moduli[chosen], mask
                )
                error = float(errors[0])
                # An error that is 0 or infinite stays so.
                costs.append(Cost(name, count, error, error / present if 0 < present < math.inf else 1.0, reasons[0]))
        return sorted(costs, key=lambda cost: -cost.ratio)

    def _leaving_out(self, mask: np.ndarray) -> "Forecast":
        return replace(self, _design=replace(self._design, is_kept=self._design.is_kept & ~mask))

    def without(self, *names: str | Sequence[str]) -> "Forecast":
        """The design without some data. A frame takes with it every element that starts or ends in it.

        Args:
            names: Of data or of groups, such as "L = 6", "011" or "J3"; or lists of those.
        """
        return self._leaving_out(self._groups.named(_flat(names)))

    def only(self, *names: str | Sequence[str]) -> "Forecast":
        """The design without the other groups of the same groupings. The priors stay.

        So only("L = 6", "000", "001") leaves out all other volumes and all other frames, and only("J0") all other
        components, but no level.

        Args:
            names: Of data or of groups; or lists of those.
        """
        return self._leaving_out(self._groups.beside(_flat(names)))

    def _with_errors(self, errors: np.ndarray) -> "Forecast":
        design = self._design
        return replace(self, _design=replace(design, errors=errors, white=design.white * (design.errors / errors)))

    def _by_name(self, what: str, given: Mapping[str, float], others: np.ndarray) -> np.ndarray:
        """A number for each datum: that of the last name that covers it, or else its entry of `others`."""
        if not isinstance(given, Mapping):
            raise TypeError(f'{what} = {given!r}: give a dict by the names of data or groups, such as {{"J0": 0.5}}')
        for name, number in given.items():
            others = np.where(self._groups.named([name]), float(positive(f"{what}[{name!r}]", number)), others)
        return others

    def with_errors(self, errors: Mapping[str, float]) -> "Forecast":
        """The design with other errors, and the same correlations.

        Args:
            errors: The absolute error of each datum in a group, by the name of the datum or the group.
        """
        return self._with_errors(self._by_name("errors", errors, self._design.errors))

    def scaled(self, factors: float | Mapping[str, float]) -> "Forecast":
        """The design with its errors multiplied, and the same correlations. Four times the statistics is a factor 0.5.

        Args:
            factors: By the name of a datum or a group, or one number for all but the priors.
        """
        if isinstance(factors, Mapping):
            each = self._by_name("factors", factors, np.ones(len(self._design.errors)))
        else:
            each = np.where(self._groups.is_prior, 1.0, float(positive("factors", factors)))
        return self._with_errors(each * self._design.errors)

    def _telling_groupings(self) -> list[str]:
        """The groupings that have several groups, less those that split the data as an earlier one does."""
        by_split: dict[frozenset[bytes], str] = {}
        for by in _PRINTED:
            kept = [mask & self._design.is_kept for mask in self._groups.masks[by].values()]
            by_split.setdefault(frozenset(mask.tobytes() for mask in kept if mask.any()), by)
        return [by for split, by in by_split.items() if len(split) > 1]

    def _estimates(self) -> dict[str, Estimate]:
        pairs = zip(self._quantities.values.tolist(), self._of_quantities[0].tolist(), strict=True)
        estimates = [Estimate(value, error) for value, error in pairs]
        real = [Estimate(x.value.real, x.error.real) if x._is_real else x for x in estimates]
        return dict(zip(self._quantities.names, real, strict=True))

    def _printed_unit(self, name: str) -> tuple[float, str]:
        """The factor from lattice units to the unit in which a quantity is printed, and that unit."""
        unit = (self._quantities.units or {}).get(name)
        return (factor_to(unit, self._spacing), str(unit)) if unit and self._spacing else (1.0, "")

    def _printed_estimates(self) -> dict[str, Estimate]:
        """The quantities in GeV and fm if there is a spacing, whose own error no design changes and is left out."""
        printed = {}
        for name, (value, error) in self._estimates().items():
            factor, unit = self._printed_unit(name)
            # An infinite error in one part must not turn the other into NaN.
            error = complex(error.real * factor, error.imag * factor) if np.iscomplexobj(error) else error * factor
            printed[name] = Estimate(value * factor, error)
            printed[name].unit = unit
        return printed

    def _lines_of_errors(self) -> list[str]:
        reasons = self._errors[1][len(self._quantities.names) :]
        of_parameters = dict.fromkeys(self._start, "fixed") | dict(zip(self._design.names, reasons, strict=False))
        rows = [(name, x, self.undetermined.get(name, "")) for name, x in self._printed_estimates().items()]
        rows += [(name, x, of_parameters[name]) for name, x in self.parameters.items()]
        name_width = max(len(name) for name, _, _ in rows)
        texts = [f"{x} {x.unit}".strip() for _, x, _ in rows]
        width = max(map(len, texts))
        lines = [
            f"{name:<{name_width}}  {text:<{width}}  {remark or _percent(x.error.real, x.value.real)}".rstrip()
            for (name, x, remark), text in zip(rows, texts, strict=True)
        ]
        count = len(self._quantities.names)
        return [*lines[:count], "", *lines[count:]] if count else lines

    def _lines_of_costs(self) -> list[str]:
        name, estimate = self.target
        if not 0 < estimate.error < math.inf:
            return []
        rankings = {by: self.ranking(by) for by in self._telling_groupings()}
        width = max([16, *(len(cost.name) + 2 for costs in rankings.values() for cost in costs[:_ROWS])])
        count = len(self._quantities.names)
        is_parameter = count <= self._ranked < count + len(self._design.names)
        of_quantity = name if self._ranked < count else name.removeprefix("im(").removesuffix(")")
        factor, unit = (1.0, "") if is_parameter else self._printed_unit(of_quantity)
        lines = ["", f"the error of {name}{f' in {unit}' if unit else ''} if data are left out"]
        for by, costs in rankings.items():
            lines.append(f"{'by ' + by:<{width}}  data      error   ratio")
            for cost in costs[:_ROWS]:
                numbers = f"{cost.data:>4}  {cost.error * factor:>9.3g}  {cost.ratio:>6.2f}"
                lines.append(f"{'  ' + cost.name:<{width}}  {numbers}  {cost.reason}".rstrip())
            if len(costs) > _ROWS:
                lines.append(f"  and {len(costs) - _ROWS} that cost less")
        return lines

    def __repr__(self) -> str:
        title = f"forecast from {len(self.labels)} data, to first order around the start"
        if self._spacing:
            title += f"\nGeV and fm are for a = {self._spacing.value:g} fm and leave out its error. "
            title += "Parameters stay in lattice units"
        warnings = [f"warning: {message}" for message in self.warnings]
        return "\n".join([title, *warnings, "", *self._lines_of_errors(), *self._lines_of_costs()])

    def _as_json(self) -> dict[str, object]:
        design = self._design
        physical = {name: x._asdict() | {"unit": x.unit} for name, x in self._printed_estimates().items()}
        return {
            "format": "jaxff forecast",
            "format_version": FORMAT_VERSION,
            "jaxff_version": __version__,
            "quantities": {name: estimate._asdict() for name, estimate in self._estimates().items()},
            "physical": physical if self._spacing else None,
            "undetermined": self.undetermined,
            "parameters": {name: estimate._asdict() for name, estimate in self.parameters.items()},
            "fixed": [name for name in self._start if name not in design.names],
            "data": [{"label": x, "error": y} for x, y in zip(self.labels, design.errors[design.is_kept], strict=True)],
            "ranked_for": self.target[0],
            "ranking": {by: [cost._asdict() for cost in self.ranking(by)] for by in GROUPINGS},
            "inflated": design.is_inflated,
            "warnings": self.warnings,
        }
