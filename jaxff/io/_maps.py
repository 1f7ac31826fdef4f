"""Maps of G as .npz files, which hold these arrays:

format, format_version, jaxff_version
L, m1, m2, identical, e_min, e_max, tol, scheme        the box
e_f, e_i, d_f, d_i, barrier, lmax, rank                the other arguments of `g_grid`
G                                                      its result
eta, theta1_f, theta2_f, theta1_i, theta2_i            the sides and the twists, from version 2 on

A map of the periodic cube is written as version 1, which every release reads. A release that knows only version 1 would
take any other map for one of the cube, so those are written as version 2.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._finite_volume.g import g_grid, indices
from jaxff._geometry.frames import CUBE, Frame
from jaxff._geometry.momenta import Momentum, checked_momentum
from jaxff._geometry.twists import Twisted
from jaxff._runtime.checks import known_version, numbers
from jaxff._runtime.devices import memory, room_for
from jaxff._runtime.process import progress_bar
from jaxff._runtime.types import Array, Devices, Integers, Numbers
from jaxff._version import __version__
from jaxff.io._atomic import FilePath, replacing
from jaxff.io._readers.contents import damaged
from jaxff.io._readers.npz import read_npz

FORMAT_VERSION = 2
_BLOCK = 4_000_000  # values between two updates of the progress bar
_BOX = ("L", "m1", "m2", "identical", "e_min", "e_max", "tol", "scheme")
_PERIODIC_CUBE = {"eta": np.ones(3)} | dict.fromkeys(("theta1_f", "theta2_f", "theta1_i", "theta2_i"), np.zeros(3))


def _rows_per_block(g: np.ndarray) -> int:
    """How many rows of a map are computed at a time. The blocks are as few as memory allows, and as even as can be."""
    most_values = min(_BLOCK, memory() // (3 * g.itemsize))  # A block may fill a third of the device.
    most_rows = max(1, most_values // g[0].size)
    blocks = math.ceil(len(g) / most_rows)
    return math.ceil(len(g) / blocks)


def _as_twisted(d: Frame, name: str) -> Twisted:
    return d if isinstance(d, Twisted) else Twisted(checked_momentum(cast(str | Integers, d), name))


def _simplest(d: Twisted) -> Momentum | Twisted:
    """The three integers alone, if there is no twist."""
    return d if d.turns.any() else d.d


class Map(NamedTuple):
    """The arguments of `g_grid`, and its result `G`.

    Args:
        box: A `Box`.
        e_f, e_i: Two lists of c.m. energies.
        d_f, d_i: The final and initial total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        G: Shape (len(e_f), len(e_i)) + (4,)*rank + (n, n).
        barrier: As it was given to `g_grid`.

    Example::

        >>> e = np.linspace(2.05, 3.5, 100)
        >>> jaxff.io.Map.of(box, e, e[:50], "001", "000").G.shape
        (100, 50, 1, 1)
    """

    box: Box
    e_f: Array
    e_i: Array
    d_f: Frame
    d_i: Frame
    G: Array
    barrier: bool = True

    @classmethod
    def of(
        cls,
        box: Box,
        e_f: Numbers,
        e_i: Numbers,
        d_f: Frame,
        d_i: Frame,
        *,
        lmax: int = 0,
        rank: int = 0,
        barrier: bool = True,
        devices: Devices = None,
    ) -> "Map":
        """Compute a map in blocks of rows, with a progress bar. It stays on the host, and may exceed a device's memory.

        Args:
            box: A `Box`.
            e_f, e_i: Two lists of c.m. energies.
            d_f, d_i: The final and initial total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
            lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
            rank: How many factors k^μ there are.
            barrier: As for `g_grid`.
            devices: "all", a number or a list, to spread the work as in `spread`.
        """
        final = np.asarray(numbers("e_f", e_f))
        initial = np.asarray(numbers("e_i", e_i))
        if final.ndim != 1 or initial.ndim != 1 or not final.size * initial.size:
            raise ValueError(f"e_f and e_i have shapes {final.shape} and {initial.shape}: give two lists of energies")
        lmax, rank = indices(lmax, rank)
        count = len(final)
        harmonics = (lmax + 1) ** 2
        shape = (count, len(initial)) + (4,) * rank + (harmonics, harmonics)
        room_for(f"a map of {count} x {len(initial)} points", math.prod(shape), on_host=True)

        g = np.empty(shape, complex)
        rows = _rows_per_block(g)
        with progress_bar(total=count, desc="rows of G") as progress:
            for start in range(0, count, rows):
                # The last block overlaps the one before it, so that all have one size and are compiled once.
                block = slice(min(start, count - rows), start + rows)
                g[block] = g_grid(
                    box, final[block], initial, d_f, d_i, lmax=lmax, rank=rank, barrier=barrier, devices=devices
                )
                progress.update(min(rows, count - start))
        return cls(
            box, final, initial, _simplest(_as_twisted(d_f, "d_f")), _simplest(_as_twisted(d_i, "d_i")), g, barrier
        )


def save_map(path: FilePath, saved: Map) -> None:
    """Write a map atomically. `numpy.load` reads the file too.

    Args:
        path: Of the file.
        saved: A `Map`.

    Example::

        >>> e = np.linspace(2.05, 3.5, 100)
        >>> jaxff.io.save_map("map.npz", jaxff.io.Map.of(box, e, e[:50], "001", "000"))
        >>> np.load("map.npz")["G"].shape
        (100, 50, 1, 1)
    """
    g = np.asarray(saved.G)
    if g.ndim < 4 or g.shape[:2] != (len(saved.e_f), len(saved.e_i)):
        raise ValueError(f"G has shape {g.shape}: give the whole result of g_grid at e_f and e_i")
    fields = {name: getattr(saved.box, name) for name in _BOX} | saved._asdict()
    del fields["box"]
    frames = {"f": _as_twisted(saved.d_f, "d_f"), "i": _as_twisted(saved.d_i, "d_i")}
    for side, d in frames.items():
        fields |= {f"d_{side}": d.d, f"theta1_{side}": d.theta1, f"theta2_{side}": d.theta2}
    fields["eta"] = saved.box.eta
    is_periodic_cube = saved.box.eta == CUBE and not any(d.turns.any() for d in frames.values())
    version = 1 if is_periodic_cube else FORMAT_VERSION
    fields |= {"G": g, "lmax": round(g.shape[-1] ** 0.5) - 1, "rank": g.ndim - 4}
    with replacing(path) as file:
        np.savez(file, format="jaxff map", format_version=version, jaxff_version=__version__, **fields)


def load_map(path: FilePath) -> Map:
    """Read what `save_map` or `jaxff map` wrote.

    Args:
        path: Of the file.

    Returns:
        A `Map`.

    Example::

        >>> e = np.linspace(2.05, 3.5, 100)
        >>> jaxff.io.save_map("map.npz", jaxff.io.Map.of(box, e, e[:50], "001", "000"))
        >>> jaxff.io.load_map("map.npz").d_f
        (0, 0, 1)
    """
    fields = read_npz(path, is_map=True)
    if str(fields.get("format")) != "jaxff map":
        raise ValueError(f"{path} is not a map written by jaxff")
    try:
        version = fields["format_version"].item()
        known_version(path, version, FORMAT_VERSION)
        if version == 1:
            fields |= _PERIODIC_CUBE
        box = Box(**{name: fields[name].item() for name in _BOX}, eta=fields["eta"])
        d_f = _simplest(Twisted(fields["d_f"], fields["theta1_f"], fields["theta2_f"]))
        d_i = _simplest(Twisted(fields["d_i"], fields["theta1_i"], fields["theta2_i"]))
        return Map(box, fields["e_f"], fields["e_i"], d_f, d_i, fields["G"], bool(fields["barrier"]))
    except KeyError as missing:
        raise damaged(path, f"it lacks the entry {missing}") from None
    except TypeError as error:
        raise damaged(path, error) from None
