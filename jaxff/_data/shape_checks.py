"""Whether headings have a meaning in an elongated or twisted box, and what to change if they have none."""

from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from jaxff._data.labels import Label, Level, is_by_square, levels_of, momenta_of, parse_label, parse_label_momentum
from jaxff._data.samples import Samples
from jaxff._data.shape import Shape
from jaxff._finite_volume.box import Box
from jaxff._geometry.frames import CUBE, twisted_frame
from jaxff._geometry.little_groups import irrep_name
from jaxff._geometry.momenta import BySquare, Momentum, WithTwist, momentum_label
from jaxff._geometry.twists import ROUNDING, Angles, Twisted

_NEARLY = 0.01  # in radians; an angle so near to a multiple of π, such as 3.14, was most likely meant to be that
_ROUNDED = (
    '. An angle is nearly but not exactly a multiple of π, and so lacks its symmetry: write it as "pi" in a file or a '
    "flag, or as np.pi"
)


def _is_periodic_cube(shape: Shape) -> bool:
    """Whether the states that name no twist are those of a periodic cube."""
    _, twist = shape._twist_of((0, 0, 0))
    return len(set(shape.eta)) == 1 and not twist.turns.any()


def _refuse_square(what: str, text: str, remedy: str = "") -> NoReturn:
    raise ValueError(
        f"{what} {text!r} gives only d², which names a state only in the periodic cube: unequal sides and twists tell "
        f"the directions apart. Give the components{remedy}"
    )


def check_spellings(samples: Samples, shape: Shape) -> None:
    """Refuse what is defined for the periodic cube alone: momenta by d², and the Hadron Spectrum's names of irreps."""
    is_cube = _is_periodic_cube(shape)
    if samples.origin.is_hadspec and not is_cube:
        raise ValueError(
            "the Hadron Spectrum Collaboration's names of irreps are defined for the periodic cube only, and this box "
            'is elongated or twisted: give the columns jaxff\'s names, and drop irreps = "hadspec"'
        )
    for name, written in samples._by_square.items():
        # The direction also matters in an element whose other state is twisted.
        if not is_cube or "~" in name:
            rename = f", as --column {written}={name} or `select` with such a dict does, if that is the direction"
            _refuse_square("the column", written, rename)
    for name in (name for name in samples.names if "/" in name):
        try:
            parse_label(name)
        except ValueError as error:
            if "" in dict(shape.twists) and "is not an irrep" in str(error) and "~" not in name:
                raise ValueError(
                    f"{error}. A heading that names no twist can have only the irreps of a periodic box: name the "
                    "twist, as in 000~theta/A1/0 for that of the keys or flags theta1 and theta2"
                ) from None
            raise


def check_settings(shape: Shape, what: str, texts: Iterable[str]) -> None:
    """Refuse d² outside the periodic cube, in a setting that names levels or irreps, as "PSQ1/A1" does."""
    if _is_periodic_cube(shape):
        return
    for text in texts:
        frame, slash, _ = text.rpartition(":")[2].partition("/")
        if slash and isinstance(parse_label_momentum(frame), BySquare):
            _refuse_square(f"in {what},", text)


def _has_irrep(d: Momentum, twist: Twisted, shape: Shape, irrep: str) -> bool:
    try:
        irrep_name(twisted_frame(d, twist, shape.eta), irrep)
    except ValueError:
        return False
    return True


def _with_exact_pi(twist: Twisted) -> Twisted:
    """The twist, in which each angle that is nearly a multiple of π, other than 0, is exactly that."""

    def exact(angles: Angles) -> np.ndarray:
        multiples = np.pi * np.round(np.divide(angles, np.pi))
        return np.where((multiples != 0) & (np.abs(angles - multiples) < _NEARLY), multiples, angles)

    try:
        return Twisted(theta1=exact(twist.theta1), theta2=exact(twist.theta2))
    except ValueError:  # The channels would no longer have one θ₁ + θ₂.
        return twist


def _advice(shape: Shape, level: Level) -> str:
    """Sentences on why a level's frame lacks its irrep. They are empty if no cause is known."""
    x, y, z = level.d[:3]
    name, twist = shape._twist_of(level.d)
    if not twist.turns.any():
        return ". If the box is no cube, give its sides as eta (--eta)" if shape.eta == CUBE and not name else ""

    exact = _with_exact_pi(twist)
    if _has_irrep((x, y, z), exact, shape, level.irrep):
        return _ROUNDED

    # Twists such as θ₁ = θ₂ = π add a whole unit to the momentum, which people tend to leave out of d.
    total = exact.turns[0].sum(axis=0)
    whole = np.where(np.abs(total - np.round(total)) < ROUNDING, np.round(total), 0).astype(int)
    x, y, z = np.subtract((x, y, z), whole).tolist()
    if not _has_irrep((x, y, z), exact, shape, level.irrep):
        return ""
    heading = level.tower._replace(d=WithTwist(x, y, z, name or "theta")).level(level.number)
    theta2 = (exact.turns[0, 1] - whole) * 2
    angles = ",".join({0: "0", 1: "pi", -1: "-pi"}.get(n, f"{n:.12g}pi") for n in theta2.round(12).tolist())
    return (
        f". The twists add (θ1 + θ2)/2π = {tuple(whole.tolist())} to d. If the heading gives the whole momentum, take "
        f"theta2 = {angles}, which is the same boundary condition; or write d = {momentum_label((x, y, z))}, as in "
        f"{heading}" + (_ROUNDED if exact != twist else "")
    )


def check_label(box: Box, shape: Shape, label: Label) -> None:
    """`Shape.check`, with the likely cause of a missing irrep."""
    is_twisted = any(isinstance(d, WithTwist) for d in momenta_of(label))
    if is_by_square(label) and (is_twisted or not _is_periodic_cube(shape)):
        _refuse_square("the heading that stands for", str(label))
    try:
        shape.check(box, label)
    except ValueError as error:
        if "is not an irrep" in str(error):
            check_irreps(shape, label)
        if "identical particles" in str(error):
            twists = [shape._twist_of(level.d)[1] for level in levels_of(label)]
            if any(twist != _with_exact_pi(twist) for twist in twists):
                raise ValueError(f"{error}{_ROUNDED}") from None
        raise


def check_irreps(shape: Shape, label: Label) -> None:
    """Refuse a heading whose frame lacks its irrep, and give the likely cause. This needs no box."""
    for level in levels_of(label):
        frame = shape.frame(level.d)
        try:
            irrep_name(frame, level.irrep)
        except ValueError as error:
            raise ValueError(f"column {label}: {error}{_advice(shape, level)}") from None
