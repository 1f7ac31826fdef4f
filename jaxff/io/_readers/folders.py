"""Several files as one set of data, most often with one level or one irrep in each."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff._runtime.checks import integer
from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count
from jaxff.io._readers.formats import read_file
from jaxff.io._readers.means import ends_in_errors
from jaxff.io._readers.named_files import PATTERN, Named, expression_of, means_of_irrep, named_by, samples_of_irrep
from jaxff.io._readers.text import read_text

Paths = FilePath | Sequence[FilePath]


class Read(NamedTuple):
    name: str  # for messages
    contents: Contents
    files: list[Path]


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
        raise ValueError(f"{path} has no column of samples or bins for {name}: check field, or say --means")
    ignored = tuple(f"column {x} of each file" for x in names if x not in chosen)
    return contents._replace(columns={name: contents.columns[chosen[0]]}, ignored=ignored)


def _check_provenance(path: Path, part: Contents, stated: dict[str, tuple[str, Path]]) -> None:
    """`stated` gathers each fact with the first file that has it."""
    for fact, value in part.provenance.items():
        other_value, other_path = stated.setdefault(fact, (value, path))
        if value != other_value and part.kind == "means":
            raise ValueError(
                f"{path} has {fact} = {value} and {other_path} has {other_value}, so they are no one ensemble: choose "
                f"one, as in --where {fact}={value} (where=)"
            )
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
        if part.covariance is not None and part.covariance.ndim == 2:
            raise ValueError(f"{path} holds correlated means, which cannot be joined with other files: give it alone")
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
    errors = (
        np.concatenate([np.ravel(np.asarray(x.covariance)) for x in parts.values()]) if first.kind == "means" else None
    )
    return first._replace(format=described, columns=columns, covariance=errors, remarks=remarks, ignored=ignored)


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
    expression = expression_of(options.pattern or PATTERN)
    is_by_irrep = "level" not in expression.groupindex
    is_alone = len(paths) == 1 and not paths[0].is_dir()
    names_itself = (options.names or options.columns) and not is_by_irrep
    if is_alone and (names_itself or not named_by(paths[0], expression)):
        return Read(name, read_file(paths[0], options, may_lack_names=may_lack_names), paths)

    files = []
    skipped = []
    for path in paths:
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            is_wanted = file is path or (
                file.is_file() and (named_by(file, expression) or file.stem.lower() in options.asked)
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

    # Names are those of the columns within files of means or of whole irreps, and else those of the files.
    if options.names is None or is_by_irrep or options.says_means:
        found = {file: _by_its_name(file, named_by(file, expression), options) for file in files}
        parts = {file: part for file, part in found.items() if part is not None}
    elif len(options.names) == len(files):
        named = [(file, own) for file, own in zip(files, options.names, strict=True) if own]
        parts = {file: _one_quantity(file, _every_column(file, options), own, options) for file, own in named}
    else:
        raise ValueError(f"names has {len(options.names)} entries for {len(files)} files: give one for each")
    if not parts:
        raise ValueError(
            f"no file of {name} has a row with {options.where}" if options.where else "names leaves out every file"
        )
    return Read(name, _joined(name, parts, skipped), list(parts))


def _shows_errors(path: Path) -> bool:
    """Whether its numbers are written as 0.3791(12), so that they can only be means."""
    try:
        return ends_in_errors(read_text(path, any_code_page=True).split("\n"))
    except ValueError:  # It is no text, so its own reader takes it or says what is wrong.
        return False


def _by_its_name(path: Path, named: Named | None, options: Options) -> Contents | None:
    """None if `where` leaves no row of it."""
    if named is None:
        return _unlabelled(path, options)
    if options.says_means or (named.level is None and (options.says_listing or _shows_errors(path))):
        return means_of_irrep(path, read_text(path, any_code_page=True).split("\n"), named, options)
    contents = _every_column(path, options)
    if named.level is None:
        return samples_of_irrep(path, contents, named)
    return _one_quantity(path, contents, named.label(), options)


def _unlabelled(path: Path, options: Options) -> Contents:
    """A file whose name gives no level: all its columns if it names them, else one quantity named after the file."""
    if options.says_means:
        return read_file(path, options._replace(columns=None))
    contents = _every_column(path, options)
    is_unnamed = list(contents.columns)[:1] == ["1"] and not any(map(looks_like_label, contents.columns))
    is_asked = path.stem.lower() in options.asked - {name.lower() for name in contents.columns}
    return _one_quantity(path, contents, path.stem, options) if is_unnamed or is_asked else contents
