"""What a report says of the limits of its form factors and of its data."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxff._form_factors.held import Held


class Caveats(NamedTuple):
    held_at_zero: dict[str, list[str]]  # for each printed quantity, the terms of A that it depends on and lacks
    held_constant: dict[str, list[str]]  # those that it has, but without their slope in Q²
    warnings: list[str]

    @classmethod
    def of_terms(cls, held: Mapping[str, Held], quantities: Mapping[str, object], suffix: str) -> "Caveats":
        found = cls({}, {}, [])
        for name, (in_value, in_radius, constant) in held.items():
            value, *radii = names_of_moments(name + suffix)
            radius = next(x for x in radii if x in quantities)
            found.held_at_zero.update({key: terms for key, terms in ((value, in_value), (radius, in_radius)) if terms})
            found.held_constant.update({radius: constant} if constant else {})
        return found

    @classmethod
    def joined(cls, parts: list["Caveats"]) -> "Caveats":
        total = cls({}, {}, [])
        for part in parts:
            total.held_at_zero.update(part.held_at_zero)
            total.held_constant.update(part.held_constant)
            total.warnings.extend(part.warnings)
        return total

    def lines(self, printed: Mapping[str, object], width: int) -> Iterator[str]:
        headings = (
            (self.held_at_zero, "these depend on terms of A that were held at 0, which their errors leave out"),
            (self.held_constant, "these depend on the slopes in Q^2 of terms that were taken as constant"),
        )
        for terms, heading in headings:
            if names := [name for name in printed if name in terms]:
                yield f"  note: {heading}"
                yield from (f"    {name:<{width}} {', '.join(terms[name])}" for name in names)
        yield from (f"  warning: {message}" for message in self.warnings)


def names_of_moments(form_factor: str) -> tuple[str, str, str]:
    """Of its value at Q² = 0, of its radius, and of the slope that stands for the radius if that value is 0."""
    return f"{form_factor}(0)", f"<r^2> {form_factor}", f"-6 {form_factor}'(0)"
