"""What a result keeps of its making, so that it can be reproduced."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import cast

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._data.shape import Shape, Twists
from jaxff._geometry.frames import CUBE, checked_eta
from jaxff._geometry.twists import Vector
from jaxff._runtime.devices import environment

_PACKAGE_FOLDER = Path(__file__).parents[2]
_RECORDED_VERSIONS = ("jax", "jaxlib", "numpy", "scipy", "python")
# The arguments of an Ensemble that a record keeps.

_SETTINGS = (
    "box_frame",
    "masses",
    "anisotropy",
    "irreps",
    "window",
    "pins",
    "particles",
    "renormalisation",
    "combinations",
    "inelastic",
    "exchange",
    "constants",
    "q2",
    "dispersion",
    "shifts",
    "shift_from",
)


@cache
def _source_digest() -> str:
    """A hash of jaxff's source files, which tells apart two states of the code that have one version number."""
    paths = sorted(_PACKAGE_FOLDER.rglob("*.py"), key=lambda path: path.parts)
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in paths)  # Line ends depend on the platform.
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]


def versions() -> dict[str, str]:
    """The versions of jaxff and of what it runs on, and JAX's backend, under the keys of a stored record."""
    machine = environment()
    installed = cast(dict[str, str], machine["versions"])
    # `environment` lacks a package that was installed without its metadata, which still knows its own version.
    dependencies = {name: installed.get(name) or import_module(name).__version__ for name in _RECORDED_VERSIONS}
    return {
        "jaxff": installed["jaxff"],
        "source": _source_digest(),
        **dependencies,
        "backend": str(machine["platform"]),
    }


def plain(value: object) -> object:
    """The value in the types that JSON can hold. Any other object is replaced by its repr."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(value.tolist())
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(map(plain, value))
    return value if isinstance(value, str | int | float | None) else repr(value)


def record_of(ensemble: Ensemble) -> object:
    """The files, samples, box and settings of an ensemble.

    `samples_sha256` is the hash of the names and numbers as they were fitted, wherever they came from.
    """
    samples = ensemble.samples
    names = "\n".join(samples.names).encode(errors="replace")
    digest = hashlib.sha256(names + samples.rows.astype("<f8").tobytes())  # The byte order is fixed for all machines.
    data = {"files": samples.origin.files, "reader": samples.origin.options, "samples_sha256": digest.hexdigest()}
    settings = {name: getattr(ensemble, name) for name in _SETTINGS}
    settings["convention"] = dataclasses.asdict(ensemble.convention)
    settings["eta"] = ensemble.box.eta
    settings["twists"] = {name: {"theta1": x.theta1, "theta2": x.theta2} for name, x in ensemble._shape.twists}
    return plain({"name": ensemble.name, **data, "errors_from": samples.errors_from, "box": ensemble.box, **settings})


def shapes_in(record: Mapping[str, object]) -> list[Shape]:
    """The sides and twists of each ensemble in a fit's record. One from before those existed is a periodic cube."""
    shapes = []
    for ensemble in map(dict, cast(list[Mapping[str, object]], record.get("ensembles", []))):
        eta = checked_eta(cast(Vector, ensemble.get("eta", CUBE)))
        shapes.append(Shape.of(eta, cast(Twists | None, ensemble.get("twists"))))
    return shapes
