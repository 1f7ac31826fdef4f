"""Ctrl-C while the `jaxff` command is still loading JAX, before any code of the command can catch it."""

import os
import signal
import sys
import threading
from pathlib import Path

MESSAGE = "jaxff: interrupted"
STATUS = 130


def _stop(*_: object) -> None:
    os.write(2, f"{MESSAGE}\n".encode())
    os._exit(STATUS)  # nothing has been written yet, and an exception within an import would become another


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv)] in ("jaxff", "-mjaxff")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("jaxff", "jaxff.exe")


def finish() -> None:
    if signal.getsignal(signal.SIGINT) is _stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


_is_ours = threading.current_thread() is threading.main_thread()
if _is_ours and _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _stop)
