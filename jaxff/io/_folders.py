"""Several files as one set of data, most often with one level in each."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff._geometry.momenta import momentum_label, parse_momentum
from jaxff._runtime.checks import integer
from jaxff.io._atomic import FilePath
from jaxff.io._contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count
from jaxff.io._formats import read_file

Paths = FilePath | Sequence[FilePath]
PATTERN = "D{d2}_{irrep}_p{d}_{level}.*"
_FIELDS = {
    "{d}": r"(?P<d>(?:-?[0-9]){3}|-?[0-9]{1,2}(?:[,_]-?[0-9]{1,2}){2})",
    "{d2}": r"(?P<d2>[0-9]{1,3})",
    "{irrep}": r"(?P<irrep>[a-z][a-z0-9+-]{0,11})",
    "{level}": r"(?P<level>[0-9]{1,6})",
    "*": ".*",
}


class Read(NamedTuple):
    name: str  # for messages
    contents: Contents
    files: list[Path]


def _expression(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{\w*\}|\*+)", pattern)
    fields = Counter(part for part in parts if part.startswith("{"))
    is_complete = {"{irrep}", "{level}"} <= set(fields) and set(fields) & {"{d}", "{d2}"}
    if not is_complete or not set(fields) <= set(_FIELDS) or max(fields.values()) > 1 or pattern.count("*") > 3:
        raise ValueError(
            f"pattern = {pattern!r}: give a file's name with {{irrep}}, {{level}} and {{d}} or {{d2}} in it once, "
            f"and at most three *, as in {PATTERN}"
        )
    return re.compile("".join(_FIELDS.get(part, re.escape(part)) for part in parts), re.IGNORECASE)


def _level_named(path: Path, expression: re.Pattern[str]) -> str | None:
    if not (match := expression.fullmatch(path.name)):
        return None
    fields = match.groupdict()
    d = parse_momentum(fields.get("d") or f"PSQ{fields['d2']}", f"the momentum of {path}")
    if "d2" in fields and int(fields["d2"]) != np.dot(d, d):
        raise ValueError(f"the name of {path} has d = {d}, but d² = {fields['d2']}: mend it, or the pattern")
    return f"{momentum_label(d)}/{fields['irrep']}/{int(fields['level'])}"


def _every_column(path: Path, options: Options) -> Contents:
    return read_file(path, options._replace(columns=None, names=None), may_lack_names=True)


def _one_quantity(path: Path, contents: Contents, name: str, options: Options) -> Contents:
    """The first column of a file that is no count of its rows, or else the one that `field` gives."""
    names = list(contents.columns)
    is_means = contents.kind == "means"
    if options.field is not None:
        number = integer("field", options.field, 1, MAX_COLUMNS)
        chosen = [str(number)] if str(number) in names else names[number - 1 : number]
    else:
        chosen = [x for x in names if len(names) == 1 or np.any(contents.columns[x] % 1)][:1]
    if is_means or not chosen:
        raise ValueError(f"{path} has no column of samples or bins for {name}: check field, or list means in one file")
    ignored = tuple(f"column {x} of each file" for x in names if x not in chosen)
    return contents._replace(columns={name: contents.columns[chosen[0]]}, ignored=ignored)


def _check_provenance(path: Path, part: Contents, stated: dict[str, tuple[str, Path]]) -> None:
    """`stated` gathers each fact with the first file that has it."""
    for fact, value in part.provenance.items():
        other_value, other_path = stated.setdefault(fact, (value, path))
        if value != other_value:
            raise ValueError(
                f"{path} has the {fact} {value} and {other_path} has {other_value}, so their rows do not correspond: "
                "resample them alike, or fit them as separate ensembles"
            )


def _joined(name: str, parts: dict[Path, Contents], skipped: Sequence[str]) -> Contents:
    first_path, first = next(iter(parts.items()))
    columns: dict[str, np.ndarray] = {}
    lengths = {path: np.size(next(iter(part.columns.values()), ())) for path, part in parts.items()}
    stated: dict[str, tuple[str, Path]] = {}
    usual = Counter(lengths.values()).most_common(1)[0][0]
    for path, part in parts.items():
        if part.kind == "means":
            raise ValueError(f"{path} holds means, which cannot be joined with other files: list them all in one")
        if (part.kind, part.resampling, part.first_row_central) != (
            first.kind,
            first.resampling,
            first.first_row_central,
        ):
            raise ValueError(f"{path} and {first_path} differ in their kind of rows, so they are no one ensemble")
        _check_provenance(path, part, stated)
        if lengths[path] != usual:
            raise ValueError(
                f"{path} has {lengths[path]} rows where other files have {usual}: "
                "one is cut short, or of another ensemble"
            )
        if twice := [column for column in part.columns if column in columns]:
            raise ValueError(
                f"{path} holds {twice[0]}, as another file of {name} does: keep one, or narrow the pattern"
            )
        columns |= part.columns
    ignored = tuple(dict.fromkeys([*skipped, *(entry for part in parts.values() for entry in part.ignored)]))
    remarks = "\n".join(dict.fromkeys(part.remarks for part in parts.values()))
    described = f"{len(parts)} files ({', '.join(dict.fromkeys(part.format for part in parts.values()))})"
    return first._replace(format=described, columns=columns, remarks=remarks, ignored=ignored)


def _expanded(given: FilePath) -> list[Path]:
    path = Path(given).expanduser()
    if path.exists() or not re.search(r"[*?\[]", str(path)):
        return [path]
    if not (found := sorted(map(Path, glob.glob(str(path))))):
        raise ValueError(f"no file matches {path}")
    return found


def read_any(given: Paths, options: Options, *, may_lack_names: bool = False) -> Read:
    """A file, a folder, a name with wildcards, or a list of those."""
    listed = [given] if isinstance(given, str | os.PathLike) else list(given)
    paths = [path for entry in listed for path in _expanded(entry)]
    if not paths:
        raise ValueError("the list of files is empty")
    name = str(paths[0]) + (" and others" if len(paths) > 1 else "")
    expression = _expression(options.pattern or PATTERN)
    is_alone = len(paths) == 1 and not paths[0].is_dir()
    if is_alone and (options.names or options.columns or not _level_named(paths[0], expression)):
        return Read(name, read_file(paths[0], options, may_lack_names=may_lack_names), paths)

    files = []
    skipped = []
    for path in paths:
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            is_wanted = file is path or (
                file.is_file() and (_level_named(file, expression) or file.stem.lower() in options.asked)
            )
            if is_wanted:
                files.append(file)
            else:
                skipped.append(file.name)
    if not files:
        raise ValueError(
            f"no file in {name} is named as {options.pattern or PATTERN}: say how their names give the level, as in "
            "--pattern 'E_{d}_{irrep}_{level}.dat' (pattern=)"
        )
    check_count(name, len(files), MAX_COLUMNS, "files")
    check_bytes(name, sum(file.stat().st_size for file in files))
    if options.names is not None and len(options.names) != len(files):
        raise ValueError(f"names has {len(options.names)} entries for {len(files)} files: give one for each")

    parts = {}
    for n, file in enumerate(files):
        if own := options.names[n] if options.names else _level_named(file, expression):
            parts[file] = _one_quantity(file, _every_column(file, options), own, options)
        elif options.names is None:
            parts[file] = _unlabelled(file, options)
    if not parts:
        raise ValueError("names leaves out every file")
    return Read(name, _joined(name, parts, skipped), list(parts))


def _unlabelled(path: Path, options: Options) -> Contents:
    """A file whose name gives no level: all its columns if it names them, else one quantity named after the file."""
    contents = _every_column(path, options)
    is_unnamed = list(contents.columns)[:1] == ["1"] and not any(map(looks_like_label, contents.columns))
    is_asked = path.stem.lower() in options.asked - {name.lower() for name in contents.columns}
    return _one_quantity(path, contents, path.stem, options) if is_unnamed or is_asked else contents
