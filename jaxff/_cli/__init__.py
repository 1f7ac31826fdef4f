"""The `jaxff` command.

Each subcommand is a module with `register`, which adds its parser, and `run`, which returns an exit code or None. The
flags that several share are in `options.py`, `shape.py`, `reading.py`, `data.py` and `fitting.py`. Results go to
stdout, and all else to stderr. Bad input gives one line and the exit code 2.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxff import __version__, keep_compiled_code
from jaxff._cli import (
    check,
    check_conventions,
    compare,
    fit,
    forecast,
    independent,
    inspect,
    levels,
    phase_shifts,
    synthetic,
)
from jaxff._cli import map as map_command
from jaxff._cli.options import join_cluster, note
from jaxff._cli.shape import with_entries_joined

_COMMANDS = (
    map_command,
    levels,
    independent,
    inspect,
    phase_shifts,
    forecast,
    fit,
    check_conventions,
    compare,
    synthetic,
    check,
)


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line. It takes no abbreviations, which a new flag could make ambiguous."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        keywords |= {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
        super().__init__(*arguments, **keywords)
        self._negative_number_matcher = re.compile(r"^-([0-9.]|pi|π)", re.IGNORECASE)  # -1,0,0 and -pi are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxff: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="jaxff",
        description="Two-hadron amplitudes and form factors from finite volumes, after arXiv:1812.10504.",
        epilog="example:\n  jaxff map --L 6 --m1 1 --d-f 001 --d-i 000 --out map.png",
    )
    parser.add_argument("--version", action="version", version=f"jaxff {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.register(commands)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    options = parser.parse_args(with_entries_joined(arguments))
    options.arguments = arguments  # for the record of a fit
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=RuntimeWarning, module="jaxff")
            warnings.showwarning = lambda message, *_, **__: note(f"jaxff: warning: {message}")
            keep_compiled_code()
            join_cluster(options)
            return options.run(options) or 0
    except (ValueError, OSError, ImportError) as error:
        note("jaxff: error: " + " ".join(str(error).split()))
        return 2
