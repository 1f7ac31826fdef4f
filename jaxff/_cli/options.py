"""Options and output that the commands share."""

import argparse
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jax

from jaxff import Box, Twisted, io
from jaxff._cli.shape import add_shape, shape_keys

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
BOX = ("L", "m1", "m2", "e_min", "e_max", "tol", "identical", "scheme")
_WAVES = (
    "l=model[:name=value,...]; repeat for each wave. Models: breit-wigner (mass, coupling), scattering-length (a), "
    "gounaris-sakurai (mass, and coupling or width), effective-range (a, r), "
    "k-matrix (mass0, coupling0, ... and c0, c1, ...)"
)
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def _with_default(text: str, default: float | None) -> str:
    return f"{text} (default {default:g})" if default else text


def add_box(
    parser: argparse.ArgumentParser, *, L: float | None = None, m1: float | None = None
) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the box (any unit, with L in its inverse)")
    group.add_argument("--L", type=float, default=L, help=_with_default("side of the box", L))
    group.add_argument("--m1", type=float, default=m1, help=_with_default("mass of particle 1", m1))
    group.add_argument("--m2", type=float, help="mass of particle 2, the spectator (default m1)")
    group.add_argument("--e-min", type=float, help="lowest c.m. energy (default m1 + m2 - min(m1, m2)/2)")
    group.add_argument("--e-max", type=float, help="highest c.m. energy (default m1 + m2 + 2 min(m1, m2))")
    group.add_argument("--tol", type=float, default=1e-8, help="accuracy (default 1e-8)")
    add_shape(group)
    return group


def add_spectrum_box(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a box, with those that matter only for its levels."""
    group = add_box(parser)
    group.add_argument("--identical", action="store_true", help="the two particles are identical")
    group.add_argument(
        "--scheme",
        type=str.lower,
        choices=("luscher", "kss", "covariant"),
        default="luscher",
        help="form of F (default luscher)",
    )


def box_from(options: argparse.Namespace, **changes: float) -> Box:
    """The box that the flags describe, with some of its arguments changed."""
    for name in ("L", "m1"):
        if getattr(options, name) is None:
            raise ValueError(f"--{name} is missing: give --L and --m1, with L in the mass's inverse unit")
    arguments = dict(vars(options))
    arguments.update(changes)
    eta, _ = io.parse_shape(shape_keys(options))
    return Box(**{name: arguments[name] for name in BOX if name in arguments}, eta=eta)


def twists_from(options: argparse.Namespace) -> dict[str, Twisted]:
    """The twists that the flags describe, by name."""
    _, twists = io.parse_shape(shape_keys(options))
    return twists


def add_waves(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wave", action="append", default=[], metavar="L=MODEL", help=_WAVES)


def waves_table(options: argparse.Namespace) -> dict[str, str]:
    """The [waves] table that the flags stand for."""
    table = {}
    for text in options.wave:
        if "=" not in text:
            raise ValueError(f"--wave = {text!r}: write l=model, such as 1=breit-wigner")
        l, _, model = text.partition("=")
        table[l.strip()] = model
    if not table or len(table) < len(options.wave):
        raise ValueError("give --wave once for each wave, such as --wave 1=breit-wigner")
    return table


def blank_figure() -> "Figure":
    """A figure that needs no display, unlike one of pyplot."""
    from matplotlib.figure import Figure  # which takes a while to load

    return Figure()


def picture_path(name: str, flag: str) -> Path:
    path = io.writable(name)
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"{flag} = {name!r}: give a name that ends in one of {', '.join(_PICTURES)}")
    return path


def note(message: str) -> None:
    """Print to stderr, so that the message stays out of a pipe."""
    print(message, file=sys.stderr)


def add_devices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--devices",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="all|N",
        help="spread the work over all devices, or over N",
    )
    parser.add_argument(
        "--distributed",
        nargs="?",
        const="auto",
        metavar="HOST:PORT,COUNT,INDEX",
        help="spread the work over the devices of several processes; under Slurm or Open MPI give no value",
    )


def _join_detected_cluster() -> None:
    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError, KeyError, ImportError) as error:  # Each kind of cluster fails in its own way.
        raise ValueError(
            f"--distributed found no cluster that it can join ({error}): give HOST:PORT,COUNT,INDEX. Under Open "
            "MPI 5, which JAX detects only from version 0.12 and with mpi4py, COUNT is $OMPI_COMM_WORLD_SIZE and "
            "INDEX is $OMPI_COMM_WORLD_RANK"
        ) from None


def _join_described_cluster(cluster: str) -> None:
    match = re.fullmatch(r"([^,]+:[0-9]+),([0-9]+),([0-9]+)", cluster)
    if not match or int(match[3]) >= int(match[2]):
        raise ValueError(f"--distributed = {cluster!r}: write HOST:PORT,COUNT,INDEX, with INDEX from 0 to COUNT − 1")
    address = match[1]
    count = int(match[2])
    index = int(match[3])
    try:
        # The first process listens at that address alone, and not on every interface of its host.
        jax.distributed.initialize(
            address, count, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    except RuntimeError as error:
        raise ValueError(
            f"--distributed could not join the cluster at {address} ({error}): give a free port of the first "
            "process's host, and start all processes"
        ) from None


def join_cluster(options: argparse.Namespace) -> None:
    """Join the other processes, if --distributed asks for it. JAX allows that only before any computation."""
    cluster = getattr(options, "distributed", None)
    if cluster is None:
        return
    if cluster == "auto":
        _join_detected_cluster()
    else:
        _join_described_cluster(cluster)
    options.devices = options.devices or "all"


def is_leader() -> bool:
    """End the work that several processes share, and tell whether this is the first, which alone writes and prints.

    All leave the cluster here, together. Otherwise the others would wait at their exit while the first still reports,
    and JAX aborts them all after 300 s of that.
    """
    is_first = jax.process_index() == 0
    jax.distributed.shutdown()
    return is_first
