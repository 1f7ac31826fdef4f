"""What a report says of the limits of its form factors and of its data."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxff._form_factors.held import Held
from jaxff.fitting._results.names import names_of_moments


class Caveats(NamedTuple):
    """What the errors of a pole's form factors leave out, since the fit's A lacks terms, and any warnings."""

    held_at_zero: dict[str, list[str]]  # for each printed quantity, the terms of A that it depends on and lacks
    held_constant: dict[str, list[str]]  # for each radius, the terms that A has, but without their slope in Q²
    warnings: list[str]

    @classmethod
    def of_terms(cls, held: Mapping[str, Held], quantities: Mapping[str, object], suffix: str) -> "Caveats":
        """The caveats of the form factors in `held`, under the names that their moments have among `quantities`."""
        held_at_zero = {}
        held_constant = {}
        for name, terms in held.items():
            value, radius, slope = names_of_moments(name + suffix)
            if radius not in quantities:
                radius = slope
            if terms.in_value:
                held_at_zero[value] = terms.in_value
            if terms.in_radius:
                held_at_zero[radius] = terms.in_radius
            if terms.constant:
                held_constant[radius] = terms.constant
        return cls(held_at_zero, held_constant, [])

    @classmethod
    def joined(cls, of_currents: list["Caveats"]) -> "Caveats":
        """The caveats of several currents and sources as one."""
        total = cls({}, {}, [])
        for caveats in of_currents:
            total.held_at_zero.update(caveats.held_at_zero)
            total.held_constant.update(caveats.held_constant)
            total.warnings.extend(caveats.warnings)
        return total

    def lines(self, printed: Mapping[str, object]) -> Iterator[str]:
        """The notes of a report, for the quantities that it has `printed`."""
        headings = (
            (self.held_at_zero, "these depend on terms of A that were held at 0, which their errors leave out"),
            (self.held_constant, "these depend on the slopes in Q^2 of terms that were taken as constant"),
        )
        for terms, heading in headings:
            if listed := [name for name in printed if name in terms]:
                yield f"note: {heading}"
                width = max(map(len, listed))
                yield from (f"  {name:<{width}}  {', '.join(terms[name])}" for name in listed)
        yield from (f"warning: {message}" for message in self.warnings)
