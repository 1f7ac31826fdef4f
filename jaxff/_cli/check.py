"""`jaxff check`: does this installation give the right numbers on this device, and how quickly?"""

import argparse
import math
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import jax

import jaxff
from jaxff import io
from jaxff._cli.check_items import ITEMS, Stored, stored_values
from jaxff._cli.device import require_gpu, warn_of_unused_cuda
from jaxff._cli.options import Commands

_EXAMPLES = """examples:
  jaxff check
  jaxff check map fit --require gpu --json"""
_PROGRAM = "/jax/core/compile/backend_compile_duration"  # JAX reports this for one that it reads from disk too.
_FROM_DISK = "/jax/compilation_cache/cache_hits"
_ROW = "{:<9} {:>8} {:>9} {:>9} {:>9} {:>9}  {}"


@dataclass
class Outcome:
    """The outcome of one item. What a crash has left unmeasured is NaN."""

    name: str
    tolerance: float
    passed: bool = False
    error: float = math.nan
    first_seconds: float = math.nan
    repeated_seconds: float = math.nan
    programs: int = 0  # that the first run needed, beyond those of earlier items
    from_disk: int = 0  # how many of those were read from the cache, and not compiled
    crash: str | None = None


def register(commands: Commands) -> None:
    summary = "check this installation against independent values, and time it"
    items = "\n".join(f"  {name:<9} {item.about}" for name, item in ITEMS.items())
    parser = commands.add_parser("check", help=summary, description=summary, epilog=f"items:\n{items}\n\n{_EXAMPLES}")
    parser.set_defaults(run=run)
    parser.add_argument("items", nargs="*", metavar="ITEM", help="which to run (default all)")
    parser.add_argument("--require", type=str.lower, choices=("gpu",), help="fail at once unless JAX runs on a GPU")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


@contextmanager
def _counting_events() -> Iterator[Counter[str]]:
    """Count the events that JAX reports within the context, by their names."""
    events: Counter[str] = Counter()

    def count(event: str, *_: object, **__: object) -> None:
        events[event] += 1

    jax.monitoring.register_event_listener(count)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_listener(count)
        jax.monitoring.unregister_event_duration_listener(count)


def _timed(name: str, stored: Stored) -> tuple[float, float]:
    """The error and the seconds. The error is a number on the host, so the device has finished."""
    start = time.perf_counter()
    error = ITEMS[name].error(stored)
    return error, time.perf_counter() - start


def _outcome(name: str, stored: Stored) -> Outcome:
    """Run an item twice. The first time includes compiling, and the worse of the two errors counts."""
    outcome = Outcome(name, ITEMS[name].tolerance)
    try:
        with _counting_events() as events:
            first, outcome.first_seconds = _timed(name, stored)
        outcome.programs = events[_PROGRAM]
        outcome.from_disk = events[_FROM_DISK]
        repeated, outcome.repeated_seconds = _timed(name, stored)
    except Exception as error:  # A broken installation can fail in any way, and the other items help to find the cause.
        outcome.crash = " ".join("".join(traceback.format_exception_only(error)).split())
        return outcome
    outcome.error = math.nan if math.isnan(repeated) else max(first, repeated)
    outcome.passed = outcome.error <= outcome.tolerance  # which NaN is not
    return outcome


def _heading(environment: dict, cache: str | None) -> str:
    lines = [
        f"device     {environment['device']} ({environment['platform']}), the first of {environment['devices']}",
        "versions   " + ", ".join(f"{package} {version}" for package, version in environment["versions"].items()),
        f"workspace  {environment['workspace']:g} MB",
        f"cache      {cache or 'none'}",
        "",
        _ROW.format("item", "error", "tolerance", "first/s", "again/s", "from disk", "result"),
    ]
    return "\n".join(lines)


def _row(outcome: Outcome) -> str:
    tolerance = f"{outcome.tolerance:.0e}"
    if outcome.crash:
        return _ROW.format(outcome.name, "-", tolerance, "-", "-", "-", f"FAILED with {outcome.crash}")
    return _ROW.format(
        outcome.name,
        f"{outcome.error:.1e}",
        tolerance,
        f"{outcome.first_seconds:.2f}",
        f"{outcome.repeated_seconds:.4f}",
        f"{outcome.from_disk} of {outcome.programs}",
        "ok" if outcome.passed else "FAILED",
    )


def _summary(outcomes: list[Outcome]) -> str:
    lines = [""]
    if any(outcome.from_disk for outcome in outcomes):
        lines.append("Programs from disk were not compiled, so the first times are longer with an empty cache.")
    failed = [outcome.name for outcome in outcomes if not outcome.passed]
    passed = f"{len(outcomes) - len(failed)} of {len(outcomes)} passed."
    lines.append(f"{passed} FAILED: {', '.join(failed)}. Do not rely on this installation." if failed else passed)
    return "\n".join(lines)


def run(options: argparse.Namespace) -> int:
    """The exit code is 1 if an item fails."""
    names = list(dict.fromkeys(options.items or ITEMS))
    if unknown := [name for name in names if name not in ITEMS]:
        raise ValueError(f"{unknown[0]!r} is no item of the check: choose from {', '.join(ITEMS)}")
    if options.require:
        require_gpu()
    warn_of_unused_cuda()
    environment = jaxff.environment()
    cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    stored = stored_values()

    # Each line is printed as soon as it is known, so that a log keeps it if the process is killed.
    if not options.json:
        print(_heading(environment, cache), flush=True)
    outcomes = []
    for name in names:
        outcomes.append(_outcome(name, stored[name]))
        if not options.json:
            print(_row(outcomes[-1]), flush=True)

    passed = all(outcome.passed for outcome in outcomes)
    if options.json:
        print(io.to_json(environment | {"cache": cache, "items": list(map(asdict, outcomes)), "passed": passed}))
    else:
        print(_summary(outcomes))
    return 0 if passed else 1
