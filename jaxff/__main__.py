"""The process in which the `jaxff` command runs: its interrupts, its garbage and its memory."""

import atexit
import gc
from collections.abc import Sequence

import jax

from jaxff import _cli
from jaxff._cli.encoding import spelling_out
from jaxff._runtime.devices import is_out_of_memory, out_of_memory
from jaxff._runtime.process import INTERRUPTED, INTERRUPTED_STATUS, finish_startup, note
from jaxff._runtime.programs import rare_collections


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        finish_startup()
        atexit.register(gc.freeze)  # spares a last search for garbage
        jax.config.update("jax_traceback_in_locations_limit", 0)  # nobody reads them, and they slow the lowering
        with rare_collections(), spelling_out():
            return _cli.main(arguments)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        note(f"jaxff: error: {out_of_memory('this command')}")
        return 2
    except KeyboardInterrupt:
        note(INTERRUPTED)
        return INTERRUPTED_STATUS


if __name__ == "__main__":
    raise SystemExit(main())
