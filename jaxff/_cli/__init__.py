"""The `jaxff` command."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxff._cli import map as map_command
from jaxff._cli.options import use_compilation_cache
from jaxff._version import __version__

_COMMANDS = (map_command,)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        keywords |= {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
        super().__init__(*arguments, **keywords)
        self._negative_number_matcher = re.compile(r"^-[0-9.]")  # so that -1,0,0 is a value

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
    options = parser.parse_args(arguments)
    try:
        use_compilation_cache()
        options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print("jaxff: error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxff: interrupted", file=sys.stderr)
        return 130
    return 0
