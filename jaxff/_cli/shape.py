"""The flags of an elongated or twisted box. They stand for an [[ensemble]]'s eta, theta1, theta2 and twists."""

import argparse
import re
from collections.abc import Mapping, Sequence

from jaxff import Twisted, groups
from jaxff._cli.reading import pairs

SHAPE = ("eta", "theta1", "theta2", "twist")
_OF_THREE_ENTRIES = ("--eta", "--theta1", "--theta2", "--theta1-f", "--theta1-i")
_ENTRY = re.compile(r"[-+]?(?:[0-9.]|pi|π)[-+0-9.e*/piπ]*", re.IGNORECASE)


def add_shape(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--eta", metavar="X,Y,Z", help="the sides in units of L, as 1,1,2 or 1,1,4/3 (default 1,1,1)")
    add("--theta1", metavar="X,Y,Z", help="twist of particle 1 in radians, as 0,0,0.3 or pi,pi,pi (default 0,0,0)")
    add("--theta2", metavar="X,Y,Z", help="twist of particle 2 (default 0,0,0)")
    add(
        "--twist",
        action="append",
        metavar="NAME=THETA1[:THETA2]",
        help="the angles of a twist that a momentum names, as 001~a does, such as a=0,0,0.3; may be repeated",
    )


def with_entries_joined(arguments: Sequence[str]) -> list[str]:
    """The command line with --eta 1 1 2 as --eta 1,1,2. A flag of one or three values would swallow a file's name."""
    joined = list(arguments)
    for n in reversed(range(len(joined))):
        entries = joined[n + 1 : n + 4]
        if joined[n] in _OF_THREE_ENTRIES and len(entries) == 3 and all(map(_ENTRY.fullmatch, entries)):
            joined[n + 1 : n + 4] = [",".join(entries)]
    return joined


def shape_keys(options: argparse.Namespace) -> dict[str, object]:
    """The keys that the flags stand for."""
    keys = {key: getattr(options, key) for key in ("eta", "theta1", "theta2")}
    named = pairs(options.twist, "--twist", "NAME=THETA1[:THETA2]") or {}
    if len(named) < len(options.twist or ()):
        raise ValueError(f"--twist = {options.twist}: give each name once, with both its twists as NAME=THETA1:THETA2")
    twists = {}
    for name, text in named.items():
        theta1, _, theta2 = text.partition(":")
        twists[name.strip()] = {"theta1": theta1 or "0,0,0", "theta2": theta2 or None}
    return keys | {"twists": twists or None}


def with_twist_named(text: str, twists: Mapping[str, Twisted]) -> str:
    """A momentum as a heading has to spell it. A plain heading can have only the irreps of a periodic box."""
    return f"{text}~theta" if "" in twists and "~" not in text else text


def frame_from(text: str, twists: Mapping[str, Twisted], flag: str) -> tuple[Twisted, str]:
    """The frame of a momentum such as 001 or 001~a, and that momentum as headings spell it."""
    d, tilde, name = (piece.strip() for piece in with_twist_named(text, twists).partition("~"))
    integers = groups.label(groups.momentum(d, flag))
    if not tilde:
        return Twisted(d), integers
    if not name or name not in twists:
        raise ValueError(f"{flag} = {text!r} names a twist that is not defined: add --twist {name or 'NAME'}=X,Y,Z")
    return Twisted(d, twists[name].theta1, twists[name].theta2), f"{integers}~{name}"
