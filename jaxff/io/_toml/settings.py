"""A whole analysis from a TOML file."""

import argparse
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxff._runtime.checks import known_version
from jaxff.fitting import Ensemble
from jaxff.io._text import read_text
from jaxff.io._toml.blocks import Blocks
from jaxff.io._toml.ensemble import KEYS, ensemble_from
from jaxff.io._toml.particles import Content, read_content
from jaxff.io._toml.tables import LIST, NUMBER, TABLE, TEXT, Table, checked_table
from jaxff.io._toml.transitions import Transitions, read_transitions
from jaxff.io._toml.waves import Waves

FORMAT_VERSION = 3
_TOP = {
    **dict.fromkeys(("format_version", "svd_cut", "spacing"), NUMBER),
    **dict.fromkeys(("waves", "particles", "channels", "parameters", "renormalisation", "priors", "output"), TABLE),
    **dict.fromkeys(("current", "moments"), TABLE + LIST),
    **dict.fromkeys(("block", "ensemble", "smooth", "source", "fixed"), LIST),
}
_ENSEMBLE = KEYS | {"name": TEXT, "masses": TABLE, "particles": TABLE, "renormalisation": NUMBER + TEXT + TABLE}
_OUTPUT = dict.fromkeys(("result", "plot", "plot_levels", "report"), TEXT)


class Settings(NamedTuple):
    ensembles: list[Ensemble]
    amplitude: Waves | Blocks
    transitions: Transitions
    priors: Mapping[str, Sequence[float]] = {}
    fixed: Sequence[str] = ()
    svd_cut: float = 0.0
    output: Mapping[str, str] = {}
    spacing: float | None = None  # in fm
    text: str | None = None  # of the TOML file


def _amplitude(where: str, top: Table) -> tuple[Waves | Blocks, Content | None]:
    general = [key for key in ("particles", "channels", "parameters", "block") if key in top]
    if "waves" in top and general:
        raise ValueError(
            f"{where} has both [waves] and {general[0]}: describe the amplitude by [waves] or by [[block]]"
        )
    if "waves" in top:
        return Waves(f"{l}={text}" for l, text in top["waves"].items()), None
    if not top.get("block"):
        raise ValueError(f"{where} lacks waves: give [waves] for one spinless channel, or [[block]] tables")
    content = read_content(where, top.get("particles", {}), top.get("channels", {}))
    return Blocks(where, top["block"], top.get("parameters", {}), content), content


def read_settings(path: Path, defaults: argparse.Namespace) -> Settings:
    """File names in it are relative to its folder."""
    try:
        document = tomllib.loads(text := read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML, so it is mistyped, damaged or cut short: {error}") from None
    if type(version := document.get("format_version", 1)) in NUMBER:
        known_version(path, version, FORMAT_VERSION)
    top = checked_table(str(path), document, _TOP, ("ensemble",))
    amplitude, content = _amplitude(str(path), top)
    transitions = read_transitions(str(path), top, amplitude, amplitude.names, list(content.pairs) if content else [])

    def located(name: object) -> Path:
        if not isinstance(name, str):
            raise ValueError(f"{path}: {name!r} is not the name of a file")
        return path.parent / Path(name).expanduser()

    entries = [checked_table(f"{path} [[ensemble]]", entry, _ENSEMBLE, ("file",)) for entry in top["ensemble"]]
    ensembles = []
    for entry in entries:
        files = list(map(located, entry["file"] if isinstance(entry["file"], list) else [entry["file"]]))
        if not files:
            raise ValueError(f"{path} [[ensemble]]: the list of files is empty")
        correlation = located(entry["correlation"]) if "correlation" in entry else None
        options = argparse.Namespace(**vars(defaults) | entry | {"file": files, "correlation": correlation})
        is_shared = [other["file"] for other in entries].count(entry["file"]) > 1
        stem = files[0].parent.resolve().name if len(files) > 1 or "*" in files[0].name else files[0].stem
        default_name = entry["channel"] if is_shared and "channel" in entry else stem
        ensembles.append(ensemble_from(options, content, transitions, str(entry.get("name", default_name))))
    if not ensembles:
        raise ValueError(f"{path} has no [[ensemble]]")
    output = checked_table(f"{path} [output]", top.get("output", {}), _OUTPUT)
    return Settings(
        ensembles,
        amplitude,
        transitions,
        priors=top.get("priors", {}),
        fixed=top.get("fixed", []),
        svd_cut=top.get("svd_cut", 0.0),
        output={key: str(located(name)) for key, name in output.items()},
        spacing=top.get("spacing"),
        text=text,
    )
