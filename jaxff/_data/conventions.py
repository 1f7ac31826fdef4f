"""The names that other groups give to the irreps of moving frames."""

import re

from jaxff._data.labels import unwrapped
from jaxff._geometry.frames import frame_of
from jaxff._geometry.little_groups import orientation
from jaxff._geometry.momenta import parse_momentum

CONVENTIONS = ("jaxff", "hadspec")

# The Hadron Spectrum Collaboration's names that differ from ours, by the family of d. Both groups carry their names
# from one reference direction to the others by a rotation, so one entry serves every orientation of d.
# At d = (0, n, n), their B1 transforms as z − y and ours as x. With half-integer spin, E1 holds helicity 1/2 and E3
# helicity 3/2. Our F1 and F2 have equal levels; they call those B1 and B2 at (n, n, n), and elsewhere E for the pair.
_HADSPEC = {
    "00n": {"E1": "G1", "E3": "G2"},
    "0nn": {"B1": "B2", "B2": "B1", "E": "G"},
    "nnn": {"E1": "G", "B1": "F1", "B2": "F2"},
    "0nm": {"A": "A1", "B": "A2", "E": "F1"},
    "nnm": {"A": "A1", "B": "A2", "E": "F1"},
}
# Their programs may put the little group before an irrep, as in D2B1, and its G-parity after it, as in B1M.
_SPELLING = re.compile(r"(?:D[234]|C4nm0|C4nnm)?([ABE][123]?)[_^ ]?(?:plus|minus|[pm+−-])?", re.IGNORECASE)


def checked_convention(irreps: object) -> str:
    """The name of a convention in lower case. Any name that is not among `CONVENTIONS` is refused."""
    if not isinstance(irreps, str) or irreps.strip().lower() not in CONVENTIONS:
        raise ValueError(
            f"irreps = {irreps!r} is no convention for the names of irreps: choose from {', '.join(CONVENTIONS)}. "
            "To fit only some irreps, give them to --irrep, or as a list to the ensemble"
        )
    return irreps.strip().lower()


def _state_from_hadspec(text: str, is_in_element: bool) -> str:
    """Our name for [channel:]d/irrep/level[/row]. Any other text, such as "vac" or "pi@011", stays."""
    frame, *rest = text.split("/")
    if len(rest) < 2:
        return text
    spelling = _SPELLING.fullmatch(rest[0].strip())
    if not spelling:
        return text
    try:
        d = parse_momentum(frame.rpartition(":")[2])
    except ValueError:  # The column is no level, or will be refused as one with the reason.
        return text
    if not any(d):  # The names agree at rest.
        return text
    theirs = spelling[1].upper()
    ours = _HADSPEC.get(orientation(frame_of(d)).family, {}).get(theirs, theirs)
    if is_in_element and ours in ("F1", "F2"):
        raise ValueError(
            f"{text.strip()} may be a state of F1 or of F2, which have equal levels but not equal matrix elements: "
            "rename it to one of those (--column, columns=)"
        )
    return "/".join([frame, ours, *rest[1:]])


def from_hadspec(name: str) -> str:
    """The heading of a level or a matrix element, with our names for the Hadron Spectrum Collaboration's irreps."""
    part, text = unwrapped(name)
    if element := re.fullmatch(r"([^<>]*)(<[^<>]*>)([^<>]*)", text):
        final, current, initial = element.groups()
        text = (
            _state_from_hadspec(final, is_in_element=True) + current + _state_from_hadspec(initial, is_in_element=True)
        )
    else:
        text = _state_from_hadspec(text, is_in_element=False)
    return f"{part}({text})" if part else text
