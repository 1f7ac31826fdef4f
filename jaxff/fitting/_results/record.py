"""What a result keeps of its making, so that it can be reproduced."""

import hashlib
import platform
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
import scipy

from jaxff._data.ensemble import Ensemble
from jaxff._version import __version__

_SETTINGS = (
    "box_frame",
    "masses",
    "anisotropy",
    "irreps",
    "window",
    "pins",
    "particles",
    "renormalisation",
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
    """It tells apart two states of jaxff that have one version number."""
    paths = sorted(Path(__file__).parent.parent.rglob("*.py"), key=lambda path: path.parts)
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)).hexdigest()[:12]


def versions() -> dict[str, str]:
    ours = {"jaxff": __version__, "source": _source_digest()}
    packages = {package.__name__: package.__version__ for package in (jax, jaxlib, np, scipy)}
    return {**ours, **packages, "python": platform.python_version(), "backend": jax.default_backend()}


def plain(value: object) -> object:
    """As JSON would hold it."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(map(plain, value))
    return value if isinstance(value, str | int | float | None) else repr(value)


def record_of(ensemble: Ensemble) -> object:
    """`samples_sha256` is that of the names and numbers as they were fitted, wherever they came from."""
    samples = ensemble.samples
    digest = hashlib.sha256("\n".join(samples.names).encode(errors="replace") + samples.rows.astype("<f8").tobytes())
    data = {"files": samples.origin.files, "reader": samples.origin.options, "samples_sha256": digest.hexdigest()}
    settings = {name: getattr(ensemble, name) for name in _SETTINGS}
    return plain({"name": ensemble.name, **data, "errors_from": samples.errors_from, "box": ensemble.box, **settings})
