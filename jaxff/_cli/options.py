"""Options and output that the commands share."""

import argparse
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._finite_volume.design import SCHEMES
from jaxff.io._atomic import replacing, writable
from jaxff.io._toml.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def add_box(
    parser: argparse.ArgumentParser, *, L: float | None = None, m1: float | None = None
) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the box (any unit, with L in its inverse)")
    group.add_argument("--L", type=float, default=L, help="side of the box" + (f" (default {L:g})" if L else ""))
    group.add_argument("--m1", type=float, default=m1, help="mass of particle 1" + (f" (default {m1:g})" if m1 else ""))
    group.add_argument("--m2", type=float, help="mass of particle 2, the spectator (default m1)")
    group.add_argument("--e-min", type=float, help="lowest c.m. energy (default m1 + m2 - min(m1, m2)/2)")
    group.add_argument("--e-max", type=float, help="highest c.m. energy (default m1 + m2 + 2 min(m1, m2))")
    group.add_argument("--tol", type=float, default=1e-8, help="accuracy (default 1e-8)")
    return group


def add_spectrum_box(parser: argparse.ArgumentParser) -> None:
    group = add_box(parser)
    group.add_argument("--identical", action="store_true", help="the two particles are identical")
    group.add_argument(
        "--scheme", type=str.lower, choices=SCHEMES, default="luscher", help="form of F (default luscher)"
    )


def box_arguments(options: argparse.Namespace, **changes: object) -> Table:
    names = ("L", "m1", "m2", "e_min", "e_max", "tol", "identical", "scheme")
    given: Table = {name: getattr(options, name) for name in names if hasattr(options, name)} | changes
    if "scheme" in given:
        given["scheme"] = given["scheme"].lower()
    for name in ("L",) if "channels" in given else ("L", "m1"):
        if given[name] is None:
            raise ValueError(
                f"--{name} is missing: give L and m1 as flags or TOML keys, with L in the mass's inverse unit"
            )
    return given


def box_from(options: argparse.Namespace, **changes: object) -> Box:
    return Box(**box_arguments(options, **changes))


def picture_path(name: str, flag: str) -> Path:
    path = writable(name)
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"{flag} = {name!r}: give a name that ends in one of {', '.join(_PICTURES)}")
    return path


def new_figure(columns: int = 1, rows: int = 1) -> tuple["Figure", np.ndarray]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * columns, 5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def new_panels(count: int) -> tuple["Figure", np.ndarray]:
    """A figure with this many axes, in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = new_figure(columns, -(-count // columns))
    for spare in axes[count:]:
        spare.set_axis_off()
    return figure, axes[:count]


def save_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def note(message: str) -> None:
    """A remark beside the result, which stays out of a pipe."""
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


def join_cluster(options: argparse.Namespace) -> None:
    """This has to come before any computation."""
    cluster = getattr(options, "distributed", None)
    if cluster is None:
        return
    if cluster == "auto":
        try:
            jax.distributed.initialize()
        except ValueError:
            raise ValueError(
                "--distributed found no cluster, and JAX 0.10 does not know Open MPI 5: give HOST:PORT,COUNT,INDEX, "
                "where under mpirun COUNT is $OMPI_COMM_WORLD_SIZE and INDEX is $OMPI_COMM_WORLD_RANK"
            ) from None
    elif (match := re.fullmatch(r"([^,]+:[0-9]+),([0-9]+),([0-9]+)", cluster)) and int(match[3]) < int(match[2]):
        address, count, index = match[1], int(match[2]), int(match[3])
        jax.distributed.initialize(
            address, count, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    else:
        raise ValueError(f"--distributed = {cluster!r}: write HOST:PORT,COUNT,INDEX, with INDEX from 0 to COUNT − 1")
    options.devices = options.devices or "all"


def is_leader() -> bool:
    """Of several processes, only the first writes and prints."""
    return jax.process_index() == 0
